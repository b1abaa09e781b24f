"""A model that fails, or predicts absurdly, gives the posterior of the cut-off likelihood."""

import jax
import numpy as np
import pytest

import jenkf
from tests.methods import exact
from tests.methods.exact import ALL, FAULTS, LINEAR, PARTICLES, PROBLEM, SMC, each

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:Many failures")]

_SLOPES = [[0.8, 0.1, 0], [0.8, -0.2, 0]] * 4
PULLS = {
    "towards": [0.8, 0.5, 1.2, 0.9, 1.0, 0.7, 1.3, 0.8],
    "towards, then away": [1.0, 1.2, 0.8, -1.5, -1.8, -2.0, -1.6, -1.9],
    "away, then towards": [-1.5, -1.8, -1.2, 1.0, 1.4, 1.2, 1.5, 1.1],
}


@each(SMC)
@pytest.mark.parametrize(
    ("pull", "fault"),
    [*((pull, "nan") for pull in PULLS), *(("towards, then away", f) for f in ("inf", "1e19"))],
)
@pytest.mark.exhaustive
def test_a_fault_beyond_a_half_cuts_the_likelihood_off(method, pull, fault):
    data = exact.rows(_SLOPES, PULLS[pull], (0.5, 99), fault)
    results = exact.replicate(method, data)
    exact.assert_agrees(results, exact.integrated(data))
    for result in results:
        assert result.weights[result.samples["x"] > 0.5].sum() == 0
        assert (result.failures > 0) == (fault != "1e19")


@each(SMC)
@pytest.mark.exhaustive
def test_the_evidence_counts_a_lost_70_percent_of_the_prior(method):
    data = exact.rows(_SLOPES, [-0.5] * 8, (-0.52, 99))
    exact.assert_agrees(exact.replicate(method, data), exact.integrated(data))
    with pytest.warns(jenkf.SamplerWarning, match="Many failures"):
        jenkf.sample(PROBLEM, data, key=0, method=method)


@pytest.mark.parametrize("fault", FAULTS)
def test_enkf_drops_faulty_particles_and_learns_from_the_rest(fault):
    data = exact.rows([[2, 0, 0]], [-2.0], (0.5, 99), fault)
    results = exact.replicate(jenkf.EnKF(), data)
    # The Kalman update of the surviving part of the prior.
    before = exact.integrated(exact.rows([[0, 0, 0]], [0.0], (0.5, 99)))
    slope = np.array([2.0, 0.0])
    gain = before.covariance @ slope / (slope @ before.covariance @ slope + 1)
    mean = before.mean + gain * (-2 - slope @ before.mean)
    covariance = before.covariance - np.outer(gain, slope @ before.covariance)
    exact.assert_agrees(results, exact.Answer(mean, covariance, None))


@each(ALL)
@pytest.mark.exhaustive
def test_one_particle_that_predicts_1e19_does_no_harm(method):
    results = []
    for seed, start in enumerate(exact.replicate(method, LINEAR[:0])):
        x = start.samples["x"][0]
        data = exact.rows(LINEAR.times[:, :3], LINEAR.values, (x - 1e-9, x + 1e-9), "1e19")
        assert np.sum(np.abs(start.samples["x"] - x) < 1e-9) == 1
        results += exact.replicate(method, data, seeds=[seed])
    exact.assert_agrees(results, exact.conjugate(LINEAR))


def test_a_weight_lost_to_rounding_does_not_come_back(x64):
    target = jenkf.Target(PROBLEM, LINEAR)
    state = jenkf.EnKFSMCS().init(jax.random.key(0), target, PARTICLES)
    fall = np.zeros(PARTICLES)
    fall[0] = -5e37
    assert state.reweighted(fall).reweighted(-fall).weights[0] <= 1 / PARTICLES
