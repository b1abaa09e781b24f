"""Deciding, at no model run, whether the ensemble needs a refresh and of which kind."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jenkf.kernels.transport import Anchor
from jenkf.methods.bridge.crossing import (
    NEARLY_LINEAR,
    STAGE_ESS,
    Crossing,
    Plan,
    Settings,
    Span,
    Task,
)
from jenkf.numerics.weights import Scalar, effective_size, largest_exponent

# The foretold variance of the log weights up to which a transport is worth its pass: if it only
# stands in for the moves, and if it also saves tempering stages.
_WORTH_INSTEAD_OF_MOVES = 0.4
_WORTH_INSTEAD_OF_STAGES = 1.0
# About the variance of the log weights after a redraw, which also takes one pass.
_REDRAW_PER_DIMENSION = 0.04
_MOST_STAGES = 500


def plan(settings: Settings, span: Span, crossing: Crossing) -> Crossing:
    """Set the next task: DONE, TRANSPORT or RESAMPLE."""
    course, cloud, anchor = crossing.course, crossing.cloud, crossing.plan.anchor
    now, info, regression = course.weighting, course.info, None
    size, rest = len(now.log_weights), 1 - now.exponent
    if anchor is not None:
        anchor = lax.cond(
            course.tuning.anchored,
            lambda: anchor,
            lambda: Anchor.at(cloud.position, now.log_weights, cloud.log_density(now.exponent)),
        )
        regression = anchor.regress(cloud.residuals)

    end = now.tempered(rest, cloud)
    ess = end.ess()
    hopeless = (ess == 0) | (info.resamplings + info.transports >= _MOST_STAGES)
    done = (rest == 0) | (ess >= settings.ess_threshold * size) | hopeless

    def stage() -> tuple:
        survivors = effective_size(jnp.where(cloud.log_gain > -jnp.inf, now.log_weights, -jnp.inf))
        floor = jnp.minimum(STAGE_ESS * size, 0.8 * survivors)
        reach = largest_exponent(now.log_weights, cloud.log_gain, rest, floor)
        by_weights = Plan(anchor, regression, reach, now.tempered(reach, cloud))
        promising, distance = _weigh_transport(span, crossing, by_weights)
        task = jnp.where(promising, jnp.int32(Task.TRANSPORT), jnp.int32(Task.RESAMPLE))
        return task, distance, by_weights.reweighted

    task, distance, reweighted = lax.cond(done, lambda: (jnp.int32(Task.DONE), rest, end), stage)
    course = course.then(
        task,
        weighting=jax.tree.map(
            lambda a, b: jnp.where(task == Task.TRANSPORT, a, b), now, reweighted
        ),
        tuning=course.tuning._replace(anchored=jnp.array(True)),
        info=info.having(
            lowest_ess=jnp.where(done, jnp.minimum(info.lowest_ess, ess), info.lowest_ess)
        ),
    )
    return crossing._replace(course=course, plan=Plan(anchor, regression, distance, reweighted))


def _weigh_transport(
    span: Span, crossing: Crossing, by_weights: Plan
) -> tuple[Bool[Array, ""], Scalar]:
    """Whether to try a transport instead of the stage `by_weights`, and how far it should go."""
    anchor, regression, reach, reweighted = by_weights
    if anchor is None or regression is None:
        return jnp.array(False), reach
    cloud, tuning = crossing.cloud, crossing.course.tuning
    rest, nonlinearity = 1 - crossing.course.weighting.exponent, regression.nonlinearity()
    allowance = NEARLY_LINEAR - anchor.nonlinearity
    distance = jnp.minimum(allowance / (nonlinearity + 1e-30), rest)

    variance = by_weights.sums().discrepancy(
        reweighted.log_weights, cloud.log_density(reweighted.exponent)
    )
    # A transport keeps the anchor's uneven weights, where a redraw would start afresh.
    unevenness = jnp.log(jnp.mean(anchor.weights**2) * anchor.weights.shape[1] ** 2)
    beats_redraw = variance + unevenness < _REDRAW_PER_DIMENSION * cloud.position.shape[1]
    nearly_linear = tuning.drift + rest * nonlinearity < allowance
    saves_moves = nearly_linear & beats_redraw & (variance < _WORTH_INSTEAD_OF_MOVES)
    saves_stages = (distance > 2 * reach) & (variance < _WORTH_INSTEAD_OF_STAGES)
    void = tuning.met_void | jnp.any(cloud.log_start + cloud.log_gain == -jnp.inf)
    return (saves_moves | saves_stages) & ~void & span.gain_is_likelihood, distance
