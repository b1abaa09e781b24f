"""SMC with an independence sampler as forward kernel: appendix A of the paper."""

from jaxtyping import PRNGKeyArray

from jenkf.methods.base import Info, State
from jenkf.methods.one_move import AbstractPaperSMCS, propose_independently
from jenkf.problem.target import Target


class ISSMCS(AbstractPaperSMCS):
    """One Metropolis move per row, proposed from a Gaussian fit to the previous posterior.

    Args:
        ess_threshold: Resample when the ESS falls below this share of the particles.
        initial_proposal: Where to draw the first particles, if not from the prior.
    """

    def step(self, key: PRNGKeyArray, state: State, target: Target) -> tuple[State, Info]:
        state, info, _ = self.reweight_and_move(key, state, target, propose_independently)
        return state, info
