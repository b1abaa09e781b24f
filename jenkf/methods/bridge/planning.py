"""Choosing the next tempering stage, at no model run."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from jenkf.kernels.transport import KalmanUpdate
from jenkf.methods.bridge import constants
from jenkf.methods.bridge.state import Loop, NewRows, Phase, Settings, Stage, Tempering
from jenkf.numerics.control import choose
from jenkf.numerics.weights import Scalar, effective_size, largest_exponent


class _Choice(NamedTuple):
    phase: Int[Array, ""]
    rise: Scalar
    reweighted: Tempering


def plan(settings: Settings, rows: NewRows, loop: Loop) -> Loop:
    """Set the next phase: DONE, TRANSPORT or RESAMPLE. But for a transport, also reweight."""
    progress, ensemble = loop.progress, loop.ensemble
    now, info, size = progress.tempering, progress.info, len(ensemble.position)
    rest, stage = 1 - now.exponent, _linearised(loop)

    at_end = now.reweighted(rest, ensemble)
    ess = at_end.ess()
    hopeless = (ess == 0) | (info.resamplings + info.transports >= constants.MOST_STAGES)
    done = (rest == 0) | (ess >= settings.ess_threshold * size) | hopeless

    def finish() -> _Choice:
        return _Choice(jnp.int32(Phase.DONE), rest, at_end)

    def temper() -> _Choice:
        possible = ensemble.log_increment > -jnp.inf
        survivors = effective_size(jnp.where(possible, now.log_weights, -jnp.inf))
        kept = jnp.minimum(constants.STAGE_ESS * size, constants.STAGE_ESS_OF_SURVIVORS * survivors)
        rise = largest_exponent(now.log_weights, ensemble.log_increment, rest, kept)
        by_weights = stage._replace(rise=rise, reweighted=now.reweighted(rise, ensemble))
        if stage.kalman is None:
            return _Choice(jnp.int32(Phase.RESAMPLE), rise, by_weights.reweighted)
        linear_rise = _linear_rise(stage, rest)
        promising = _transport_promises(loop, by_weights, linear_rise)
        promising &= rows.increment_is_likelihood
        phase = jnp.where(promising, jnp.int32(Phase.TRANSPORT), jnp.int32(Phase.RESAMPLE))
        return _Choice(phase, linear_rise, by_weights.reweighted)

    choice = lax.cond(done, finish, temper)
    lowest_ess = jnp.where(done, jnp.minimum(info.lowest_ess, ess), info.lowest_ess)
    return loop._replace(
        progress=progress.then(
            choice.phase,
            tempering=choose(choice.phase == Phase.TRANSPORT, now, choice.reweighted),
            tuning=progress.tuning._replace(linearised=jnp.array(True)),
            info=info.having(lowest_ess=lowest_ess),
        ),
        stage=stage._replace(rise=choice.rise, reweighted=choice.reweighted),
    )


def _linearised(loop: Loop) -> Stage:
    """Regress the new rows on the particles, starting a new Kalman update if they have moved."""
    ensemble, now, kept = loop.ensemble, loop.progress.tempering, loop.stage.kalman
    if kept is None:
        return loop.stage

    def anew() -> KalmanUpdate:
        log_density = ensemble.log_density(now.exponent)
        return KalmanUpdate.at(ensemble.position, now.log_weights, log_density)

    kalman = lax.cond(loop.progress.tuning.linearised, lambda: kept, anew)
    return loop.stage._replace(kalman=kalman, regression=kalman.regress(ensemble.residuals))


def _linear_rise(stage: Stage, rest: Scalar) -> Scalar:
    """How far the exponent can rise while the model is nearly linear over the ensemble."""
    assert stage.kalman is not None and stage.regression is not None
    allowance = constants.NEARLY_LINEAR - stage.kalman.nonlinearity
    return jnp.minimum(allowance / (stage.regression.nonlinearity() + 1e-30), rest)


def _transport_promises(loop: Loop, by_weights: Stage, linear_rise: Scalar) -> Bool[Array, ""]:
    """Whether a transport promises to be worth its pass, beside the stage `by_weights`."""
    kalman, regression, reweighted = by_weights.kalman, by_weights.regression, by_weights.reweighted
    assert kalman is not None and regression is not None
    ensemble, tuning = loop.ensemble, loop.progress.tuning
    rest, dim = 1 - loop.progress.tempering.exponent, ensemble.position.shape[1]
    # The variance that the log weights would have after the transport.
    variance = by_weights.kalman_after().discrepancy(
        reweighted.log_weights, ensemble.log_density(reweighted.exponent)
    )

    nonlinearity = tuning.drift + rest * regression.nonlinearity()
    saves_moves = (
        (nonlinearity < constants.NEARLY_LINEAR - kalman.nonlinearity)
        & (variance + kalman.unevenness() < constants.REDRAW_VARIANCE_PER_DIMENSION * dim)
        & (variance < constants.VARIANCE_INSTEAD_OF_MOVES)
    )
    saves_stages = (linear_rise > constants.STAGES_SAVED * by_weights.rise) & (
        variance < constants.VARIANCE_INSTEAD_OF_STAGES
    )
    has_zero_density = jnp.any(ensemble.log_base + ensemble.log_increment == -jnp.inf)
    return (saves_moves | saves_stages) & ~(tuning.met_zero_density | has_zero_density)
