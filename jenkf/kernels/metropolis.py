"""Metropolis moves, repeated until the ensemble has forgotten where it started."""

import os
from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from jenkf.kernels.crank_nicolson import Reference
from jenkf.numerics.gaussian import Points
from jenkf.numerics.resampling import select
from jenkf.numerics.weights import Scalar
from jenkf.problem.evaluation import PerParticle, Tally

_DECORRELATED = float(os.environ.get("CORR", 0.2))
_WANTED_ACCEPTANCE = float(os.environ.get("ACC", 0.3))
_MOVES_PER_FIT = int(os.environ.get("REFIT", 4))


class Ensemble(Protocol):
    """A pytree with particles on the first axis of every leaf."""

    @property
    def position(self) -> Points: ...


E = TypeVar("E", bound=Ensemble)


class Chains(NamedTuple, Generic[E]):
    """One Markov chain per particle.

    Attributes:
        ensemble: Where they are.
        reference: The mixture that proposals come from.
        step: The Crank-Nicolson step for the next move.
        moves: How many moves each has tried.
        acceptance: The share that accepted the last one.
        correlation: The highest of any whitened coordinate with its start.
        met_void: Whether a proposal fell where the target is zero.
        tally: The cost.
    """

    ensemble: E
    reference: Reference
    step: Scalar
    moves: Int[Array, ""]
    acceptance: Scalar
    correlation: Scalar
    met_void: Bool[Array, ""]
    tally: Tally

    @property
    def mixed(self) -> Bool[Array, ""]:
        """Whether the start is forgotten, as far as this many particles can tell."""
        return self.correlation < _DECORRELATED + len(self.ensemble.position) ** -0.5


def decorrelate(
    key: PRNGKeyArray,
    ensemble: E,
    evaluate: Callable[[Points], tuple[E, Tally]],
    log_target: Callable[[E], PerParticle],
    *,
    step: Scalar,
    max_moves: int,
    max_components: int,
) -> Chains[E]:
    """Move equally weighted particles, tuning the step on the acceptance rate."""
    start = ensemble.position
    size, dim = start.shape

    def move(chains: Chains[E]) -> Chains[E]:
        current, log_current = chains.ensemble, log_target(chains.ensemble)
        reference = lax.cond(
            chains.moves % _MOVES_PER_FIT == 0,
            lambda: Reference.fit(current.position, log_current, max_components),
            lambda: chains.reference,
        )
        own_key = jax.random.fold_in(key, chains.moves)
        proposal = reference.propose(own_key, current.position, chains.step)
        proposed, tally = evaluate(proposal.position)
        accept = proposal.log_uniform < log_target(proposed) - log_current + proposal.log_ratio
        moved = select(accept, proposed, current)

        acceptance = jnp.mean(accept, dtype=start.dtype)
        step = jnp.clip(chains.step * jnp.exp(3 * (acceptance - _WANTED_ACCEPTANCE)), 1e-4, 1.0)
        before, after = reference.frame.whiten(start), reference.frame.whiten(moved.position)
        jump = jnp.sum((after - before) ** 2, axis=0) / jnp.sum(after**2 + before**2, axis=0)
        met_void = chains.met_void | jnp.any(log_target(proposed) == -jnp.inf)
        correlation, tally = 1 - jnp.min(jump), chains.tally.plus(tally)
        return Chains(
            moved, reference, step, chains.moves + 1, acceptance, correlation, met_void, tally
        )

    reference, one = Reference.empty(size, dim, max_components), jnp.ones(())
    chains = Chains(
        ensemble, reference, step, jnp.int32(0), one, one, jnp.array(False), Tally.empty(dim)
    )
    return lax.while_loop(lambda chains: ~chains.mixed & (chains.moves < max_moves), move, chains)
