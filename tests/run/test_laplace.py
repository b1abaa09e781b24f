"""The Gaussian around the mode."""

import dataclasses

import numpy as np
import pytest

import jenkf
from tests.problems import LINE, assert_exact, evaluations_of_steps, exact_line, fit, line_data


def test_it_is_exact_on_a_linear_model():
    data = line_data()
    mean, sd, log_evidence = exact_line(data)
    quick = jenkf.laplace(LINE, data, key=0)
    np.testing.assert_allclose([*quick.mode.values()], mean, atol=1e-4)
    np.testing.assert_allclose(quick.summary()["sd"], sd, rtol=0.02)
    assert quick.log_evidence == pytest.approx(log_evidence, abs=1e-5)
    assert quick.efficiency == pytest.approx(1)


def test_it_warns_of_two_modes():
    with pytest.warns(jenkf.SamplerWarning, match="second mode"):
        jenkf.laplace(LINE, line_data(sd=0.3, squared=True), key=0)


@pytest.mark.exhaustive
def test_it_serves_as_an_initial_proposal():
    data = line_data(sd=0.1)
    method = jenkf.TemperedSMCS(initial_proposal=jenkf.laplace(LINE, data, key=0))
    results = [fit(data, method, key=key) for key in range(6)]
    assert_exact(results, data)
    assert evaluations_of_steps(results[0]) == len(data) * results[0].num_particles


def test_it_refuses_what_it_cannot_do():
    with pytest.raises(jenkf.SamplerError, match="No search"):
        jenkf.laplace(LINE, line_data(fails_above=-1e9), key=0)
    boxed = dataclasses.replace(LINE, model=jenkf.BlackBox(lambda times, p: times))
    with pytest.raises(TypeError, match="derivatives"):
        jenkf.laplace(boxed, line_data(), key=0)
