"""The ensemble Kalman filter based SMC sampler: Algorithm 1 of the paper."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PRNGKeyArray

from jenkf.arguments import check_choice, check_number
from jenkf.kernels.enkf import BACKWARD_KERNELS, KalmanKernel
from jenkf.methods.base import Info, Particles, State, forecast
from jenkf.methods.one_move import AbstractPaperSMCS, propose_independently, resample_if_needed
from jenkf.numerics.weights import vanishes
from jenkf.problem.evaluation import PerParticle
from jenkf.problem.target import Target

_NEGLIGIBLE_MASS = 0.005


class AbstractKalmanSMCS(AbstractPaperSMCS):
    """The settings that Algorithms 1 and 2 share, and their way around a cut-off likelihood.

    A Gaussian backward kernel leaks into regions where the likelihood is zero, which would bias
    the weights. While particles lie next to such a region, rows are taken in by an independent
    Metropolis move instead.
    """

    backward_kernel: str = eqx.field(default="paper", static=True, kw_only=True)
    delta: float = eqx.field(default=1e-4, static=True, kw_only=True)

    def __check_init__(self) -> None:
        check_choice("backward_kernel", self.backward_kernel, BACKWARD_KERNELS)
        check_number("delta", self.delta, above=0)

    def step_beside_zero_density(
        self, key: PRNGKeyArray, state: State, target: Target
    ) -> tuple[State, Info, Bool[Array, ""]]:
        """Take in a row without the Kalman kernels, and tell whether zero density is still near."""
        state, info, proposed = self.reweight_and_move(key, state, target, propose_independently)
        return state, info, meets_zero_density(state.weights, proposed)


def meets_zero_density(weights: PerParticle, log_density: PerParticle) -> Bool[Array, ""]:
    """Whether more than a trace of the ensemble was sent to where the density is zero."""
    return jnp.sum(weights, where=vanishes(log_density)) > _NEGLIGIBLE_MASS


class EnKFSMCS(AbstractKalmanSMCS):
    """The paper's Algorithm 1: an ensemble Kalman update as forward kernel, with exact weights.

    Every particle moves at every row and is then run through all rows so far, so the cost grows
    with the square of their number. The weights collapse when one row says much more than the
    rows before it; a warning then says so.

    Args:
        backward_kernel: "paper", or "linear" for one that keeps the forward kernel's linear
            dependence on the position (Green et al., arXiv 2004.12838).
        delta: The relative jitter that keeps the forward kernel's covariance invertible.
        ess_threshold: Resample when the ESS falls below this share of the particles.
        initial_proposal: The paper's q0: a dict of NumPyro distributions for some parameters,
            or what `jenkf.laplace` gives. By default the prior.

    Example:
        >>> method = jenkf.EnKFSMCS(backward_kernel="linear")
    """

    def initial_extras(self, state: State) -> Bool[Array, ""]:
        return jnp.array(False)

    def step(self, key: PRNGKeyArray, state: State, target: Target) -> tuple[State, Info]:
        steps = (self.step_beside_zero_density, self._kalman_step)
        state, info, near_zero_density = lax.cond(state.extras, *steps, key, state, target)
        return state._replace(extras=near_zero_density), info

    def _kalman_step(
        self, key: PRNGKeyArray, state: State, target: Target
    ) -> tuple[State, Info, Bool[Array, ""]]:
        move_key, resample_key = jax.random.split(key)
        before = state.particles

        predicted = forecast(state, target)
        kernel = KalmanKernel.fit(before.position, state.weights, predicted.residuals)
        position, log_kernel_ratio = kernel.move(move_key, self.delta, self.backward_kernel)

        evaluation = target.evaluate(position, state.row, state.row + 1)
        after = Particles.evaluated(target, position, evaluation)
        near_zero_density = meets_zero_density(state.weights, after.log_density)
        info = Info.of_forecast(state, predicted).paying(evaluation.tally).having(transports=1)

        state = state.reweighted(after.log_density - before.log_density + log_kernel_ratio)
        state = state._replace(row=state.row + 1, particles=after)
        return *resample_if_needed(resample_key, state, info, self.ess_threshold), near_zero_density
