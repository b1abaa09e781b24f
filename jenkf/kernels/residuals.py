"""Residuals in units of the noise, which is all that a Kalman update needs to know of the data.

With noise that is unknown or not Gaussian, the unit is the ensemble's typical predictive
standard deviation. That only steers the kernels: weights always use the exact likelihood.
"""

import math

import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float

from jenkf.numerics.weights import Scalar
from jenkf.problem.evaluation import PerParticle, Residuals

Scaled = Float[Array, "particles columns"]

_OUTLIER_RATIO = 100.0
_MOST_SURPRISE_USED = 9.0


def standardise(residuals: Residuals, weights: PerParticle) -> Scaled:
    """One column for each new row and channel, such that the noise is about N(0, I).

    Where particles disagree about the variance, as many columns again observe its logarithm: a
    Fisher scoring step, without which a Kalman update could not learn a noise level.
    """
    used = weights[:, None] > 0
    deviation = jnp.where(used, residuals.deviation.reshape(len(weights), -1), 0.0)
    if residuals.variance is None:
        return deviation
    log_variance = jnp.where(used, jnp.log(residuals.variance.reshape(len(weights), -1)), 0.0)
    typical = (weights @ log_variance)[None, :]
    scaled = deviation * jnp.exp(-typical / 2)
    mean, total = _predictive_moments(scaled, weights)
    score = jnp.minimum(mean**2 / total, _MOST_SURPRISE_USED) - 1
    level = ((log_variance - typical) / total[None, :] - score[None, :]) / math.sqrt(2)
    return jnp.concatenate([scaled, level], axis=1)


def num_columns(residuals: Residuals) -> int:
    """How many columns `standardise` gives."""
    return math.prod(residuals.deviation.shape[1:]) * (1 if residuals.variance is None else 2)


def trustworthy(residuals: Residuals, weights: PerParticle) -> Bool[Array, " particles"]:
    """Leave out particles that failed, or miss the data so far that they would own the gain."""
    miss = jnp.max(jnp.abs(residuals.deviation), axis=(1, 2))
    usable = (weights > 0) & jnp.isfinite(miss)
    shares = jnp.where(usable, weights, 0.0) / jnp.sum(weights, where=usable)
    scaled = residuals.deviation
    if residuals.variance is not None:
        log_variance = jnp.where(usable[:, None, None], jnp.log(residuals.variance), 0.0)
        scaled *= jnp.exp(-jnp.tensordot(shares, log_variance, 1) / 2)[None]
    log_miss = jnp.where(usable, jnp.log1p(jnp.max(jnp.abs(scaled), axis=(1, 2))), 0.0)
    return usable & (log_miss < shares @ log_miss + math.log(_OUTLIER_RATIO))


def surprise(residuals: Residuals, weights: PerParticle) -> Float[Array, " window"]:
    """By how many predictive standard deviations each row misses, in its worst channel."""
    size, window, channels = residuals.deviation.shape
    used = (weights > 0)[:, None]
    deviation = jnp.where(used, residuals.deviation.reshape(size, -1), 0.0)
    noise: Scalar | float = 1.0
    if residuals.variance is not None:
        noise = weights @ jnp.where(used, residuals.variance.reshape(size, -1), 0.0)
    mean, total = _predictive_moments(deviation, weights, noise)
    miss = jnp.max((jnp.abs(mean) / jnp.sqrt(total)).reshape(window, channels), axis=1)
    if residuals.log_likelihood is None:
        return miss
    # Under heavy tails a large miss is no surprise. Ask what miss would be as rare in a Gaussian.
    scores = jnp.where(used, residuals.log_likelihood + jnp.log(weights)[:, None], -jnp.inf)
    log_spread = jnp.sum(jnp.log(total).reshape(window, channels), axis=1) / 2
    rarity = -logsumexp(scores, axis=0) - log_spread - (channels - 1) * 1.5
    return jnp.minimum(miss, jnp.sqrt(2 * jnp.maximum(rarity, 0.0)))


def _predictive_moments(
    deviation: Scaled, weights: PerParticle, noise: Scalar | float = 1.0
) -> tuple[Float[Array, " columns"], Float[Array, " columns"]]:
    mean = weights @ deviation
    return mean, noise + weights @ (deviation - mean[None, :]) ** 2
