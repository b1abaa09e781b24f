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
from jenkf.problem.noise import AbstractNoise, Channels, Comparison, Row, refuse_values


class Likelihood(AbstractNoise):
    """Any distribution for a row: counts, heavy tails, noise that grows with the signal.

    The Kalman kernels steer by the distribution's mean and variance, or by its location and
    scale where it has no moments. The weights use its exact density.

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
        while isinstance(distribution, dist.Independent):
            distribution = distribution.base_dist
        return distribution

    def compare(self, row: Row, prediction: Array, p: Values) -> Comparison:
        distribution = self.distribution(row.t, prediction, p)
        shape = distribution.shape()
        if len(shape) > 1 or math.prod(shape) != len(row.values):
            raise ValueError(
                f"The distribution that `Likelihood` makes of the prediction has shape {shape}, "
                f"but a row of the data has {len(row.values)} channel(s)."
            )
        seen = ~jnp.isnan(row.values)
        stand_in = distribution.support.feasible_like(jnp.zeros(shape))
        log_prob = distribution.log_prob(
            jnp.where(seen.reshape(shape), row.values.reshape(shape), stand_in)
        )
        log_likelihood = jnp.sum(jnp.where(seen[: log_prob.size], log_prob.ravel(), 0.0))
        # A broken prediction is a failure even if the distribution would swallow it.
        matters = seen if prediction.size == len(seen) else jnp.any(seen)
        broken = jnp.any(matters & ~jnp.isfinite(prediction.ravel()))

        mean = _moment(distribution, "mean", "loc", 1)
        variance = _moment(distribution, "variance", "scale", 2)
        usable = seen & jnp.isfinite(mean) & jnp.isfinite(variance) & (variance > 0)
        return Comparison(
            jnp.where(broken, jnp.nan, log_likelihood),
            jnp.where(usable, mean - row.values, 0.0),
            jnp.where(usable, variance, 1.0),
        )

    def draw(self, key: PRNGKeyArray, row: Row, prediction: Array, p: Values) -> Channels:
        draw = self.distribution(row.t, prediction, p).sample(key).astype(float).ravel()
        return jnp.where(jnp.all(jnp.isfinite(prediction)), draw, jnp.nan)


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
    bounds = jax.tree.leaves(support)
    if not distribution.event_shape and not any(isinstance(x, jax.core.Tracer) for x in bounds):
        with jax.ensure_compile_time_eval():
            outside = ~missing & ~np.asarray(support(values))
        refuse_values(data, outside.reshape(data.values.shape), f"{kind} needs values in {support}")


def _moment(distribution: dist.Distribution, name: str, fallback: str, power: int) -> Channels:
    shape = distribution.shape()
    value = jnp.asarray(getattr(distribution, fallback, jnp.nan)) ** power
    with contextlib.suppress(NotImplementedError):
        exact = getattr(distribution, name)
        value = jnp.where(jnp.isfinite(exact), exact, value)
    return jnp.broadcast_to(value, shape).ravel()
