"""Renewing an ensemble in one pass, by weighting independent proposals instead of accepting them.

Metropolis moves need a few passes to forget the old particles, and accepting by chance undoes the
evenness of Sobol draws. Importance weights do neither, but lose whatever the proposal q misses.
So the target is cut in two at a ceiling c on the ratio w = target / q:

    target = q min(w, c) + target (1 - c / w)+.

The proposals stand for the first part, with weights that are bounded. The old particles, which are
draws from the target, stand for the second: a tail or a mode that q misses keeps its mass. Each
slot then keeps one of its two particles, in proportion to their weights, and gives it their sum.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jenkf.kernels.crank_nicolson import Proposal
from jenkf.numerics.weights import LogWeights, Scalar, effective_size, normalise, vanishes
from jenkf.problem.evaluation import PerParticle

# In units of the mean ratio.
_CEILING = 2.5


class Redrawn(NamedTuple):
    """A weighted ensemble of proposals and a few old particles.

    Attributes:
        accept: Which slots take their proposal.
        log_weights: Normalised to sum to 1.
        ess: Their effective sample size.
        stale: The share of the target that only the old particles stand for.
        log_integral: Of the target.
    """

    accept: Bool[Array, " particles"]
    log_weights: LogWeights
    ess: Scalar
    stale: Scalar
    log_integral: Scalar

    @classmethod
    def worthless(cls, size: int) -> "Redrawn":
        """What stands in where the proposals are not independent draws."""
        zero = jnp.zeros(())
        return cls(jnp.zeros(size, bool), jnp.zeros(size), zero, zero + 1, zero)

    def beats(self, ess: float, stale: float) -> Bool[Array, ""]:
        """Whether a larger share than `ess` is effective, and a smaller than `stale` is stale."""
        return (self.ess > ess * len(self.accept)) & (self.stale < stale)


def redraw(proposal: Proposal, log_before: PerParticle, log_after: PerParticle) -> Redrawn:
    """Combine equally weighted draws from a target with independent proposals.

    `log_before` and `log_after` are the target's log density at the one and at the other.
    """
    log_shares, log_sum = normalise(log_after - proposal.log_density)
    size, drawn = len(log_shares), proposal.log_density < jnp.inf
    log_ceiling = log_sum + jnp.log(_CEILING / size)
    log_old_ratio = log_before - proposal.log_density_before
    old = jnp.where(log_old_ratio > log_ceiling, 1 - jnp.exp(log_ceiling - log_old_ratio), 0.0)
    old /= size
    new = jnp.where(vanishes(log_shares), 0.0, jnp.minimum(jnp.exp(log_shares), _CEILING / size))
    stale, kept = jnp.sum(old), jnp.sum(new)
    new *= (1 - stale) / kept
    weights = old + new
    log_weights = jnp.log(weights)
    return Redrawn(
        # A slot with no weight at all keeps its old particle, for which the model works.
        accept=jnp.exp(proposal.log_uniform) * weights < new,
        log_weights=log_weights,
        ess=effective_size(log_weights),
        stale=stale,
        log_integral=log_sum + jnp.log(kept / (1 - stale) / jnp.sum(drawn, dtype=kept.dtype)),
    )
