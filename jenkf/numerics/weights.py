"""Importance weights, kept as logarithms. A weight of zero is `-inf`, never NaN."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

LogWeights = Float[Array, " particles"]
Scalar = Float[Array, ""]

_BISECTIONS = 16
_VANISHING_DEPTH = 1e6


def uniform(num_particles: int) -> LogWeights:
    """Equal log weights that sum to 1."""
    return jnp.full(num_particles, -jnp.log(num_particles), dtype=jnp.result_type(float))


def discard_invalid(log_values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Turn NaN and `+inf` into `-inf`, so that such a particle weighs nothing."""
    return jnp.where(log_values < jnp.inf, log_values, -jnp.inf)


def vanishes(log_values: LogWeights) -> Bool[Array, " particles"]:
    """Which values are zero, or as good as zero beside the largest: after a prediction of 1e19."""
    return log_values <= jnp.max(log_values) - _VANISHING_DEPTH


def _rescaled(log_weights: LogWeights) -> tuple[Float[Array, " particles"], Scalar]:
    log_weights = discard_invalid(log_weights)
    largest = jnp.maximum(jnp.max(log_weights), jnp.finfo(log_weights.dtype).min)
    return jnp.exp(log_weights - largest), largest


def normalise(log_weights: LogWeights) -> tuple[LogWeights, Scalar]:
    """Scale the weights to sum to 1, and give the logarithm of their former sum."""
    weights, largest = _rescaled(log_weights)
    log_sum = jnp.log(jnp.sum(weights))
    # Subtracting in two steps keeps `log_sum` when `largest` is astronomically large.
    return discard_invalid(log_weights - largest - log_sum), largest + log_sum


def effective_size(log_weights: LogWeights) -> Scalar:
    """Kish's effective sample size (ESS) of weights of any scale; 0 if all are zero."""
    weights, _ = _rescaled(log_weights)
    return jnp.sum(weights) ** 2 / jnp.maximum(weights @ weights, 1.0)


def largest_exponent(
    log_weights: LogWeights, log_increment: LogWeights, limit: Scalar, ess: Scalar | float
) -> Scalar:
    """The largest `e <= limit` at which `weights * increment**e` keeps an effective size of `ess`.

    The bisection is on the logarithm of `e`, because a sharp observation can need 1e-12.
    """

    def holds(exponent: Scalar) -> Array:
        return effective_size(log_weights + exponent * log_increment) >= ess

    def bisect(_: int, bounds: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        low, high = bounds
        middle = (low + high) / 2
        good = holds(limit * jnp.exp(middle))
        return jnp.where(good, middle, low), jnp.where(good, high, middle)

    zero = jnp.zeros_like(limit)
    low, high = lax.fori_loop(0, _BISECTIONS, bisect, (zero - 70, zero))
    return jnp.where(high == 0, limit, limit * jnp.exp(low))
