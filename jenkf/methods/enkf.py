"""The ensemble Kalman filter for parameters: section 4 of the paper."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jenkf.kernels.enkf import KalmanKernel
from jenkf.methods.base import AbstractMethod, Info, State
from jenkf.numerics.weights import effective_size
from jenkf.problem.target import Target


class EnKF(AbstractMethod):
    """The ensemble Kalman filter with perturbed observations: quick, but only approximate.

    It is exact for a linear model with a Gaussian prior and known Gaussian noise, and warns where
    the model is clearly not linear. It gives no evidence. Weights stay equal, except that a
    particle whose model run fails, or misses the data absurdly, is dropped.

    Args:
        initial_proposal: Where to draw the first particles, if not from the prior.
    """

    has_evidence: ClassVar[bool] = False

    def step(self, key: PRNGKeyArray, state: State, target: Target) -> tuple[State, Info]:
        position = state.particles.position
        evaluation = target.evaluate_row(position, state.row, alive=state.weights)
        info = Info.of_forecast(state, evaluation)

        state = state.reweighted(jnp.where(evaluation.log_new > -jnp.inf, 0.0, -jnp.inf))
        kernel = KalmanKernel.fit(position, state.weights, evaluation.residuals)
        perturbations = jax.random.normal(key, kernel.residuals.shape, position.dtype)
        moved = kernel.frame.colour(kernel.forward_mean() + perturbations @ kernel.gain.T)

        state = state.reweighted(jnp.where(kernel.usable, 0.0, -jnp.inf))
        state = state._replace(
            row=state.row + 1, particles=state.particles._replace(position=moved)
        )
        return state, info.having(
            lowest_ess=effective_size(state.log_weights),
            transports=1,
            exact=False,
            nonlinearity=kernel.nonlinearity(),
        )
