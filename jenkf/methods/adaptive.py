"""The default method: reweight row by row, and refresh the ensemble only when it must be."""

from jaxtyping import PRNGKeyArray

from jenkf.methods.base import Info, State
from jenkf.methods.bridge import AbstractBridge, NewRows
from jenkf.problem.target import Target


class AdaptiveSMCS(AbstractBridge):
    """The default: an exact posterior after every row, with nothing to tune.

    A row costs one evaluation per particle while the weights stay healthy. When they would not,
    the ensemble is refreshed: by Kalman transport where the model is nearly linear, else by
    tempering that row, with weighted draws or Metropolis moves from a fitted mixture. Refreshes
    thin out as rows accumulate, so the cost grows about linearly with their number.

    Args:
        kalman: Whether to try Kalman transport.
        ess_threshold: Refresh when the ESS would fall below this share of the particles.
        max_moves: The most Metropolis moves in one refresh. Reaching it calls for a check.
        max_components: The most components in the mixture that moves are drawn from.
        initial_proposal: Where to draw the first particles, if not from the prior: a dict of
            NumPyro distributions for some parameters. It must cover the prior.

    Example:
        >>> method = jenkf.AdaptiveSMCS(max_moves=200)
    """

    def step(self, key: PRNGKeyArray, state: State, target: Target) -> tuple[State, Info]:
        return self.assimilate(key, state, NewRows(target, state.row, state.row + 1, window=1))
