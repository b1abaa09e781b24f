"""SMC with a random walk as forward kernel: appendix A of the paper."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jenkf.arguments import check_number
from jenkf.methods.base import Info, State
from jenkf.methods.one_move import AbstractPaperSMCS
from jenkf.numerics.gaussian import Normal, Points
from jenkf.numerics.weights import Scalar
from jenkf.problem.evaluation import PerParticle
from jenkf.problem.target import Target


class MHSMCS(AbstractPaperSMCS):
    """One Metropolis move per row, proposed from N(x, lambda^2 I).

    Lambda follows the ensemble's narrowest directions, times a factor that is tuned from row to
    row on the acceptance rate. Being the same in all directions, it mixes slowly where
    parameters differ in scale.

    Args:
        acceptance: The acceptance rate to tune for.
        ess_threshold: Resample when the ESS falls below this share of the particles.
        initial_proposal: Where to draw the first particles, if not from the prior.
    """

    acceptance: float = eqx.field(default=0.5, static=True, kw_only=True)

    def __check_init__(self) -> None:
        check_number("acceptance", self.acceptance, above=0, at_most=1)

    def initial_extras(self, state: State) -> Scalar:
        # About half of these proposals are accepted on a Gaussian of any dimension.
        return jnp.full((), 1.5, state.log_weights.dtype)

    def step(self, key: PRNGKeyArray, state: State, target: Target) -> tuple[State, Info]:
        def walk(key: PRNGKeyArray, fit: Normal, position: Points) -> tuple[Points, PerParticle]:
            scale = state.extras / jnp.linalg.norm(fit.inverse_factor)
            noise = jax.random.normal(key, position.shape, position.dtype)
            return position + scale * noise, jnp.zeros(len(position))

        moved, info, _ = self.reweight_and_move(key, state, target, walk)
        factor = state.extras * jnp.exp(2 * (info.acceptance - self.acceptance))
        return moved._replace(extras=factor), info
