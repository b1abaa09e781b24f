"""The figures, from the records of `measure`."""

from itertools import chain

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure

import jenkf
from benchmarks.paper import plan

_WIDTH = 7.2
_STYLE = {
    "font.size": 8,
    "axes.titlesize": 8.5,
    "axes.formatter.useoffset": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "lines.linewidth": 1.3,
    "legend.frameon": False,
}
# Okabe and Ito's colours, each with its own dashes for print in grey.
_LINES = {
    plan.ENKF: {"color": "#D55E00", "linestyle": "-."},
    plan.ALGORITHM_1: {"color": "#0072B2", "linestyle": "-"},
    plan.ALGORITHM_1 + plan.LINEAR: {"color": "#CC79A7", "linestyle": "-."},
    plan.ALGORITHM_2: {"color": "#E69F00", "linestyle": "--"},
    plan.MH: {"color": "#009E73", "linestyle": (0, (5, 1, 1, 1, 1, 1))},
    plan.DEFAULT: {"color": "black", "linestyle": ":"},
}


def _panels(rows, columns, height, **options):
    figure = Figure(figsize=(_WIDTH, height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def _against_rows(axes, values, **style):
    axes.plot(np.arange(1, len(values) + 1), values, **style)
    axes.set_xlim(0, len(values))


def _legend(figure):
    lines = {line.get_label(): line for axes in figure.axes for line in axes.lines}
    figure.legend(lines.values(), lines, loc="outside upper center", ncols=5, handlelength=3)
    return figure


def _by_problem(records, prefix=""):
    names = dict.fromkeys(r["problem"] for r in records if r["problem"].startswith(prefix))
    return {name: [r for r in records if r["problem"] == name] for name in names}


def data(names):
    """Each observed channel, over the noiseless curve."""
    panels = []
    for name in names:
        problem, rows, truth = plan.example(name)
        times = np.linspace(0, rows.times[-1], 501)[1:]
        noiseless = jenkf.Problem(problem.prior, problem.model, jenkf.Gaussian(1e-12))
        curves = jenkf.simulate(noiseless, truth, times, key=0).values.reshape(len(times), -1)
        for channel, curve, values in zip(
            rows.names, curves.T, rows.values.reshape(len(rows), -1).T, strict=True
        ):
            panels.append((plan.TITLES[name], channel, (times, curve), (rows.times, values)))
    figure, grid = _panels(2, 4, 3.6)
    for axes, (title, channel, curve, points) in zip(grid.flat, panels, strict=True):
        axes.plot(*curve, color="#0072B2", linewidth=1)
        axes.plot(*points, ".", color="black", markersize=2.5)
        axes.set(title=title, xlabel="time", ylabel=channel)
    return figure


def _errors(cells, height, **options):
    """A grid of errors against t. A cell is its records, a measure of error and a parameter."""
    figure, grid = _panels(len(cells), len(cells[0]), height, sharex=True, **options)
    for axes, (group, measure, key) in zip(grid.flat, chain(*cells), strict=True):
        for record in group:
            method = record["method"]
            _against_rows(axes, record[measure][key], label=method, **_LINES[method])
        axes.set(title=plan.TITLES[group[0]["problem"]], ylabel=f"{measure} of {key}")
    for axes in grid[-1]:
        axes.set_xlabel("row t")
    return _legend(figure)


def bernoulli(records):
    """The paper's mean over runs, and the median, since a few lost runs rule the mean."""
    groups = _by_problem(records, "bernoulli").values()
    cells = [[(group, measure, "x") for group in groups] for measure in ("error", "median error")]
    return _errors(cells, 4.4, sharey=True, subplot_kw={"yscale": "log"})


def lorenz(records):
    cells = [
        [(group, "error", key) for key in plan.example(name).truth]
        for name, group in _by_problem(records, "lorenz").items()
    ]
    return _errors(cells, 4.2, sharey="col")


def degeneracy(records):
    groups = _by_problem(records)
    figure, grid = _panels(1, len(groups), 2.5, sharey=True)
    for axes, (name, group) in zip(grid.flat, groups.items(), strict=True):
        for record in group:
            method = record["method"]
            _against_rows(axes, record["ess"], label=method, **_LINES[method])
        title = f"{plan.TITLES[name]}, {group[0]['particles']:,} particles"
        axes.set(title=title, xlabel="row t", yscale="log")
    grid[0, 0].set_ylabel("ESS without resampling")
    return _legend(figure)


def timing(records):
    groups = _by_problem(records)
    figure, grid = _panels(1, len(groups), 2.5)
    for axes, (name, group) in zip(grid.flat, groups.items(), strict=True):
        for record in group:
            colour = _LINES[record["method"]]["color"]
            for part, dashes in (("total", "-"), ("model", "--")):
                label = f"{record['method']}, {part}"
                _against_rows(axes, record[part], label=label, color=colour, linestyle=dashes)
        title = f"{plan.TITLES[name]}, {group[0]['particles']:,} particles"
        axes.set(title=title, xlabel="row t", ylabel="seconds so far", ylim=(0, None))
    return _legend(figure)


def write(results, folder):
    """Save each figure as PNG and PDF, and give the paths of the PNG files."""
    runs = results["errors"] + results["baseline"]
    with mpl.rc_context(_STYLE):
        figures = {
            "data": data(plan.TITLES),
            "bernoulli": bernoulli(runs),
            "lorenz": lorenz(runs),
            "ess": degeneracy(results["degeneracy"]),
            "time": timing(results["timing"]),
        }
        for name, figure in figures.items():
            figure.savefig(folder / f"paper-{name}.png", dpi=140)
            figure.savefig(folder / f"paper-{name}.pdf")
    return [folder / f"paper-{name}.png" for name in figures]
