"""How a row of data scatters around its prediction. All is written for one particle."""

import abc
import contextlib
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jenkf.data import Observations
from jenkf.models.base import Time, Values, user_function
from jenkf.numerics.weights import Scalar
from jenkf.problem.densities import is_covariance

Channels = Float[Array, " channels"]
NoiseFunction = Callable[[Time, Values], Any]


class Row(NamedTuple):
    """One observation. NaN in `values` is missing."""

    t: Time
    values: Channels
    sd: Channels | None


class Comparison(NamedTuple):
    """A row against a prediction.

    Attributes:
        log_likelihood: Exact; `-inf` if the noise's parameters are invalid, or rule the row out.
            NaN means that the run failed.
        deviation: Predictive mean minus data, with correlations between channels taken out, and 0
            where there is nothing to compare. It only steers the Kalman kernels.
        variance: The predictive variance of `deviation`.
    """

    log_likelihood: Scalar
    deviation: Channels
    variance: Channels


class AbstractNoise(eqx.Module):
    """The distribution of a row given its prediction."""

    is_gaussian: ClassVar[bool] = True
    """Whether `deviation` is Gaussian with that `variance`, so that they tell all."""

    @property
    @abc.abstractmethod
    def is_constant(self) -> bool:
        """Whether the variance is certain to be the same for all particles."""

    @property
    def uses_data_sd(self) -> bool:
        """Whether the noise level comes with the data."""
        return False

    @abc.abstractmethod
    def compare(self, row: Row, prediction: Array, p: Values) -> Comparison:
        """Score a row. Raises `ValueError` while tracing if shapes do not match."""

    @abc.abstractmethod
    def draw(self, key: PRNGKeyArray, row: Row, prediction: Array, p: Values) -> Channels:
        """Simulate a row. The row's `values` are not read."""

    def check(self, data: Observations) -> None:
        """Refuse data that this noise cannot have produced."""
        if self.uses_data_sd and data.sd is None and len(data):
            raise ValueError(
                "The noise has no `sd`, and neither have the data. Give it to the noise, or pass "
                "`sd=` to `Observations` or `read_table`."
            )


class Gaussian(AbstractNoise):
    """Additive Gaussian noise. With no argument, the data's own `sd` is used.

    Args:
        sd: The standard deviation: a scalar, one per channel, or a function `sd(t, p)`.
        cov: Instead, a covariance between channels: a matrix or a function `cov(t, p)`.
            Where either function gives what is not positive (definite), the likelihood is zero.

    Example:
        >>> unknown_level = jenkf.Gaussian(lambda t, p: p["sigma"])
    """

    sd: Float[ArrayLike, "..."] | None
    cov: Float[ArrayLike, "channels channels"] | None
    sd_function: NoiseFunction | None = eqx.field(static=True)
    cov_function: NoiseFunction | None = eqx.field(static=True)

    def __init__(self, sd: Any = None, *, cov: Any = None) -> None:
        if sd is not None and cov is not None:
            raise ValueError("Give `sd` or `cov`, not both.")
        self.sd_function = user_function(sd, "sd", "(t, p)") if callable(sd) else None
        self.cov_function = user_function(cov, "cov", "(t, p)") if callable(cov) else None
        self.sd = None if sd is None or callable(sd) else _checked_sd(sd)
        self.cov = None if cov is None or callable(cov) else _checked_cov(cov)

    @property
    def is_constant(self) -> bool:
        return self.sd_function is None and self.cov_function is None

    @property
    def uses_data_sd(self) -> bool:
        return self.is_constant and self.sd is None and self.cov is None

    def compare(self, row: Row, prediction: Array, p: Values) -> Comparison:
        seen = ~jnp.isnan(row.values)
        deviation = jnp.where(seen, _as_row(prediction, len(seen)) - row.values, 0.0)
        cov = self._cov(row, p, len(seen))
        if cov is None:
            sd = jnp.where(seen, self._sd(row, p, len(seen)), 1.0)
            scaled, invalid = deviation * (1 / sd), jnp.any(sd <= 0)
        else:
            cov = jnp.where(seen[:, None] & seen[None, :], cov, jnp.eye(len(seen)))
            factor = jnp.linalg.cholesky(cov)
            sd, scaled = jnp.diagonal(factor), solve_triangular(factor, deviation, lower=True)
            invalid = ~is_covariance(cov, factor) & ~jnp.isnan(cov).any()
        normaliser = jnp.sum(jnp.log(sd) + seen * (0.5 * math.log(2 * math.pi)))
        # 0 * deviation makes an infinite prediction NaN, the mark of a failed run.
        log_likelihood = -0.5 * jnp.sum(scaled**2 + 0 * deviation) - normaliser
        if not self.is_constant:
            invalid &= jnp.isfinite(deviation).all()
            log_likelihood = jnp.where(invalid, -jnp.inf, log_likelihood)
        return Comparison(log_likelihood, deviation if cov is None else sd * scaled, sd**2)

    def draw(self, key: PRNGKeyArray, row: Row, prediction: Array, p: Values) -> Channels:
        mean = _as_row(prediction, prediction.size)
        noise = jax.random.normal(key, mean.shape, mean.dtype)
        cov = self._cov(row, p, len(mean))
        if cov is None:
            sd = self._sd(row, p, len(mean))
            return mean + jnp.where(sd < 0, jnp.nan, sd) * noise
        factor = jnp.linalg.cholesky(cov)
        return jnp.where(is_covariance(cov, factor), mean + factor @ noise, jnp.nan)

    def _sd(self, row: Row, p: Values, channels: int) -> Array:
        given = self.sd if self.sd_function is None else self.sd_function(row.t, p)
        sd = jnp.asarray(row.sd if given is None else given, dtype=float)
        if sd.shape not in ((), (channels,)):
            raise ValueError(
                f"`sd` has shape {sd.shape}, but a row has {channels} channel(s). Give a scalar or "
                "one per channel. For one per row, pass `sd=` to `Observations`."
            )
        return sd

    def _cov(self, row: Row, p: Values, channels: int) -> Array | None:
        given = self.cov if self.cov_function is None else self.cov_function(row.t, p)
        cov = None if given is None else jnp.asarray(given, dtype=float)
        if cov is not None and cov.shape != (channels, channels):
            raise ValueError(f"`cov` has shape {cov.shape}, but the data need {(channels,) * 2}.")
        return cov


class LogNormal(AbstractNoise):
    """Multiplicative noise: the data's logarithms are Gaussian around the prediction's.

    A prediction of 0 or less has likelihood zero.

    Args:
        sd: The standard deviation of the logarithms: a scalar, one per channel, or `sd(t, p)`.
            With None, the data's own `sd` is used.
    """

    on_logarithms: Gaussian

    def __init__(self, sd: Any = None) -> None:
        self.on_logarithms = Gaussian(sd)

    @property
    def is_constant(self) -> bool:
        return self.on_logarithms.is_constant

    @property
    def uses_data_sd(self) -> bool:
        return self.on_logarithms.uses_data_sd

    def compare(self, row: Row, prediction: Array, p: Values) -> Comparison:
        logs = jnp.log(row.values)
        result = self.on_logarithms.compare(row._replace(values=logs), jnp.log(prediction), p)
        seen = jnp.where(jnp.isnan(logs), 1.0, _as_row(prediction, len(logs)))
        invalid = jnp.any(seen <= 0) & jnp.isfinite(seen).all()
        log_likelihood = jnp.where(invalid, -jnp.inf, result.log_likelihood - jnp.nansum(logs))
        return result._replace(log_likelihood=log_likelihood)

    def draw(self, key: PRNGKeyArray, row: Row, prediction: Array, p: Values) -> Channels:
        return jnp.exp(self.on_logarithms.draw(key, row, jnp.log(prediction), p))

    def check(self, data: Observations) -> None:
        super().check(data)
        refuse_values(data, data.values <= 0, "LogNormal noise needs values above 0")


def refuse_values(data: Observations, bad: np.ndarray, reason: str) -> None:
    """Name the first value marked `bad`, if any."""
    if bad.any():
        where = tuple(np.argwhere(bad)[0])
        raise ValueError(
            f"{reason}, but row {where[0]} of `data` holds {data.values[where]}. "
            "Mark it as missing with NaN, or choose another `noise`."
        )


def _as_row(prediction: Array, channels: int) -> Channels:
    if prediction.ndim > 1 or prediction.size != channels:
        raise ValueError(
            f"The model's prediction has shape {prediction.shape}, but a row of the data has "
            f"{channels} channel(s). Return one number per channel; for an ODE, set `observe`."
        )
    return prediction.reshape(channels)


def _as_floats(name: str, value: Any) -> np.ndarray:
    with contextlib.suppress(ValueError):  # Ragged lists.
        if np.asarray(value).dtype.kind in "iuf":
            return np.array(value, dtype=float)
    raise TypeError(f"`{name}` must hold numbers, or be a function {name}(t, p), not {value!r}.")


def _checked_sd(value: Any) -> np.ndarray:
    sd = _as_floats("sd", value)
    if sd.ndim > 1 or not sd.size or not (np.isfinite(sd) & (sd > 0)).all():
        raise ValueError(f"`sd` must be finite and above 0, a scalar or one per channel, not {sd}.")
    return sd


def _checked_cov(value: Any) -> np.ndarray:
    cov = _as_floats("cov", value)
    if cov.ndim != 2 or cov.shape[0] != cov.shape[1] or not np.isfinite(cov).all():
        raise ValueError(f"`cov` must be a finite square matrix, but has shape {cov.shape}.")
    scale = np.sqrt(np.abs(np.diag(cov)))
    if (np.abs(cov - cov.T) > 1e-6 * np.outer(scale, scale)).any():
        raise ValueError("`cov` must be symmetric and positive definite, but is not symmetric.")
    try:
        np.linalg.cholesky(cov)
    except np.linalg.LinAlgError:
        raise ValueError("`cov` must be positive definite. Check its correlations.") from None
    return cov
