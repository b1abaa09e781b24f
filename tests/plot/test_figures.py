import subprocess
import sys

import jax.numpy as jnp
import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from matplotlib.text import Text

import jenkf
from jenkf import plot
from jenkf.plot import priors
from jenkf.plot.bands import predictive_bands
from jenkf.plot.posterior import _histogram
from jenkf.plot.scales import Scale

pytestmark = [
    pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning"),
    pytest.mark.filterwarnings("ignore::jenkf.SamplerWarning"),
]

FIGURES = [plot.corner, plot.fit, plot.learning, plot.diagnostics]
# As mathtext, these would not even parse.
PRICE, CHANNEL = r"$a_\oops$", "_cost $x^^$"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def bernoulli():
    problem, data, _ = jenkf.examples.bernoulli()
    return jenkf.sample(problem, data, key=0)


@pytest.fixture(scope="module")
def awkward():
    """Dates, gaps, the data's own sd, 13 channels, an array parameter, two runs and no evidence."""
    problem = jenkf.Problem(
        {PRICE: dist.Normal(0, 1), "b": dist.Normal(jnp.array([0.0, 5.0]), 1)},
        jenkf.Function(lambda t, p: p[PRICE] * t + p["b"][jnp.arange(13) % 2]),
        jenkf.Gaussian(),
    )
    rng = np.random.default_rng(0)
    sd = rng.uniform(0.5, 1, (6, 13))
    values = rng.normal(np.arange(13) % 2 * 5, sd)
    values[2], values[4, 0], values[:, 3] = np.nan, np.nan, np.nan
    dates = pd.date_range("2024-03-01", periods=6, freq="12h")
    data = jenkf.Observations(dates, values, sd=sd, names=[CHANNEL, *"abcdefghijkl"])
    return jenkf.sample(problem, data, key=0, num_particles=200, num_runs=2, method=jenkf.EnKF())


@pytest.fixture(scope="module")
def batched():
    """A simulator of two covariates, taken in as one batch."""
    model = jenkf.BlackBox(lambda times, p: p["k"] * times.sum(axis=1))
    problem = jenkf.Problem({"k": dist.Exponential(1.0)}, model, jenkf.Gaussian(0.5))
    data = jenkf.Observations([[1, 2], [0, 1], [2, 2], [1, 0]], [3.2, 0.7, 4.1, 1.2])
    return jenkf.sample(problem, data, key=0, num_particles=200, method=jenkf.TemperedSMCS())


@pytest.fixture(scope="module")
def no_rows(bernoulli):
    return jenkf.sample(bernoulli.problem, bernoulli.data[:0], key=0)


@pytest.fixture(scope="module")
def one_row(bernoulli):
    return jenkf.sample(bernoulli.problem, bernoulli.data[:1], key=0)


def texts(figure):
    return [text.get_text() for text in figure.findobj(Text)]


@pytest.mark.parametrize("draw", FIGURES)
@pytest.mark.parametrize("case", ["awkward", "batched", "one_row", "no_rows"])
def test_every_figure_renders_and_changes_no_setting(case, draw, request):
    result = request.getfixturevalue(case)
    plt.get_backend()
    before = dict(mpl.rcParams)
    figure = draw(result)
    figure.draw_without_rendering()
    assert plt.get_fignums() == [figure.number]
    assert dict(mpl.rcParams) == before


def test_a_narrow_posterior_is_legible(bernoulli):
    ends = bernoulli.summary().loc["x", ["q05", "q95"]].to_numpy()
    for draw, axis, least in ((plot.corner, 0, 0.25), (plot.learning, 1, 0.08)):
        (ax,) = draw(bernoulli, truth={"x": 1e-4}).axes
        on_page = (ax.transData - ax.transAxes).transform(np.c_[ends, ends])[:, axis]
        assert 0 < on_page[0] < on_page[1] - least < 1 - least
    assert ax.get_ylim()[1] > bernoulli.history["x_mean"].max()


def test_a_stretched_axis_has_distinct_ticks_far_from_zero():
    ax = plt.subplots()[1]
    Scale.covering(990, 1010, 1000.123, 1e-4, limit=100).apply(ax, "y", 7)
    assert len({label.get_text() for label in ax.get_yticklabels()}) == 7
    assert np.abs(np.subtract(ax.get_yticks(), 1000.123)).min() < 1e-3


def test_histograms_are_weighted():
    ax = plt.subplots()[1]
    _histogram(ax, np.array([0.1, 0.9]), np.array([0.2, 0.8]), Scale(0, 1))
    heights = ax.patches[0].get_data().values
    np.testing.assert_allclose(heights[heights > 0], [0.25, 1])


def test_the_prior_is_that_of_the_element(awkward):
    grid, drawn = np.linspace(2, 8, 200), priors.draws(awkward, [2])[:, 0]
    assert drawn.mean() == pytest.approx(5, abs=0.05)
    exact = np.exp(-((grid - 5) ** 2) / 2)
    np.testing.assert_allclose(priors.density(awkward, 2, grid, drawn), exact, rtol=1e-3)


def test_the_measurement_band_is_the_predictive_interval(bernoulli):
    # By now every particle predicts 1, so only the noise of 0.4 is left.
    noisy, model = (x.levels for x in predictive_bands(bernoulli, np.array([30.0]), 0, None, None))
    np.testing.assert_allclose(model, 1, atol=1e-6)
    np.testing.assert_allclose(noisy.ravel(), 1 + 0.4 * np.array([-1.645, 0, 1.645]), atol=0.11)


def test_channels_are_capped_or_chosen(awkward):
    figure = plot.fit(awkward)
    assert len(figure.axes) == 12
    assert "first 12 of 13 channels" in figure.get_supxlabel()
    figure = plot.fit(awkward, channels=["l", 0], times=["2024-03-01", "2024-03-09"])
    assert [ax.get_ylabel() for ax in figure.axes] == ["l", CHANNEL]
    assert figure.axes[0].get_xlim()[1] > mpl.dates.datestr2num("2024-03-09")
    assert "measurement, 90 %" not in texts(figure)


def test_an_array_is_chosen_by_its_name_and_marked_by_element(awkward):
    figure = plot.learning(awkward, parameters="b", truth={"b": [0.5, 4.5]})
    assert [ax.get_ylabel() for ax in figure.axes] == ["b[0]", "b[1]"]
    marks = [x.get_ydata()[0] for ax in figure.axes for x in ax.lines if x.get_label() == "truth"]
    assert marks == [0.5, 4.5]


def test_evidence_is_drawn_only_if_there_is_one(awkward, bernoulli):
    assert len(plot.diagnostics(awkward).axes) == 3
    gains = plot.diagnostics(bernoulli).axes[3].lines[0].get_ydata()
    assert gains.sum() == pytest.approx(bernoulli.log_evidence)


@pytest.mark.parametrize(
    ("draw", "options", "message"),
    [
        (plot.corner, {"parameters": ["c"]}, "'c', which is not one of"),
        (plot.corner, {"parameters": []}, "is empty"),
        (plot.corner, {"truth": {"c": 1}}, "`truth` has 'c'"),
        (plot.learning, {"truth": {"b": 1}}, r"of shape \(2,\)"),
        (plot.fit, {"channels": 13}, "`channels` has 13"),
    ],
)
def test_bad_arguments_are_named_and_leave_no_figure(awkward, draw, options, message):
    with pytest.raises(ValueError, match=message):
        draw(awkward, **options)
    assert not plt.get_fignums()


@pytest.mark.slow
def test_a_notebook_shows_each_figure_once():
    pytest.importorskip("matplotlib_inline")
    script = """
import matplotlib.pyplot as plt
from IPython.core.interactiveshell import InteractiveShell
from jenkf.plot.canvas import new_figure

shell, shown = InteractiveShell.instance(), []
shell.display_formatter.active_types = shell.display_formatter.format_types
shell.display_pub.publish = lambda data, *_, **__: shown.append(data)
shell.displayhook.write_format_data = shell.display_pub.publish
plt.rcParams["backend"] = "module://matplotlib_inline.backend_inline"
shell.user_ns["draw"] = lambda: new_figure(1, 1).add_subplot().figure
for cell in ("draw()", "figure = draw()"):
    shown.clear()
    shell.run_cell(cell)
    assert sum("image/png" in data for data in shown) == 1, (cell, len(shown))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
