"""A row of the parameter table as a distribution in natural units, cut off at its bounds."""

import math
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import transforms

from jenkf.petab.files import Line
from jenkf.petab.infix import NUMBER

SCALES = {"lin": None, "log": 1.0, "log10": math.log(10)}
"""The natural logarithm of each base."""

_LOCATED = {"normal": dist.Normal, "laplace": dist.Laplace, "cauchy": dist.Cauchy}
_OF_ONE_NUMBER = ("chisquare", "exponential", "rayleigh")
# The family, and the scale that it holds on; None for the parameter's own.
_FORMAT_1 = {
    **{name: (name, "lin") for name in ("uniform", "normal", "laplace")},
    **{f"log{name.title()}": (name, "log") for name in ("normal", "laplace")},
    **{f"parameterScale{name.title()}": (name, None) for name in ("uniform", "normal", "laplace")},
}
_FORMAT_2 = {
    **{name: (name, "lin") for name in ("uniform", *_LOCATED, "gamma", *_OF_ONE_NUMBER)},
    **{f"log-{name}": (name, "log") for name in ("uniform", "normal", "laplace")},
}
_COLUMNS = {
    1: ("objectivePriorType", "objectivePriorParameters"),
    2: ("priorDistribution", "priorParameters"),
}


def prior_of(line: Line, version: int) -> dist.Distribution:
    """That of an estimated parameter."""
    (kind, column), foreign = _COLUMNS[version], _COLUMNS[3 - version][0]
    for other in (foreign, "objectivePrior", "priorType"):
        if line.text(other) and not line.text(kind):
            raise line.error(f"{other} is not of format {version}, which has {kind}")
    if version == 1:
        family, scale = line.option(kind, _FORMAT_1, "parameterScaleUniform")
        own = line.option("parameterScale", SCALES)
        base = own if scale is None else SCALES[scale]
    else:
        family, scale = line.option(kind, _FORMAT_2, "uniform")
        base = SCALES[scale]
    low, high = line.number("lowerBound"), line.number("upperBound")
    if not low < high:
        raise line.error(f"lowerBound {low:g} is not below upperBound {high:g}")

    items, count = line.items(column), 1 if family in _OF_ONE_NUMBER else 2
    if (items or family != "uniform") and (
        len(items) != count or not all(map(NUMBER.fullmatch, items))
    ):
        raise line.error(f"{column} must be {count} number(s), not {line.text(column)!r}")
    numbers = np.array(items, float)
    # Built in single precision, a distribution would keep that rounding.
    with jax.enable_x64(True), np.errstate(all="ignore"):
        if family == "uniform":
            ends = np.exp(base * numbers) if base and version == 1 else numbers
            start, end = ends if items else (low, high)
            found = _uniform(line, start, end, low, high, base)
        elif not np.isfinite(numbers).all() or min(numbers[family in _LOCATED :]) <= 0:
            raise line.error(f"{column} {line.text(column)!r} make no {family} distribution")
        elif high <= 0 and (base or family not in _LOCATED):
            raise line.error("the prior is for positive values, but the bounds allow none")
        else:
            found = _bounded(family, numbers, low, high, base)
        return jax.tree.map(np.asarray, found)


def _uniform(line: Line, start: float, end: float, low: float, high: float, base: Any) -> Any:
    low, high = max(start, low), min(end, high)
    if not low < high:
        raise line.error("the prior leaves nothing between the bounds")
    if math.isinf(high - low) or (base and low <= 0):
        raise line.error(
            f"a prior that is uniform on the {'log' if base else 'linear'} scale from {low:g} to "
            f"{high:g} is improper. Give it narrower bounds, or another prior"
        )
    return (dist.LogUniform if base else dist.Uniform)(np.float64(low), np.float64(high))


def _bounded(family: str, numbers: np.ndarray, low: float, high: float, base: Any) -> Any:
    if family in _LOCATED and not base:
        return _cut(_LOCATED[family](*numbers), low, high, -math.inf)
    low = max(low, 0.0)
    if family in _LOCATED:
        logs = _cut(_LOCATED[family](*(base * numbers)), np.log(low), np.log(high), -math.inf)
        return dist.TransformedDistribution(logs, transforms.ExpTransform())
    first, last = numbers[0], numbers[-1]
    if family == "rayleigh":
        squares = _cut(dist.Gamma(1.0, 0.5 / first**2), low * low, high * high, 0.0)
        return dist.TransformedDistribution(squares, transforms.PowerTransform(0.5))
    shape, scale = {"gamma": (first, last), "chisquare": (first / 2, 2.0)}.get(family, (1.0, first))
    return _cut(dist.Gamma(shape, 1 / scale), low, high, 0.0)


def _cut(whole: Any, low: float, high: float, least: float) -> Any:
    ends = {"low": low if low > least else None, "high": high if high < math.inf else None}
    if ends == {"low": None, "high": None}:
        return whole
    if isinstance(whole, dist.Gamma):
        return dist.TruncatedGamma(whole.concentration, whole.rate, **ends)
    return dist.TruncatedDistribution(whole, **ends)
