"""The paper's examples."""

import numpy as np
import pytest

import jenkf


@pytest.mark.parametrize("name", ["bernoulli", "lorenz", "erk"])
def test_an_example_is_reproducible_and_has_the_stated_noise(name):
    first, again, other = (getattr(jenkf.examples, name)(seed) for seed in (0, 0, 1))
    np.testing.assert_array_equal(first.data.values, again.data.values)
    z = (first.data.values - other.data.values) / (np.sqrt(2) * first.problem.noise.sd)
    assert len(z) == 50
    assert np.mean(z**2) == pytest.approx(1, abs=4 * np.sqrt(2 / z.size))
