"""Each Sobol point is uniform on its own, and together they are more even than chance."""

import jax
import numpy as np
import pytest
from scipy import stats

from jenkf.numerics.sobol import even_uniforms

KEYS, DIM, SIZE = 2000, 10, 24


@pytest.fixture(scope="module", params=[False, True], ids=["ordered", "shuffled"])
def points(request):
    """Axes: key, set, coordinate, point. The last three coordinates are left to chance."""
    with jax.enable_x64(True):
        draw = jax.vmap(lambda key: even_uniforms(key, 2, DIM, SIZE, request.param))
        return np.asarray(jax.jit(draw)(jax.random.split(jax.random.key(0), KEYS)))


def test_every_coordinate_of_every_point_is_uniform(points):
    assert points.min() > 0 and points.max() < 1
    p_values = stats.ks_1samp(points, stats.uniform.cdf, axis=0).pvalue
    assert p_values.min() > 1e-3 / p_values.size


def test_a_points_coordinates_are_uncorrelated(points):
    for index in (0, 1, SIZE - 1):
        correlation = np.corrcoef(points[..., index].reshape(KEYS, -1).T)
        assert np.abs(correlation - np.eye(2 * DIM)).max() < 5 / KEYS**0.5


def test_averages_beat_independent_draws(points):
    assert np.all(points[:, :, :7].mean(axis=-1).var(axis=0) < 1 / (12 * SIZE) / 4)
