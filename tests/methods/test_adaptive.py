"""The two adaptive methods: cheap where the posterior is Gaussian, and right where it is not."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jenkf
from tests.methods import exact
from tests.methods.exact import ADAPTIVE, LINEAR, PARTICLES, assert_agrees, each, replicate

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("sharpness", [1, 30, 1000])
@pytest.mark.exhaustive
def test_tempering_a_linear_model_takes_at_most_three_passes(sharpness):
    design = sharpness * LINEAR.times[:, :3]
    data = exact.rows(design, design @ [0.5, -1.0, 0.0] + LINEAR.values)
    results = replicate(jenkf.TemperedSMCS(), data)
    assert max(result.evaluations for result in results) <= 3 * len(data) * PARTICLES
    assert_agrees(results, exact.conjugate(data), least_ess=400)


@each(ADAPTIVE)
@pytest.mark.exhaustive
def test_two_symmetric_modes(method):
    data = exact.rows([[0, 0, 3], [0, 1, 0], [0, 0, 3]], [6.5, 0.5, 7.0])
    results = replicate(method, data)
    assert_agrees(results, exact.integrated(data), least_ess=200)
    for result in results:
        assert result.weights @ (result.samples["x"] > 0) == pytest.approx(0.5, abs=0.1)


@each(ADAPTIVE)
@pytest.mark.exhaustive
def test_a_curved_ridge(method):
    values = [0.3, -0.5, 0.1]
    results = replicate(method, exact.rows([[0, 4, -4]] * 3, values))

    # The moments of x and y - x^2 show the ridge's width, which those of x and y would not.
    def log_density(x, across):
        log_prior = stats.norm.logpdf(x) + stats.norm.logpdf(across + x**2, 1, 2)
        return log_prior + sum(stats.norm.logpdf(value, 4 * across) for value in values)

    def straightened(result):
        x, y = result.samples.values()
        return exact.moments(np.column_stack([x, y - x**2]), result.weights, result.log_evidence)

    answer = exact.quadrature(log_density, (-5, 5, 200), (-1, 1, 100))
    exact.assert_unbiased(exact.errors(map(straightened, results), answer), least_ess=200)
    assert all(result.history["components"].max() > 1 for result in results)


def _square_and_rest(t, p):
    return jnp.concatenate([p["x"][:1] ** 2, p["x"][1:]])


# The likelihood is even in x[0], with modes at -2 and 2. The prior's mean gives them odds of 7 : 3.
_TILT = np.log(7 / 3) / 4
_MODES = jenkf.Problem(
    {"x": dist.Normal(np.array([_TILT, 0, 0, 0, 0]), 1.0)},
    jenkf.Function(_square_and_rest),
    jenkf.Gaussian(0.3),
)


@each(ADAPTIVE)
@pytest.mark.exhaustive
def test_two_modes_keep_their_shares_in_five_dimensions(method):
    values = np.array([4.0, 0.5, -0.5, 1.0, 0.0])
    first = exact.quadrature(
        lambda x: stats.norm.logpdf(x, _TILT) + stats.norm.logpdf(4, x**2, 0.3), (-4, 4, 4000)
    )
    answer = exact.Answer(
        np.append(first.mean, values[1:] / 1.09),
        np.diag([first.covariance.item(), *[0.09 / 1.09] * 4]),
        first.log_evidence + stats.norm.logpdf(values[1:], 0, 1.09**0.5).sum(),
    )
    results = replicate(method, jenkf.Observations([0.0], values[None]), _MODES)
    assert_agrees(results, answer, least_ess=200)
    shares = np.array([result.weights @ (result.samples["x"][:, 0] > 0) for result in results])
    assert np.mean((shares - 0.7) ** 2) < 0.3 * 0.7 / 400


def test_a_gaussian_posterior_keeps_one_component():
    data = exact.rows(5 * LINEAR.times[:, :3], LINEAR.values)
    results = replicate(jenkf.AdaptiveSMCS(kalman=False), data)
    assert_agrees(results, exact.conjugate(data), least_ess=200)
    assert all(result.history["components"].max() == 1 for result in results)
