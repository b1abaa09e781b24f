"""An axis on which a narrow peak and a long tail are both legible."""

import math
from typing import Literal, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, Locator, MaxNLocator

from jenkf.plot.canvas import wrapped


class Scale(NamedTuple):
    """From `low` to `high`: linear within `width` of `centre`, and logarithmic beyond.

    Without a width it is linear throughout.
    """

    low: float
    high: float
    centre: float = 0.0
    width: float | None = None

    @classmethod
    def covering(
        cls, low: float, high: float, centre: float, width: float, limit: float
    ) -> "Scale":
        """A padded scale, which is stretched only if the range exceeds `limit` widths."""
        if not high > low:
            spare = abs(low) * 1e-3 or 1.0
            return cls(low - spare, high + spare)
        scale = cls(low, high, centre, width if high - low > limit * width > 0 else None)
        ends = scale.forward(np.array([low, high]))
        low, high = scale.inverse(ends + np.array([-0.06, 0.06]) * np.ptp(ends))
        return scale._replace(low=low, high=high)

    def forward(self, x: np.ndarray) -> np.ndarray:
        """Distance on the page, from values."""
        return x if self.width is None else np.arcsinh((x - self.centre) / self.width)

    def inverse(self, u: np.ndarray) -> np.ndarray:
        """Values, from distance on the page."""
        return u if self.width is None else self.centre + self.width * np.sinh(u.clip(-600, 600))

    def grid(self, size: int) -> np.ndarray:
        """Values that are evenly spaced on the page."""
        start, stop = self.forward(np.array([self.low, self.high]))
        return self.inverse(np.linspace(start, stop, size))

    def label(self, name: str) -> str:
        """The axis's label, which owns up to a stretch."""
        return wrapped(name) + "\n(stretched axis)" * (self.width is not None)

    def apply(self, ax: Axes, side: Literal["x", "y"], ticks: int) -> None:
        """Set an axis's scale, limits and about this many ticks, each labelled in full."""
        axis = getattr(ax, f"{side}axis")
        if self.width is None:
            axis.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 5, 10]))
        else:
            getattr(ax, f"set_{side}scale")("function", functions=(self.forward, self.inverse))
            axis.set_major_locator(_StretchedTicks(self, ticks))
        axis.set_major_formatter(FuncFormatter(lambda x, _: number(x)))
        getattr(ax, f"set_{side}lim")(self.low, self.high)


class _StretchedTicks(Locator):
    """The roundest number near each of some evenly spaced points on the page."""

    def __init__(self, scale: Scale, count: int) -> None:
        self.scale, self.count = scale, count

    def __call__(self) -> list[float]:
        assert self.axis is not None
        low, high = sorted(self.axis.get_view_interval())
        edges = self.scale._replace(low=low, high=high).grid(4 * self.count + 1)
        return [_roundest(a, b) for a, b in zip(edges[1::4], edges[3::4], strict=True)]


def _roundest(low: float, high: float) -> float:
    if low <= 0 <= high:
        return 0.0
    largest = math.ceil(math.log10(max(abs(low), abs(high))))
    for exponent in range(largest, largest - 16, -1):
        for step in (10.0**exponent, 10.0**exponent / 2):
            if low <= (candidate := round((low + high) / 2 / step) * step) <= high:
                return candidate
    return low


def number(x: float, resolution: float | None = None) -> str:
    """Short text for `x`, to two significant digits of `resolution` if there is one."""
    if resolution:
        x = round(float(x), 1 - math.floor(math.log10(resolution)))
    text = f"{x + 0.0:.12g}"
    if x and not 1e-3 <= abs(x) < 1e6:
        text = np.format_float_scientific(float(text), trim="-", exp_digits=1).replace("+", "")
    return text.replace("-", "\N{MINUS SIGN}")
