"""Choosing particles: by weight, or one by one between two ensembles."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jenkf.numerics.weights import LogWeights, Scalar

Tree = TypeVar("Tree")


def systematic(offset: Scalar, log_weights: LogWeights) -> Int[Array, " particles"]:
    """The parents of an equally weighted ensemble, for an `offset` uniform on [0, 1).

    A particle of normalised weight w has `floor(M w)` or `ceil(M w)` children, side by side.
    """
    size = len(log_weights)
    alive = log_weights > -jnp.inf
    cumulative = jnp.cumsum(jnp.exp(log_weights))
    points = (jnp.arange(size, dtype=cumulative.dtype) + offset) / size * cumulative[-1]
    parents = jnp.minimum(jnp.searchsorted(cumulative, points, side="right"), size - 1)
    # Rounding in the running sum can leave a sliver for a particle that weighs nothing.
    return jnp.where(alive[parents], parents, jnp.argmax(log_weights).astype(parents.dtype))


def take(tree: Tree, indices: Int[Array, " chosen"]) -> Tree:
    """Pick particles from every leaf."""
    return jax.tree.map(lambda leaf: leaf.at[indices].get(mode="promise_in_bounds"), tree)


def select(mask: Bool[Array, " particles"], where_true: Tree, where_false: Tree) -> Tree:
    """Take each particle from one of two ensembles."""

    def choose(first: Array, second: Array) -> Array:
        return jnp.where(mask.reshape(mask.shape + (1,) * (first.ndim - 1)), first, second)

    return jax.tree.map(choose, where_true, where_false)
