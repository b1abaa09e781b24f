"""Tuning Metropolis moves, and telling when the ensemble has forgotten where it started."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from jenkf.numerics.gaussian import Normal, Points
from jenkf.numerics.weights import Scalar

# The correlation with the start at which to stop. Slow chains settle for less: the bar eases
# from the first figure to the second as they near their cap.
_DECORRELATED = (0.1, 0.5)
_WANTED_ACCEPTANCE = 0.3
_MOVES_PER_FIT = 4


def needs_fit(moves: Int[Array, ""]) -> Bool[Array, ""]:
    """Whether to fit the proposal anew, this many moves after a resampling."""
    return moves % _MOVES_PER_FIT == 0


def tuned_step(step: Scalar, acceptance: Scalar) -> Scalar:
    """A Crank-Nicolson step as long as acceptance allows, up to 1: independent draws."""
    return jnp.clip(step * jnp.exp(3 * (acceptance - _WANTED_ACCEPTANCE)), 1e-4, 1.0)


def have_mixed(frame: Normal, start: Points, position: Points, spent: Scalar) -> Bool[Array, ""]:
    """Whether every coordinate in `frame` has lost its correlation with the start.

    `spent` is the share of the allowed moves that have been made.
    """

    def bounded(points: Points) -> Points:
        # A few particles stuck far out in a tail should not outweigh all the others.
        whitened = frame.whiten(points)
        return whitened * lax.rsqrt(2 + whitened**2)

    before, after = bounded(start), bounded(position)
    share = jnp.full(len(position), 1 / len(position), position.dtype)
    variance = share @ (after**2 + before**2) - (share @ (after + before)) ** 2 / 2
    correlation = 1 - jnp.min(share @ (after - before) ** 2 / variance)
    strict, lenient = _DECORRELATED
    return correlation < strict + (lenient - strict) * spent + len(position) ** -0.5
