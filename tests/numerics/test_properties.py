"""Properties of weights, resampling and the Gaussian algebra. Shapes are fixed, to compile once."""

import jax
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import special, stats

from jenkf.numerics import halves, resampling, weights
from jenkf.numerics.gaussian import Normal

SIZE = 12
quick = settings(derandomize=True, deadline=None, database=None, max_examples=60)
log_weights = arrays(
    float, SIZE, elements=st.floats(-4, 4) | st.floats(-800, 800) | st.just(-np.inf)
).filter(lambda values: np.isfinite(values).any())
generators = st.integers(0, 2**32).map(np.random.default_rng)

normalise, systematic = jax.jit(weights.normalise), jax.jit(resampling.systematic)
effective_size, fit = jax.jit(weights.effective_size), jax.jit(Normal.fit)
largest_exponent = jax.jit(weights.largest_exponent)


@pytest.fixture(autouse=True, scope="module")
def _float64():
    with jax.enable_x64(True):
        yield


@quick
@given(log_weights)
def test_normalising_is_a_softmax(values):
    normalised, log_sum = normalise(values)
    np.testing.assert_allclose(np.exp(normalised), special.softmax(values), atol=1e-14)
    assert log_sum == pytest.approx(special.logsumexp(values))


@quick
@given(log_weights, st.sampled_from([np.nan, np.inf]))
def test_an_invalid_weight_counts_as_zero(values, invalid):
    spoilt = np.where(np.isfinite(values), values, invalid)
    np.testing.assert_array_equal(normalise(spoilt)[0], normalise(values)[0])
    assert effective_size(spoilt) == effective_size(values)


def test_weights_that_are_all_zero_give_no_nan():
    normalised, log_sum = normalise(np.full(SIZE, -np.inf))
    assert np.all(normalised == -np.inf) and log_sum == -np.inf
    assert effective_size(normalised) == 0


@quick
@given(log_weights, st.floats(-1e6, 1e6))
def test_the_effective_size_is_kishs_at_any_scale(values, shift):
    assert effective_size(values + shift) == pytest.approx(1 / np.sum(special.softmax(values) ** 2))


@quick
@given(generators, st.floats(-2, 14))
def test_the_largest_exponent_just_keeps_the_effective_size(rng, decades):
    gain = rng.normal(size=SIZE) * 10**decades
    exponent = float(largest_exponent(np.zeros(SIZE), gain, 0.8, SIZE / 2))
    assert 0 < exponent <= 0.8
    assert effective_size(exponent * gain) >= SIZE / 2
    assert exponent == 0.8 or effective_size(1.01 * exponent * gain) < SIZE / 2


@quick
@given(log_weights, st.floats(0, 1, exclude_max=True))
def test_resampling_rounds_each_expected_count(values, offset):
    counts = np.bincount(systematic(offset, normalise(values)[0]), minlength=SIZE)
    assert len(counts) == SIZE
    assert np.all(np.abs(counts - SIZE * special.softmax(values)) < 1 + 1e-9)
    assert not counts[values == -np.inf].any()


@quick
@given(log_weights)
def test_resampling_is_unbiased(values):
    offsets = (np.arange(200) + 0.5) / 200
    parents = jax.vmap(systematic, (0, None))(offsets, normalise(values)[0])
    counts = np.bincount(np.ravel(parents), minlength=SIZE) / len(offsets)
    np.testing.assert_allclose(counts, SIZE * special.softmax(values), atol=1.01 / len(offsets))


@quick
@given(generators, arrays(float, 3, elements=st.floats(-6, 6)))
def test_a_fit_has_the_weighted_moments_at_any_scales(rng, decades):
    points, shares = rng.normal(size=(SIZE, 3)) + 2, rng.dirichlet(np.full(SIZE, 3.0))
    assume(np.sum(shares**2) < 0.5)
    scales, covariance = 10**decades, np.cov(points.T, aweights=shares)
    normal = fit(points * scales, shares)
    root = normal.factor / scales[:, None]
    np.testing.assert_allclose(normal.mean / scales, shares @ points)
    np.testing.assert_allclose(root @ root.T, covariance, atol=1e-12)
    np.testing.assert_allclose(normal.colour(normal.whiten(points * scales)) / scales, points)
    expected = stats.multivariate_normal(shares @ points, covariance).logpdf(points)
    np.testing.assert_allclose(normal.log_density(points * scales), expected - np.log(scales).sum())


@quick
@given(arrays(float, (SIZE, 3), elements=st.sampled_from([0.0, 1.0, -3e8])), log_weights)
def test_a_fit_to_a_collapsed_ensemble_is_not_singular(points, values):
    normal = fit(points, special.softmax(values))
    assert np.isfinite(normal.inverse_factor).all() and np.isfinite(normal.log_volume())


@quick
@given(generators)
def test_roots_add_up_as_covariances(rng):
    first, second = rng.normal(size=(3, 2)), rng.normal(size=(3, 4))
    factor = Normal.centred(first, second).factor
    np.testing.assert_allclose(factor, np.linalg.cholesky(first @ first.T + second @ second.T))


@pytest.mark.parametrize("size", [6, 7])
def test_joining_undoes_splitting(size):
    values = np.arange(2.0 * size).reshape(size, 2)
    np.testing.assert_array_equal(halves.join(halves.split(values), size), values)
