"""What sets the paper's samplers apart from each other."""

import numpy as np
import pytest

import jenkf
from tests.methods import exact
from tests.methods.exact import LINEAR, PROBLEM, replicate

pytestmark = pytest.mark.slow


def test_algorithm_2_refining_at_every_row_is_algorithm_1():
    first, second = (
        replicate(method, LINEAR, seeds=[3])[0]
        for method in (jenkf.EnKFSMCS(), jenkf.EnKFSMCSWR(max_gap=0))
    )
    for name in first.samples:
        np.testing.assert_allclose(second.samples[name], first.samples[name], atol=1e-7)
    np.testing.assert_allclose(second.weights, first.weights, rtol=1e-6)
    assert second.log_evidence == pytest.approx(first.log_evidence, abs=1e-7)
    assert second.evaluations == first.evaluations
    assert second.history["exact"].all()


def test_algorithm_2_skips_work_and_marks_its_exact_rows():
    problem, data, _ = jenkf.examples.bernoulli()
    full, refined = (
        replicate(method, data, problem, range(8))
        for method in (jenkf.EnKFSMCS(), jenkf.EnKFSMCSWR())
    )
    assert sum(r.evaluations for r in refined) <= sum(r.evaluations for r in full) / 3
    for result in refined:
        marked = result.history["exact"].to_numpy()
        assert marked[-1] and not marked.all()
        assert np.diff(np.flatnonzero(marked), prepend=-1).max() <= jenkf.EnKFSMCSWR().max_gap + 1
        assert not result.history["resamplings"][~marked].any()
        cost = np.diff(result.history["evaluations"], prepend=0) / exact.PARTICLES
        np.testing.assert_array_equal(cost, 2 + np.where(marked, np.arange(len(data)), 0))


def test_algorithm_1_collapses_on_sharp_data_and_points_to_the_default():
    sharp = exact.rows([[300, 0, 0], [0, 300, 0]], [100.0, 200.0])
    with pytest.warns(jenkf.SamplerWarning, match="AdaptiveSMCS") as caught:
        jenkf.sample(PROBLEM, sharp, key=0, method=jenkf.EnKFSMCS())
    assert any("Low ESS" in str(warning.message) for warning in caught)
    for method in (jenkf.AdaptiveSMCS(), jenkf.EnKFSMCS(backward_kernel="linear")):
        exact.assert_agrees(replicate(method, sharp), exact.conjugate(sharp))


def test_the_random_walk_accepts_about_half():
    for result in replicate(jenkf.MHSMCS(), LINEAR, seeds=range(4)):
        assert result.history["acceptance"][3:].mean() == pytest.approx(0.5, abs=0.05)
