"""Events, inputs and rest, all at once, under everything that surrounds the solver."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jenkf

TIMES = np.arange(1.0, 9.0)


def switched(fast):
    """It rests at 2, until its supply is cut. A second state follows the first at once."""
    model = jenkf.ODE(
        lambda t, y, p: [p["supply"] * y[2] - y[0] / 2, fast * (y[0] - y[1]), 0.0],
        jenkf.SteadyState([0.0, 0.0, 1.0]),
        observe=lambda t, y, p: y[0],
        events=[jenkf.Event(lambda t, y, p: t - p["cut"], lambda t, y, p: y.at[2].set(0.0))],
        inputs={"supply": ([0, 9], [1, 1])},
    )
    return jenkf.Problem({"cut": dist.Normal(2.5, 0.5)}, model, jenkf.Gaussian(0.02))


def exact(cut):
    return 2 * np.exp(-np.maximum(TIMES - np.asarray(cut)[..., None], 0) / 2)


DATA = jenkf.Observations(TIMES, exact(2.4) + 0.02 * np.cos(5 * TIMES))
GRID = np.linspace(2.2, 2.6, 2001)
DENSITY = stats.norm(exact(GRID), 0.02).pdf(DATA.values).prod(1) * stats.norm(2.5, 0.5).pdf(GRID)
MEAN = np.average(GRID, weights=DENSITY)
SD = np.average((GRID - MEAN) ** 2, weights=DENSITY) ** 0.5


@pytest.mark.slow
def test_a_fit_turns_stiff_is_saved_and_goes_on(tmp_path):
    problem = switched(1e7)
    jenkf.sample(problem, DATA[:4], key=0).save(tmp_path / "fit.npz")
    result = jenkf.load(tmp_path / "fit.npz", problem).update(DATA[4:])
    assert result.solver["stiff"]
    mean, sd = result.summary().loc["cut", ["mean", "sd"]]
    assert abs(mean - MEAN) < 0.2 * SD
    assert sd == pytest.approx(SD, rel=0.15)
    states = result.predict(TIMES, key=0, states=True, num_draws=20)
    cut = result.draws(20, key=0)["cut"]
    np.testing.assert_allclose(states[..., 1], exact(cut), rtol=1e-4)
