"""Noise given as any NumPyro distribution."""

import contextlib
import math
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, PRNGKeyArray

from jenkf.data import Observations
from jenkf.models.base import Time, Values, user_function
from jenkf.problem import densities
from jenkf.problem.moments import moments
from jenkf.problem.noise import AbstractNoise, Channels, Comparison, Row, refuse_values


class Likelihood(AbstractNoise):
    """Any distribution for a row: counts, heavy tails, noise that grows with the signal.

    The Kalman kernels steer by the distribution's mean and variance, or by its location and
    scale where it has no moments. The weights use its exact density. That is zero where a value
    lies outside the support, or a parameter is invalid, such as a negative rate.

    Args:
        fn: `fn(t, prediction, p)` gives a NumPyro distribution with one value per channel.

    Example:
        >>> counts = jenkf.Likelihood(lambda t, prediction, p: dist.Poisson(prediction))
    """

    fn: Callable[[Time, Array, Values], dist.Distribution] = eqx.field(static=True)
    is_gaussian: ClassVar[bool] = False

    def __init__(self, fn: Callable[[Time, Array, Values], dist.Distribution]) -> None:
        self.fn = user_function(fn, "fn", "(t, prediction, p)")

    @property
    def is_constant(self) -> bool:
        return False

    def distribution(self, t: Time, prediction: Array, p: Values) -> dist.Distribution:
        """The row's distribution, with independent channels laid bare."""
        distribution = self.fn(t, prediction, p)
        if not isinstance(distribution, dist.Distribution):
            raise TypeError(
                "The `fn` of `Likelihood` must return a NumPyro distribution, not "
                f"{type(distribution).__name__}."
            )
        if isinstance(distribution, dist.IntervalCensoredDistribution):
            raise ValueError(
                "IntervalCensoredDistribution cannot be noise: it scores a pair of limits, but a "
                "row holds one value per channel. Use LeftCensoredDistribution or "
                "RightCensoredDistribution."
            )
        while isinstance(distribution, dist.Independent):
            distribution = distribution.base_dist
        return distribution

    def compare(self, row: Row, prediction: Array, p: Values) -> Comparison:
        distribution = self.distribution(row.t, prediction, p)
        shape = distribution.shape()
        if len(shape) > 1 or math.prod(shape) != len(row.values):
            raise ValueError(
                f"The {type(distribution).__name__} that `Likelihood` makes of the prediction has "
                f"shape {shape}, but a row of the data is a vector of {len(row.values)} channel(s)."
            )
        seen = ~jnp.isnan(row.values)
        mean, variance = (moment.ravel() for moment in moments(distribution))
        values = jnp.where(seen, row.values, _stand_in(distribution).ravel()).reshape(shape)
        try:
            log_prob = densities.log_prob(distribution, values)
        except NotImplementedError as error:
            raise ValueError(
                f"NumPyro has no density for the {type(distribution).__name__} that `Likelihood` "
                "makes. Its transforms must be one-to-one, and what is censored needs a `cdf`."
            ) from error
        # Outside the support, a NaN parameter must still show as a failure.
        log_prob = jnp.where(densities.has_nan(distribution), jnp.nan, log_prob)
        log_prob = jnp.where(densities.is_valid(distribution), log_prob, -jnp.inf)
        log_likelihood = jnp.sum(jnp.where(seen[: log_prob.size], log_prob.ravel(), 0.0))
        # A broken prediction is a failure even if the distribution would swallow it.
        matters = seen if prediction.size == len(seen) else jnp.any(seen)
        broken = jnp.any(matters & ~jnp.isfinite(prediction.ravel()))

        variance = jnp.abs(variance)  # A negative rate still tells which way to go.
        usable = seen & jnp.isfinite(mean) & jnp.isfinite(variance) & (variance > 0)
        return Comparison(
            jnp.where(broken, jnp.nan, log_likelihood),
            jnp.where(usable, mean - row.values, 0.0),
            jnp.where(usable, variance, 1.0),
        )

    def draw(self, key: PRNGKeyArray, row: Row, prediction: Array, p: Values) -> Channels:
        distribution = self.distribution(row.t, prediction, p)
        try:
            draw = distribution.sample(key).astype(float).ravel()
        except (NotImplementedError, ImportError) as error:
            raise ValueError(
                f"NumPyro cannot draw from the noise's {type(distribution).__name__} "
                f"({str(error) or 'it has no `sample`'}). Predict with `noise=False`."
            ) from error
        sound = jnp.all(jnp.isfinite(prediction)) & densities.is_valid(distribution).ravel()
        return jnp.where(sound, draw, jnp.nan)


def check_support(distribution: dist.Distribution, data: Observations) -> None:
    """Refuse data that a row's distribution, even one being traced, rules out for certain."""
    values = data.values.reshape(len(data), data.num_channels)
    missing = np.isnan(values)
    partly = missing.any(axis=1) & ~missing.all(axis=1)
    if distribution.event_shape and partly.any():
        raise ValueError(
            f"Row {np.argmax(partly)} of `data` lacks some channels, which a joint "
            f"{type(distribution).__name__} cannot leave out. Use `Gaussian(cov=...)`, a "
            "distribution per channel, or mark the whole row as missing."
        )
    support, kind = distribution.support, type(distribution).__name__
    misstating = (
        dist.MaskedDistribution, dist.MixtureGeneral, *densities.CENSORED, dist.HurdleLogits,
    )  # fmt: skip
    if support is None or any(
        isinstance(d, misstating) or type(d) is dist.HurdleProbs
        for d in densities.sources(distribution)
    ):
        return
    if not any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(support)):
        with jax.ensure_compile_time_eval():
            inside = np.asarray(support(values)).reshape(len(values), -1)
        outside, reason = ~inside, f"{kind} needs values in {support}"
    elif support.is_discrete:
        outside, reason = values % 1 != 0, f"{kind} needs whole numbers"
    else:
        return
    refuse_values(data, (outside & ~missing).reshape(data.values.shape), reason)


def _stand_in(distribution: dist.Distribution) -> Array:
    """A value for a missing channel. Its density is not used, but its gradient must be finite."""
    zeros = jnp.zeros(distribution.shape())
    with contextlib.suppress(NotImplementedError, AttributeError), np.errstate(invalid="ignore"):
        return jnp.nan_to_num(distribution.support.feasible_like(zeros), posinf=1.0, neginf=-1.0)
    return zeros
