"""The corner plot."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from scipy.ndimage import convolve

from jenkf.arguments import check_flag
from jenkf.numerics.statistics import quantiles
from jenkf.plot import canvas, priors
from jenkf.plot.scales import Scale, number
from jenkf.plot.selection import choose_parameters, true_values
from jenkf.results.result import Result

_GRID = 64


def corner(
    result: Result,
    *,
    truth: Mapping[str, Any] | None = None,
    parameters: str | Sequence[str] | None = None,
    prior: bool = True,
) -> Figure:
    """Each parameter's weighted histogram, and each pair's 50 % and 90 % regions.

    The axes follow the posterior, however narrow. One with a long tail is stretched:
    logarithmic if it is positive and spans decades, else only far from the median.

    Args:
        result: What to draw.
        truth: Values to mark, for any of the parameters. `PerGroup` ones are (groups, ...).
        parameters: Names such as "rate", "beta[2]" or "rate[A1]". By default the first 12
            scalars; for a population, the shared ones, unless there are only 8 in all.
        prior: Whether to draw the prior's shape, scaled to the height of the panel.
    """
    canvas.check_result(result)
    chosen, note = choose_parameters(result, parameters)
    marks, count = true_values(result, truth)[chosen], len(chosen)
    drawn = priors.draws(result, chosen) if check_flag("prior", prior) else None
    alive = result.weights > 0
    values = result._fit.columns.reshape(len(alive), -1)[alive][:, chosen]
    weights, labels = result.weights[alive], result._fit.labels
    names = [labels[row] for row in chosen]
    scales = [
        _scale(values[:, i], weights, marks[i], None if drawn is None else drawn[:, i])
        for i in range(count)
    ]

    side = max(5.2, 1.25 * count + 1, min(2.0 * count + 0.8, 8))
    figure = canvas.new_figure(side, side + 0.4 if count > 1 else 3.8)
    grid = figure.add_gridspec(count, count)
    for i, j in np.argwhere(np.tri(count)).tolist():
        ax = figure.add_subplot(grid[i, j])
        canvas.tidy(ax)
        scales[j].apply(ax, "x", 6 if count == 1 else 4)
        if i == j:
            _histogram(ax, values[:, i], weights, scales[i])
            title = _title(names[i], values[:, i], weights, count)
            if drawn is not None:
                _prior(ax, result, chosen[i], scales[i], drawn[:, i])
                title += f"\nprior {_interval(*np.quantile(drawn[:, i], [0.05, 0.95]))}"
            # Below the first row there is an empty cell overhead, so the title needs no room.
            ax.annotate(
                title, (0.5, 1), (0, 4), xycoords="axes fraction", textcoords="offset points",
                ha="center", va="bottom", fontsize=7.5 if count > 4 else 9, in_layout=i == 0,
                **canvas.LITERAL,
            )  # fmt: skip
        else:
            scales[i].apply(ax, "y", 4)
            _regions(ax, values[:, [j, i]], weights, (scales[j], scales[i]), result.ess)
            if np.isfinite(marks[i]):
                ax.axhline(marks[i], **canvas.TRUTH)
        if np.isfinite(marks[j]):
            ax.axvline(marks[j], **canvas.TRUTH)
        ax.tick_params(labelbottom=i == count - 1, labelleft=j == 0 and i > 0)
        if i == count - 1:
            ax.set_xlabel(scales[j].label(names[j]), **canvas.LITERAL)
            ax.tick_params(axis="x", labelrotation=45 if count > 1 else 0)
        if j == 0 and i > 0:
            ax.set_ylabel(scales[i].label(names[i]), **canvas.LITERAL)
    figure.align_labels()

    caption = "Titles give the median and 90 % intervals."
    if count == 1:
        return canvas.finish(figure, caption, note)
    entries = canvas.legend_entries(figure)
    entries |= {"50 % region": Patch(color=canvas.DARK), "90 % region": Patch(color=canvas.LIGHT)}
    size = 12 if count > 6 else 9
    figure.legend(entries.values(), entries.keys(), loc="upper right", frameon=False, fontsize=size)
    figure.supxlabel(f"{caption}\n{note or ''}".strip(), fontsize=size - 1, color=canvas.INK)
    return figure


def _scale(x: np.ndarray, weights: np.ndarray, mark: float, drawn: np.ndarray | None) -> Scale:
    low, q25, median, q75, high = quantiles(x, weights, [0.002, 0.25, 0.5, 0.75, 0.998])
    ends = [low, high, mark]
    if drawn is not None:
        wider = [*ends, *np.quantile(drawn, [0.02, 0.98])]
        if np.nanmax(wider) - np.nanmin(wider) < 2 * (high - low):
            ends = wider
    low, high = np.nanmin(ends), np.nanmax(ends)
    scale = Scale.covering(low, high, median, (q75 - q25) / 2, limit=40)
    if scale.width is not None and 0 < 100 * low < high:
        return Scale.covering(low, high, 0.0, low / 10, limit=40)  # In effect, logarithmic.
    return scale


def _histogram(ax: Axes, x: np.ndarray, weights: np.ndarray, scale: Scale) -> None:
    edges = scale.grid(int(np.clip(np.sum(weights**2) ** -0.5, 16, 60)) + 1)
    heights = np.histogram(x, edges, weights=weights)[0]
    ax.stairs(heights / heights.max(), edges, fill=True, color=canvas.MEDIUM, label="posterior")
    ax.stairs(heights / heights.max(), edges, color=canvas.DARK, linewidth=0.8)
    ax.set(ylim=(0, 1.05), yticks=[])
    ax.spines["left"].set_visible(False)


def _prior(ax: Axes, result: Result, row: int, scale: Scale, drawn: np.ndarray) -> None:
    grid = scale.grid(200)
    # Like the histogram, it shows probability per distance on the page.
    heights = priors.density(result, row, grid, drawn) * np.gradient(grid)
    heights = 0.9 * heights / (heights.max() or 1)
    ax.plot(grid, heights, "--", color=canvas.INK, linewidth=0.9, label="prior (rescaled)")


def _regions(
    ax: Axes, pair: np.ndarray, weights: np.ndarray, scales: tuple[Scale, Scale], ess: float
) -> None:
    on_page = np.stack([scale.forward(x) for scale, x in zip(scales, pair.T, strict=True)], axis=1)
    ends = np.array([scale.forward(np.array([scale.low, scale.high])) for scale in scales])
    cells = (on_page - ends[:, 0]) / (ends[:, 1] - ends[:, 0]) * _GRID
    density = _smoothed(cells, weights, ess)
    if not density.any():
        return
    ordered = np.sort(density, axis=None)[::-1]
    outer, inner = ordered[
        np.searchsorted(np.cumsum(ordered), np.array([0.9, 0.5]) * density.sum())
    ]
    x, y = (scale.grid(2 * _GRID + 1)[1::2] for scale in scales)
    levels = [0.999 * outer, inner, 2 * density.max()]
    ax.contourf(x, y, density.T, levels, colors=[canvas.LIGHT, canvas.DARK])
    ax.contour(x, y, density.T, levels[:1], colors=canvas.MEDIUM, linewidths=0.7)


def _smoothed(cells: np.ndarray, weights: np.ndarray, ess: float) -> np.ndarray:
    """A kernel density on the grid. The kernel has the sample's shape, so a ridge stays thin."""
    mean = weights @ cells
    spread = (cells - mean).T * weights @ (cells - mean)
    # Scott's variance, and a shrinkage that gives back the spread that smoothing adds.
    share = min(ess ** (-1 / 3), 0.2)
    cells = mean + np.sqrt(1 - share) * (cells - mean)
    counts = np.histogramdd(cells, _GRID, [(0, _GRID)] * 2, weights=weights)[0]
    offsets = np.mgrid[-12:13, -12:13]
    inverse = np.linalg.inv(share * spread + 0.3 * np.eye(2))
    kernel = np.exp(-0.5 * np.einsum("iab,ij,jab->ab", offsets, inverse, offsets))
    return convolve(counts, kernel, mode="constant")


def _title(name: str, x: np.ndarray, weights: np.ndarray, count: int) -> str:
    low, median, high = quantiles(x, weights, [0.05, 0.5, 0.95])
    name = canvas.wrapped(name, 50 if count == 1 else 18)
    middle = number(median, min(median - low, high - median) or abs(median) * 1e-3)
    joint = "\n" if count > 1 and len(name + middle) > 17 else " "
    return f"{name}{joint}= {middle}\n{_interval(low, high)}"


def _interval(low: float, high: float) -> str:
    return " to ".join(
        number(end, min(high - low, abs(end)) or abs(end) * 1e-3) for end in (low, high)
    )
