"""Events, inputs and rest, all at once, under the solver's check."""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jenkf


@pytest.mark.exhaustive
def test_a_stiff_system_rests_until_its_supply_is_cut():
    model = jenkf.ODE(
        lambda t, y, p: [p["supply"] * y[2] - y[0] / 2, 1e7 * (y[0] - y[1]), 0.0],
        jenkf.SteadyState([0.0, 0.0, 1.0]),
        observe=lambda t, y, p: y[1],
        events=[jenkf.Event(lambda t, y, p: t - p["cut"], lambda t, y, p: y.at[2].set(0.0))],
        inputs={"supply": ([0, 9], [1, 1])},
    )
    problem = jenkf.Problem({"cut": dist.Normal(2.5, 0.5)}, model, jenkf.Gaussian(0.02))
    times = np.arange(1.0, 9.0)
    exact, errors = 2 * np.exp(-np.maximum(times - 2.4, 0) / 2), 0.02 * np.cos(5 * times)
    found = jenkf.log_likelihood(problem, jenkf.Observations(times, exact + errors), {"cut": 2.4})
    assert found == pytest.approx(stats.norm(0, 0.02).logpdf(errors).sum(), abs=1e-3)
