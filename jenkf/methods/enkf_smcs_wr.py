"""The same sampler with weight refinement: Algorithm 2 of the paper."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PRNGKeyArray

from jenkf.arguments import check_integer, check_number
from jenkf.kernels.enkf import KalmanKernel
from jenkf.methods.base import Info, Particles, State, forecast
from jenkf.methods.enkf_smcs import AbstractKalmanSMCS, meets_zero_density
from jenkf.methods.one_move import resample_if_needed
from jenkf.models.base import Index
from jenkf.numerics.weights import Scalar, effective_size
from jenkf.problem.evaluation import Evaluation, PerParticle
from jenkf.problem.target import Target


class Refinement(NamedTuple):
    """The last row with exact weights, the paper's t0, and the kernels' record since.

    Until the next refinement, the particles' `log_density` also stays that of t0.
    """

    row: Index
    log_weights: PerParticle
    log_evidence: Scalar
    log_kernel_ratio: PerParticle
    near_zero_density: Bool[Array, ""]

    @classmethod
    def at(cls, state: State, near_zero_density: Bool[Array, ""]) -> "Refinement":
        """Start from a state whose weights are exact."""
        zero = jnp.zeros_like(state.log_weights)
        return cls(state.row, state.log_weights, state.log_evidence, zero, near_zero_density)


class EnKFSMCSWR(AbstractKalmanSMCS):
    """The paper's Algorithm 2: Algorithm 1, with exact weights only now and then.

    Between refinements, the old posterior's density is replaced by a Gaussian fit, so a moved
    particle is scored on the new row alone. That saves much for a `Function`. It saves nothing for
    an `ODE` or a `BlackBox`, which must pass the old rows to reach the new one. The last row of
    each call is always refined; the history's `exact` column marks the others.

    Args:
        refine_threshold: Refine when the approximate weights' ESS falls below this share of the
            particles: the paper's ESS_min.
        max_gap: Refine when more rows than this have passed since the last time: the paper's
            Delta T_max. With 0 this is Algorithm 1.
        ess_threshold: After refining, resample when the ESS is below this share: ESS_resamp.
        backward_kernel: "paper" or "linear", as for `EnKFSMCS`.
        delta: The relative jitter that keeps the forward kernel's covariance invertible.
        initial_proposal: The paper's q0, as for `EnKFSMCS`.
    """

    refine_threshold: float = eqx.field(default=0.3, static=True, kw_only=True)
    max_gap: int = eqx.field(default=10, static=True, kw_only=True)

    def __check_init__(self) -> None:
        check_number("refine_threshold", self.refine_threshold, at_least=0, at_most=1)
        check_integer("max_gap", self.max_gap, at_least=0)

    def initial_extras(self, state: State) -> Refinement:
        return Refinement.at(state, jnp.array(False))

    def step(self, key: PRNGKeyArray, state: State, target: Target) -> tuple[State, Info]:
        def beside_zero_density(
            key: PRNGKeyArray, state: State, target: Target
        ) -> tuple[State, Info]:
            state, info, near_zero_density = self.step_beside_zero_density(key, state, target)
            return state._replace(extras=Refinement.at(state, near_zero_density)), info

        return lax.cond(
            state.extras.near_zero_density,
            beside_zero_density,
            self._kalman_step,
            key,
            state,
            target,
        )

    def _kalman_step(self, key: PRNGKeyArray, state: State, target: Target) -> tuple[State, Info]:
        move_key, resample_key = jax.random.split(key)
        before, last = state.particles, state.extras

        predicted = forecast(state, target)
        kernel = KalmanKernel.fit(before.position, state.weights, predicted.residuals)
        position, log_kernel_ratio = kernel.move(move_key, self.delta, self.backward_kernel)

        evaluation = target.evaluate_row(position, state.row)
        near_zero_density = meets_zero_density(state.weights, evaluation.log_new)
        info = Info.of_forecast(state, predicted).paying(evaluation.tally).having(transports=1)

        log_fit_ratio = kernel.frame.log_density(position) - kernel.frame.log_density(
            before.position
        )
        state = state.reweighted(log_fit_ratio + evaluation.log_new + log_kernel_ratio)._replace(
            row=state.row + 1,
            particles=Particles(position, before.log_density, evaluation.memory),
            extras=last._replace(log_kernel_ratio=last.log_kernel_ratio + log_kernel_ratio),
        )
        due = (
            (effective_size(state.log_weights) < self.refine_threshold * len(position))
            | (state.row - last.row > self.max_gap)
            | (state.row == target.num_rows)
            | near_zero_density
            | ~jnp.isfinite(state.log_evidence)
        )
        return lax.cond(
            due,
            lambda: self._refine(resample_key, state, target, evaluation, info),
            lambda: (state, info.having(exact=False)),
        )

    def _refine(
        self, key: PRNGKeyArray, state: State, target: Target, newest: Evaluation, info: Info
    ) -> tuple[State, Info]:
        last, position = state.extras, state.particles.position
        if target.model.rows_are_independent:
            skipped = target.evaluate(position, state.row - 1, state.row - 1)
            newest, info = newest._replace(log_old=skipped.log_old), info.paying(skipped.tally)
        after = Particles.evaluated(target, position, newest)
        log_increments = after.log_density - state.particles.log_density + last.log_kernel_ratio

        state = State(state.row, after, last.log_weights, last.log_evidence, last)
        near_zero_density = meets_zero_density(state.weights, after.log_density)
        state, info = resample_if_needed(
            key, state.reweighted(log_increments), info, self.ess_threshold
        )
        return state._replace(extras=Refinement.at(state, near_zero_density)), info
