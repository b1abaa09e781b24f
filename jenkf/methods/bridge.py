"""Taking an ensemble from one posterior to the next: the engine of the two adaptive methods.

The way leads through the densities `start * gain^exponent`, with the exponent going from 0 to 1.
`start` is the old posterior, and `gain` the likelihood of the new rows. As long as reweighting
to the end would leave too few effective particles, a *stage* refreshes the ensemble:

1. Where the model is nearly linear, Kalman transport goes as far as that holds.
2. Otherwise, or if its exact weights turn out poor, reweighting goes as far as the ESS allows.
3. Unless the transport left the weights healthy, resampling and Metropolis moves follow.
"""

import os
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from jenkf.arguments import check_flag, check_integer, check_number
from jenkf.kernels.metropolis import decorrelate
from jenkf.kernels.transport import Anchor, Regression
from jenkf.methods.base import AbstractMethod, Info, Particles, State
from jenkf.models.base import Index, Memory
from jenkf.numerics import resampling, weights
from jenkf.numerics.gaussian import Points
from jenkf.numerics.weights import LogWeights, Scalar, effective_size
from jenkf.problem.evaluation import Evaluation, PerParticle, Residuals, Tally
from jenkf.problem.target import Target

# The share of the particles that stays effective in one tempering stage.
_STAGE_ESS = float(os.environ.get("FLOOR", 0.5))
# The unexplained variance, in noise units, up to which a transport is worth a pass.
_NEARLY_LINEAR = float(os.environ.get("LIN", 0.5))
_HEALTHY = float(os.environ.get("HEALTHY", 0.5))
_MOST_STAGES = 500


class Tuning(NamedTuple):
    """What the engine learns from one refresh for the next.

    Attributes:
        anchor: For the Kalman transport; None without it.
        step: Of the Metropolis moves.
        met_void: Whether the density is zero somewhere near the particles. A transport would then
            leave a hole in the ensemble that no weight shows.
        setbacks: How many transports in a row came out poor.
        pause: How many refreshes pass before the next try.
    """

    anchor: Anchor | None
    step: Scalar
    met_void: Bool[Array, ""]
    setbacks: Int[Array, ""]
    pause: Int[Array, ""]


class Cloud(NamedTuple):
    """The particles on their way, with all that is known of each."""

    position: Points
    log_start: PerParticle
    log_gain: PerParticle
    residuals: Residuals
    memory: Memory

    def log_density(self, exponent: Scalar) -> PerParticle:
        """At an exponent above 0."""
        return weights.discard_invalid(self.log_start + exponent * self.log_gain)


class Crossing(NamedTuple):
    """A weighted cloud for one exponent."""

    cloud: Cloud
    log_weights: LogWeights
    log_evidence: Scalar
    exponent: Scalar
    regression: Regression | None
    tuning: Tuning
    info: Info
    stage: Int[Array, ""]

    def reweighted(self, log_increments: PerParticle, exponent: Scalar) -> "Crossing":
        """Arrive at `exponent` by these increments of the weights."""
        log_weights, log_sum = weights.normalise(self.log_weights + log_increments)
        log_evidence = self.log_evidence + log_sum
        return self._replace(log_weights=log_weights, log_evidence=log_evidence, exponent=exponent)

    def log_rest(self) -> PerParticle:
        """The increments that would lead to the end."""
        return jnp.where(self.exponent < 1, (1 - self.exponent) * self.cloud.log_gain, 0.0)

    def further(self, distance: Scalar) -> Scalar:
        """The exponent `distance` ahead, and exactly 1 at the end."""
        return jnp.where(distance >= 1 - self.exponent, 1.0, self.exponent + distance)


class Span(NamedTuple):
    """The new rows.

    Attributes:
        target: What they belong to.
        first: The first of them.
        stop: The row after the last.
        window: How many slots their residuals get.
        gain_is_likelihood: False if the gain holds more than their residuals can tell.
    """

    target: Target
    first: Index
    stop: Index
    window: int
    gain_is_likelihood: Bool[Array, ""] | bool = True


class AbstractBridge(AbstractMethod):
    """The settings and the stages that `AdaptiveSMCS` and `TemperedSMCS` share."""

    kalman: bool = eqx.field(default=True, static=True)
    ess_threshold: float = eqx.field(
        default=float(os.environ.get("THR", 0.65)), static=True, kw_only=True
    )
    max_moves: int = eqx.field(default=50, static=True, kw_only=True)
    max_components: int = eqx.field(default=6, static=True, kw_only=True)

    def __check_init__(self) -> None:
        check_flag("kalman", self.kalman)
        check_number("ess_threshold", self.ess_threshold, at_least=0, at_most=1)
        check_integer("max_moves", self.max_moves, at_least=1)
        check_integer("max_components", self.max_components, at_least=1)

    def initial_extras(self, state: State) -> Tuning:
        anchor = Anchor.at(state.particles.position, state.log_weights) if self.kalman else None
        return Tuning(anchor, jnp.ones(()), jnp.array(False), jnp.int32(0), jnp.int32(0))

    def cloud(self, span: Span, position: Points, evaluation: Evaluation) -> Cloud:
        """Place particles that were evaluated on all rows on the way."""
        log_start = span.target.prior.log_density(position) + evaluation.log_old
        return Cloud(position, log_start, *evaluation[1:4])

    def cross(
        self, key: PRNGKeyArray, state: State, span: Span, cloud: Cloud, info: Info
    ) -> tuple[State, Info, Residuals]:
        """Go all the way. `cloud` holds the state's particles, evaluated on the new rows."""
        size = len(state.log_weights)

        def needs_stage(crossing: Crossing) -> Bool[Array, ""]:
            ess = effective_size(crossing.log_weights + crossing.log_rest())
            unfinished = (crossing.exponent < 1) & (crossing.stage < _MOST_STAGES)
            return unfinished & (ess > 0) & (ess < self.ess_threshold * size)

        tuning: Tuning = state.extras
        regression = None if tuning.anchor is None else tuning.anchor.regress(cloud.residuals)
        crossing = Crossing(
            cloud, *state[2:4], jnp.zeros(()), regression, tuning, info, jnp.int32(0)
        )
        crossing = lax.while_loop(needs_stage, lambda c: self._stage(key, span, c), crossing)

        cloud, tuning = crossing.cloud, crossing.tuning
        if tuning.anchor is not None:
            added = tuning.anchor.add(crossing.regression, 1 - crossing.exponent)
            tuning = tuning._replace(anchor=added)
        crossing = crossing.reweighted(crossing.log_rest(), jnp.ones(()))
        particles = Particles(cloud.position, cloud.log_density(jnp.ones(())), cloud.memory)
        state = State(span.stop, particles, crossing.log_weights, crossing.log_evidence, tuning)
        return state, _seen_ess(crossing.info, crossing.log_weights), cloud.residuals

    def _evaluate(self, span: Span, position: Points) -> tuple[Cloud, Tally]:
        evaluation = span.target.evaluate(position, span.first, span.stop, span.window)
        return self.cloud(span, position, evaluation), evaluation.tally

    def _stage(self, key: PRNGKeyArray, span: Span, crossing: Crossing) -> Crossing:
        size, log_gain = len(crossing.log_weights), crossing.cloud.log_gain
        survivors = effective_size(jnp.where(log_gain > -jnp.inf, crossing.log_weights, -jnp.inf))
        floor = jnp.minimum(_STAGE_ESS * size, 0.8 * survivors)
        reach = weights.largest_exponent(
            crossing.log_weights, log_gain, 1 - crossing.exponent, floor
        )
        tempered = crossing.reweighted(reach * log_gain, crossing.further(reach))

        healthy = jnp.array(False)
        if self.kalman:
            tempered, healthy = self._transport(span, crossing, tempered, reach)
        tempered = tempered._replace(info=_seen_ess(tempered.info, tempered.log_weights))
        key = jax.random.fold_in(key, crossing.stage)
        crossing = lax.cond(healthy, lambda c: c, lambda c: self._move(key, span, c), tempered)

        if self.kalman:
            anchor = Anchor.at(crossing.cloud.position, crossing.log_weights)
            tuning = crossing.tuning._replace(anchor=anchor)
            crossing = crossing._replace(
                tuning=tuning, regression=anchor.regress(crossing.cloud.residuals)
            )
        return crossing._replace(stage=crossing.stage + 1)

    def _transport(
        self, span: Span, crossing: Crossing, tempered: Crossing, reach: Scalar
    ) -> tuple[Crossing, Bool[Array, ""]]:
        """The better of a transport and `tempered`, and whether it can do without moves."""
        size, tuning, regression = len(crossing.log_weights), crossing.tuning, crossing.regression
        assert tuning.anchor is not None and regression is not None
        anchor, cloud = tuning.anchor, crossing.cloud
        linear = (_NEARLY_LINEAR - anchor.nonlinearity) / (regression.nonlinearity() + 1e-30)
        distance = jnp.minimum(linear, 1 - crossing.exponent)
        void = tuning.met_void | jnp.any(cloud.log_start + cloud.log_gain == -jnp.inf)
        promising = (distance >= reach) & ~void & span.gain_is_likelihood

        def attempt() -> tuple[Crossing, Bool[Array, ""]]:
            exponent = crossing.further(distance)
            position, log_volume = anchor.add(regression, distance).transport(cloud.position)
            moved, tally = self._evaluate(span, position)
            before = cloud.log_start + crossing.exponent * cloud.log_gain
            increments = moved.log_density(exponent) + log_volume - before
            transported = crossing._replace(cloud=moved).reweighted(increments, exponent)

            ess = effective_size(transported.log_weights)
            wanted = jnp.where(
                distance > reach, 0.6 * _STAGE_ESS * size, effective_size(tempered.log_weights)
            )
            better = ess > wanted
            healthy = ess > size * (self.ess_threshold + _HEALTHY * (1 - self.ess_threshold))
            chosen = jax.tree.map(lambda a, b: jnp.where(better, a, b), transported, tempered)
            paid_off = healthy | (better & (distance > 2 * reach))
            setbacks = jnp.where(paid_off, 0, jnp.minimum(tuning.setbacks + 1, 4))
            info = crossing.info.paying(tally).having(transports=crossing.info.transports + better)
            learnt = tuning._replace(setbacks=setbacks, pause=2**setbacks - 1)
            if os.environ.get("DBG"):
                jax.debug.print(
                    "row {} S {:.3f} reach {:.3g} dist {:.3g} ess {:.0f} vs {:.0f}",
                    span.first,
                    anchor.add(regression, distance).nonlinearity,
                    reach,
                    distance,
                    ess,
                    effective_size(tempered.log_weights),
                )
            return chosen._replace(tuning=learnt, info=info), healthy & better

        def skip() -> tuple[Crossing, Bool[Array, ""]]:
            waited = tuning._replace(pause=jnp.maximum(tuning.pause - 1, 0))
            return tempered._replace(tuning=waited), jnp.array(False)

        return lax.cond(promising & (tuning.pause == 0), attempt, skip)

    def _move(self, key: PRNGKeyArray, span: Span, crossing: Crossing) -> Crossing:
        size, info = len(crossing.log_weights), crossing.info
        offset = jax.random.uniform(key)
        chains = decorrelate(
            key,
            resampling.take(crossing.cloud, resampling.systematic(offset, crossing.log_weights)),
            lambda position: self._evaluate(span, position),
            lambda cloud: cloud.log_density(crossing.exponent),
            step=crossing.tuning.step,
            max_moves=self.max_moves,
            max_components=self.max_components,
        )
        info = info.paying(chains.tally).having(
            resamplings=info.resamplings + 1,
            moves=info.moves + chains.moves,
            acceptance=chains.acceptance,
            components=chains.reference.size,
            mixed=info.mixed & chains.mixed,
        )
        tuning = crossing.tuning._replace(step=chains.step, met_void=chains.met_void)
        return crossing._replace(
            cloud=chains.ensemble, log_weights=weights.uniform(size), tuning=tuning, info=info
        )


def _seen_ess(info: Info, log_weights: LogWeights) -> Info:
    return info.having(lowest_ess=jnp.minimum(info.lowest_ess, effective_size(log_weights)))
