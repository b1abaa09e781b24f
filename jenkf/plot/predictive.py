"""The data, with what the posterior predicts for them."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jenkf.arguments import key_words
from jenkf.data import Observations
from jenkf.plot import canvas
from jenkf.plot.selection import choose
from jenkf.problem import Likelihood
from jenkf.results import prediction
from jenkf.results.result import Result
from jenkf.results.scenario import scenario

_POINTS = 256
_MOST_CELLS = 2**24


def fit(
    result: Result,
    *,
    times: Any = None,
    channels: str | int | Sequence[str | int] | None = None,
    key: Any = 0,
    num_draws: int | None = None,
    sd: Any = None,
) -> Figure:
    """Each channel's data, with 90 % bands for the model's value and for a new measurement.

    With several covariates, the x axis counts rows and the bands are bars.

    Args:
        result: What to draw.
        times: Where to predict, in the future too. By default a fine grid over the data's span;
            but only the data's own times for a `BlackBox`, or a `Function` of whole numbers.
        channels: Names or positions. By default the first 12.
        key: For the draws and their noise.
        num_draws: By default 1,000; 200 for a `BlackBox`; fewer for very large data.
        sd: The noise level at `times`, if the noise takes it from the data. Without it, such a
            forecast has no band for measurements.
    """
    canvas.check_result(result)
    data = result.data
    if times is None and not len(data):
        figure, axes = canvas.panels(1, most_rows=1)
        axes[0].set(xticks=[], yticks=[])
        return canvas.finish(
            figure, "No rows yet. Give times=[...] to see what the prior predicts."
        )
    if times is not None:
        times = data.to_times(times)
        if times.ndim > 1 and len(data):
            raise ValueError("`times` cannot be drawn with several covariates. Use `predict`.")
    if len(data):
        choose(_names(data, data.num_channels), channels, "channels")  # Before the model is run.
    bands = predictive_bands(result, times, key, num_draws, sd)
    names = _names(data, bands[0][1].shape[2])
    chosen, note = choose(names, channels, "channels")
    figure, axes = canvas.panels(len(chosen), most_rows=3, height=2.2)
    draw_fit(axes, data, chosen, bands)
    return canvas.finish(figure, note)


Band = tuple[np.ndarray, np.ndarray, str]
"""Times; the lower end, median and upper end, as (3, times, channels); and a label."""


def predictive_bands(
    result: Result, times: np.ndarray | None, key: Any, num_draws: int | None, sd: Any
) -> list[Band]:
    """The bands to draw, from the widest to the narrowest."""
    data, noise = result.data, result.problem.noise
    at = _grid(result) if times is None else times
    if num_draws is None:
        most = 1000 if result.problem.model.runs_in_jax else 200
        num_draws = int(np.clip(_MOST_CELLS // max(1, len(at) * data.num_channels), 40, most))

    def band(draws: np.ndarray, at: np.ndarray, percent: int, what: str) -> Band:
        levels = [0.5 - percent / 200, 0.5, 0.5 + percent / 200]
        with warnings.catch_warnings():
            # `predict` has already warned of times at which every run fails.
            warnings.filterwarnings("ignore", "All-NaN slice")
            quantile = np.nanquantile if np.isnan(draws).any() else np.quantile
            return at, quantile(draws, levels, axis=0), f"{what}, {percent} %"

    def predict(at: np.ndarray, **options: Any) -> np.ndarray:
        return result.predict(at, key=key, num_draws=num_draws, **options)

    if isinstance(noise, Likelihood):
        # The model's value may be a rate or a logit, which is not on the scale of the data.
        draws = predict(at, sd=sd)
        return [band(draws, at, percent, "measurement") for percent in (90, 50)]
    values = predict(at, noise=False)
    model = band(values, at, 90, "model")
    if noise.uses_data_sd and sd is None:
        if times is not None:
            return [model]
        at, noisy = data.times, predict(data.times)
    elif sd is None and len(at) <= _POINTS:
        asked, drawn = (
            scenario(result._fit, at, None, False, None),
            result.draws(num_draws, key=key),
        )
        noisy = prediction.predict(result._fit, drawn, asked, key_words(key), True, smooth=True)
    else:
        noisy = predict(at, sd=sd)
    return [band(noisy, at, 90, "measurement"), model]


def draw_fit(
    axes: Sequence[Axes], data: Observations, chosen: list[int], bands: list[Band]
) -> None:
    """Draw the chosen channels, one on each of `axes`."""
    names, timed = _names(data, bands[0][1].shape[2]), bands[0][0].ndim == 1

    def place(times: np.ndarray) -> np.ndarray:
        return canvas.positions(data, times) if timed else np.arange(1, len(times) + 1)

    for ax, channel in zip(axes, chosen, strict=True):
        colours = (canvas.LIGHT, canvas.MEDIUM)[-len(bands) :]
        for (times, levels, label), colour in zip(bands, colours, strict=True):
            order = np.argsort(place(times), kind="stable")
            x, (low, median, high) = place(times)[order], levels[:, order, channel]
            joined = timed and x[0] != x[-1]
            if joined:
                ax.fill_between(x, low, high, color=colour, linewidth=0, label=label)
            else:
                width = np.clip(250 / len(x), 0.5, 7)
                ax.vlines(x, low, high, color=colour, linewidth=width, label=label)
        ax.plot(x, median, "-" if joined else "_", color=canvas.DARK, linewidth=1.2, label="median")
        if len(data):
            values = data.values.reshape(len(data), -1)[:, channel]
            errors = None if data.sd is None else data.sd.reshape(len(data), -1)[:, channel]
            ax.errorbar(
                place(data.times), values, errors,
                fmt="o", color=canvas.INK, elinewidth=0.6, zorder=3,
                markersize=2.8 if len(data) <= 300 else 1, rasterized=len(data) > 5000,
                label="data" if errors is None else "data ± sd",
            )  # fmt: skip
        ax.ticklabel_format(axis="y", useOffset=False)
        ax.set_ylabel(canvas.wrapped(names[channel], 26), fontsize=9, **canvas.LITERAL)
    dates = timed and data.origin is not None
    shown = np.r_[bands[0][0], data.times] if dates else []
    if len(set(shown)) == 1:  # Around a single date, matplotlib would show four years.
        axes[0].set_xlim(*place(shown[0] + np.array([-2, 2])))
    canvas.label_x(axes, "time" if timed else "row", dates=dates, whole=not timed)
    axes[0].figure.align_ylabels(axes)


def _grid(result: Result) -> np.ndarray:
    times, model = result.data.times, result.problem.model
    # A function of whole numbers may use them as indices, and a simulator may rely on its times.
    smooth = model.runs_in_jax and (not model.rows_are_independent or np.any(times % 1))
    if times.ndim > 1 or not smooth or np.ptp(times) == 0:
        return times
    grid = np.linspace(times.min(), times.max(), _POINTS)
    return grid if len(times) <= _POINTS // 2 else np.union1d(grid, times)


def _names(data: Observations, count: int) -> Sequence[str]:
    if data.names is not None and len(data.names) == count:
        return data.names
    return ["value"] if count == 1 else [f"channel {i}" for i in range(count)]
