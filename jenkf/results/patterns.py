"""Testing residuals for a pattern or an excess, with few false alarms however many the series.

Under a sound model, the residuals at a posterior draw are independent and standard normal, just as
they are at the truth: nothing need be taken off for the parameters that were fitted. So each test
is exact for one draw. It is made for a few, and its median chance counts.

- Trend: the share of a channel's squares that lies in its slowest cosines, all groups together.
- Correlation: von Neumann's ratio of squared steps to squares, between neighbours within a group.
  It is taken for each series, for each channel, and for all together.

Each kind of test has an equal share of the false alarms, which its members divide. Apart from
these patterns, each channel's sum of squares is tested for an excess over the stated noise.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.fft import dct
from scipy.special import betainc, betaincc, chdtrc

Residuals = Float[np.ndarray, "draws rows channels"]
Series = Float[np.ndarray, "draws values"]

FALSE_ALARMS, FALSE_EXCESSES = 0.01, 0.002
_COSINES, _LEAST_PER_COSINE = (3, 6, 12), 2.5
_LEAST_STEPS = 6
# In a long series, less than this is certain but does no harm.
_LEAST_CORRELATION, _LEAST_TREND, _LEAST_EXCESS = 0.1, 0.02, 1.2
# Residuals with a smaller mean square than this are well within the noise, whatever their shape.
_LEAST_SQUARE = 0.25
# In standard deviations. One outlier is no pattern, and would hide one.
_CLIP = 3.0


class Pattern(NamedTuple):
    """What one test found.

    Attributes:
        chance: That of finding as much in sound residuals.
        is_trend: Or else it is a correlation.
        size: The share of the squares that the trend explains, or the correlation of neighbours.
        axis: Along which of the columns that order the rows.
        channel: None for all together.
        group: Likewise.
    """

    chance: float
    is_trend: bool
    size: float
    axis: int
    channel: int | None
    group: int | None


def clearest(
    residuals: Residuals,
    group: Int[np.ndarray, " rows"],
    axes: Sequence[Float[np.ndarray, " rows"]],
    independent: bool,
    level: float = FALSE_ALARMS,
) -> Pattern | None:
    """The pattern that is least likely to be chance, if that chance is below `level` in all.

    Args:
        residuals: Standardised, at a few posterior draws. NaN is missing.
        group: Each row's index.
        axes: Columns that order the rows, such as the time.
        independent: Whether the channels of a row are, so that they may be tested together.
        level: The share of sound problems in which one may be found.
    """
    kinds = defaultdict(list)
    for axis, column in enumerate(axes):
        for test in _tests(residuals, group, in_order(column), axis, independent):
            kinds[test.is_trend, test.channel is None, test.group is None].append(test)
    found = [
        test._replace(chance=test.chance * len(kinds) * len(tests))
        for tests in kinds.values()
        for test in tests
        if test.size > (_LEAST_TREND if test.is_trend else _LEAST_CORRELATION)
    ]
    best = min(found, key=lambda test: test.chance, default=None)
    return best if best is not None and best.chance < level else None


class Excess(NamedTuple):
    """A channel's root mean square, which is 1 under the stated noise, and the chance of that."""

    chance: float
    size: float
    channel: int


def clearest_excess(residuals: Residuals, level: float = FALSE_EXCESSES) -> Excess | None:
    """As `clearest`, for a channel whose residuals are too large throughout."""
    found = []
    for channel, column in enumerate(np.moveaxis(residuals, 2, 0)):
        values = column[:, np.isfinite(column).all(axis=0)]
        if (count := values.shape[1]) > _LEAST_STEPS:
            squares = float(np.median(np.sum(_clipped(values) ** 2, axis=1)))
            chance = float(chdtrc(count, squares)) * residuals.shape[2]
            found.append(Excess(chance, (squares / count) ** 0.5, channel))
    return min((x for x in found if x.chance < level and x.size > _LEAST_EXCESS), default=None)


def in_order(column: Float[np.ndarray, " rows"]) -> Int[np.ndarray, " ordered"]:
    """Ties fall at random, as a table may list replicates by size. NaN is left out."""
    order = np.lexsort((chance_for("ties").random(len(column)), column))
    return order[~np.isnan(column[order])]


def chance_for(purpose: str) -> np.random.Generator:
    """Fixed random numbers. From a small seed, they could be those that simulated the data."""
    return np.random.default_rng(list(purpose.encode()))


class _Sums(NamedTuple):
    """What von Neumann's ratio needs. The last axis is for series, and they add up over it."""

    steps: Float[np.ndarray, "draws series"]
    squares: Float[np.ndarray, "draws series"]
    squares_of_mean: Float[np.ndarray, " series"]
    length: Int[np.ndarray, " series"]

    @classmethod
    def of(cls, values: Series, series: Int[np.ndarray, " values"], count: int) -> "_Sums":
        """From values that come series after series."""
        joined, length = np.diff(series) == 0, np.bincount(series, minlength=count)
        values = values * (length[series] > 1)

        def summed(terms: np.ndarray, index: np.ndarray) -> np.ndarray:
            return np.array([np.bincount(index, row, count) for row in terms])

        return cls(
            summed(np.diff(values) ** 2 * joined, series[1:]),
            summed(values**2, series),
            np.bincount(series, values.mean(axis=0) ** 2, count),
            length * (length > 1),
        )

    def test(self, series: slice = slice(None)) -> tuple[float, float] | None:
        """The chance and the correlation, by a Beta distribution with the ratio's exact moments."""
        length = self.length[series][self.length[series] > 0]
        values, steps = float(length.sum()), float(np.sum(length - 1))
        if steps < _LEAST_STEPS or self.squares_of_mean[series].sum() < _LEAST_SQUARE * values:
            return None
        # The ratio is one of quadratic forms. The upper matrix is the Laplacian of some paths.
        trace, trace_of_square = 2 * steps, np.sum(6.0 * length - 8)
        largest = 2 + 2 * np.cos(np.pi / length.max())
        mean = trace / values / largest
        variance = 2 * (trace_of_square - trace**2 / values) / (values * (values + 2) * largest**2)
        weight = mean * (1 - mean) / variance - 1
        ratio = np.median(self.steps[:, series].sum(axis=1) / self.squares[:, series].sum(axis=1))
        chance = betainc(weight * mean, weight * (1 - mean), min(ratio / largest, 1.0))
        return float(chance), float(1 - ratio / largest / mean)


def _tests(
    residuals: Residuals, group: np.ndarray, order: np.ndarray, axis: int, independent: bool
) -> Iterator[Pattern]:
    count, channels = int(group.max()) + 1, []

    def correlation(found: tuple[float, float] | None, *where: int | None) -> list[Pattern]:
        return [Pattern(found[0], False, found[1], axis, *where)] if found else []  # type: ignore[arg-type]

    for channel, column in enumerate(np.moveaxis(residuals, 2, 0)):
        rows = order[np.isfinite(column[:, order]).all(axis=0)]
        if len(rows) < 2:
            continue
        values = _clipped(column[:, rows])
        if np.mean(values.mean(axis=0) ** 2) < _LEAST_SQUARE:
            continue
        for chance, share in _trends(values):
            yield Pattern(chance, True, share, axis, channel, None)
        by_group = np.argsort(group[rows], kind="stable")
        sums = _Sums.of(values[:, by_group], group[rows][by_group], count)
        yield from correlation(sums.test(), channel, None)
        if np.count_nonzero(sums.length) > 1:
            for own in np.flatnonzero(sums.length > _LEAST_STEPS).tolist():
                yield from correlation(sums.test(slice(own, own + 1)), channel, own)
        scale = np.mean(values**2)  # A channel whose noise is understated must not drown the rest.
        channels.append(_Sums(*(x / scale for x in sums[:3]), sums.length))  # type: ignore[call-arg]
    if independent and len(channels) > 1:
        together = _Sums(*(np.concatenate(x, axis=-1) for x in zip(*channels, strict=True)))
        yield from correlation(together.test(), None, None)


def _clipped(values: Series) -> Series:
    most = _CLIP * max(1.0, 1.48 * float(np.median(np.abs(values))))
    return np.clip(values, -most, most)


def _trends(values: Series) -> Iterator[tuple[float, float]]:
    """The chance and the share of the squares, for a few numbers of cosines."""
    size, power = values.shape[1], np.cumsum(dct(values, norm="ortho") ** 2, axis=1)
    for count in _COSINES:
        if size >= _LEAST_PER_COSINE * count:
            share = float(np.median(power[:, count - 1] / power[:, -1]))
            yield float(betaincc(count / 2, (size - count) / 2, share)), share
