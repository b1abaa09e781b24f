"""A result is not carried on, or saved, under a model that has changed."""

import numpy as np
import numpyro.distributions as dist
import pytest

import jenkf
from tests.problems import assert_same


def test_a_changed_model_is_refused_until_it_is_restored(tmp_path):
    settings = {"gain": 1.0, "runs": 0}

    def simulator(times, p):
        settings["runs"] += 1
        return settings["gain"] * p["a"] * times

    problem = jenkf.Problem({"a": dist.Normal(0, 1)}, jenkf.BlackBox(simulator), jenkf.Gaussian(1))
    data = jenkf.Observations(np.arange(1.0, 7), np.arange(1.0, 7))
    result = jenkf.sample(problem, data[:4], key=0, num_particles=100, method=jenkf.ISSMCS())
    expected = result.update(data[4:])

    settings["gain"] = 2.0
    with pytest.raises(ValueError, match="has changed since"):
        result.update(data[4:])
    with pytest.raises(ValueError, match="has changed since"):
        result.save(tmp_path / "fit")
    settings["gain"] = 1.0
    assert_same(expected, result.update(data[4:]))
