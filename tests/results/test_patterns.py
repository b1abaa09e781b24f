"""How often simulated residuals are said to hold a trend, a correlation or an excess."""

import numpy as np
import pytest
from scipy import signal, stats

from jenkf.results import patterns, residuals


def found(noise, fitted=0, rng=None, times=None):
    """From (channels, groups, rows), to each series of which a polynomial is fitted."""
    (channels, groups, rows), rng = noise.shape, rng or np.random.default_rng(0)
    basis = np.linalg.qr(np.vander(np.linspace(-1, 1, rows), fitted + 1, True))[0][:, :fitted]
    draws = noise + (rng.normal(size=(5, channels, groups, fitted)) - noise @ basis) @ basis.T
    times = np.tile(np.arange(rows), groups) if times is None else times
    draws = draws.reshape(5, channels, -1).transpose(0, 2, 1)
    return patterns.clearest(draws, np.repeat(np.arange(groups), rows), [times], True)


def excess(noise):
    return patterns.clearest_excess(noise.reshape(1, len(noise), -1).transpose(0, 2, 1))


def correlated(noise, correlation):
    noise = noise * np.where(np.arange(noise.shape[-1]), np.sqrt(1 - correlation**2), 1)
    return signal.lfilter([1], [1, -correlation], noise)


@pytest.mark.parametrize(
    ("shape", "fitted"),
    [
        ((1, 1, 8), 0),
        ((1, 1, 50), 2),
        ((1, 40, 2), 0),
        ((1, 50, 4), 3),
        pytest.param((3, 12, 10), 0, marks=pytest.mark.exhaustive),
        pytest.param((30, 1, 15), 0, marks=pytest.mark.exhaustive),
    ],
)
def test_sound_residuals_raise_at_most_one_alarm_in_fifty(shape, fitted):
    rng = np.random.default_rng(0)
    sound = (rng.normal(size=shape) for _ in range(1500))
    assert sum(bool(found(noise, fitted, rng) or excess(noise)) for noise in sound) <= 30


def test_understated_noise_is_found_and_an_outlier_is_not():
    rng = np.random.default_rng(0)
    for _ in range(20):
        noise = rng.normal(size=(3, 2, 30))
        noise[0, 0, 0] = 1e3
        noise[2] *= 2
        assert excess(noise)[1:] == (pytest.approx(2, rel=0.3), 2)
    assert not excess(1.1 * rng.normal(size=(1, 1, 50_000)))


@pytest.mark.parametrize("shape", [(1, 1, 50), (20, 1, 15), (1, 20, 10)])
def test_a_correlation_is_found_even_if_no_one_series_shows_it(shape):
    rng = np.random.default_rng(0)
    assert (
        sum(bool(found(correlated(rng.normal(size=shape), 0.7), 2, rng)) for _ in range(60)) >= 50
    )


def test_the_series_at_fault_is_named():
    noise = np.random.default_rng(0).normal(size=(3, 30, 40))
    noise[1, 17] = 2 * np.sin(np.arange(40) / 2)
    pattern = found(noise)
    assert (pattern.is_trend, pattern.channel, pattern.group) == (False, 1, 17)
    assert pattern.size == pytest.approx(np.cos(0.5), abs=0.02)


def test_groups_of_one_row_show_a_trend_together():
    times = np.random.default_rng(0).uniform(-1, 1, 40)
    noise = np.random.default_rng(1).normal(size=40) + 2 * times
    assert found(noise.reshape(1, 40, 1), times=times).is_trend


def test_what_does_not_narrow_the_intervals_is_no_pattern():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(1, 1, 200))
    assert not found(np.sort(noise), times=np.repeat([0, 1], [1, 199]))  # Replicates, by size.
    assert not found(0 * noise[..., :10], fitted=3)  # Data without noise.
    assert not found(np.where(np.arange(200), noise, 1e3))  # An outlier at the end.
    assert not found(correlated(rng.normal(size=(1, 1, 50_000)), 0.05))


@pytest.mark.parametrize("noise", [stats.poisson(0.3), stats.binom(4, 0.8), stats.cauchy(1)])
@pytest.mark.parametrize("side", [-1, 0, 1])
def test_ranks_among_a_few_simulated_values_are_standard_normal(noise, side):
    rng = np.random.default_rng(0)
    values, drawn = (
        noise.rvs(size=size, random_state=rng).astype(float)
        for size in ((5000, 1), (1, 20, 5000, 1))
    )
    limit = noise.median() - side / 2
    sides = side * (np.sign(values - limit) == side)
    ranks = residuals.ranked(np.where(sides, limit, values), sides, drawn).residuals
    assert stats.kstest(ranks.ravel(), "norm").pvalue > 1e-3
