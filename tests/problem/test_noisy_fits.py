"""Whole fits with censored values, relative noise, noise by channel and scipy priors."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jenkf
from tests.methods.exact import PARTICLES, assert_agrees, quadrature, replicate

pytestmark = pytest.mark.slow

TIMES = np.linspace(0.25, 8, 32)
RATE, LEVEL = stats.gamma(3, scale=0.2), stats.lognorm(0.5, scale=0.3)
PRIOR = {"rate": RATE, "level": LEVEL}
UNKNOWN_LEVEL = jenkf.Problem(
    PRIOR,
    jenkf.ODE(lambda t, y, p: -p["rate"] * y, 5.0),
    jenkf.Gaussian(lambda t, p: p["level"]),
)
BY_CHANNEL = jenkf.Problem(
    PRIOR,
    jenkf.Function(lambda t, p: jnp.array([5.0, 20.0, 1e6]) * jnp.exp(-p["rate"] * t)),
    {
        "load": jenkf.LogNormal(0.8),
        "conc": jenkf.Gaussian(0.1, relative=lambda t, p: p["level"]),
        "cases": jenkf.Likelihood(lambda t, prediction, p: dist.Poisson(prediction)),
    },
)


def level_channels(t, rate, level):
    return [stats.norm(5 * np.exp(-rate * t), level)]


def mixed_channels(t, rate, level):
    left = np.exp(-rate * t)
    conc = stats.norm(5 * left, np.hypot(0.1, level * 5 * left))
    return [conc, stats.poisson(20 * left), stats.lognorm(0.8, scale=1e6 * left)]


def measured(channels, low, high, names=None):
    rng = np.random.default_rng(0)
    true = np.column_stack([d.rvs(random_state=rng) for d in channels(TIMES, 0.5, 0.3)])
    sides = (true > high).astype(int) - (true < low)
    return jenkf.Observations(TIMES, true.clip(low, high), censored=sides, names=names)


def integrated(channels, data):
    def log_density(rate, level):
        total = RATE.logpdf(rate) + LEVEL.logpdf(level)
        for t, values, sides in zip(data.times, data.values, data.censored, strict=True):
            for d, y, side in zip(channels(t, rate, level), values, sides, strict=True):
                counts = hasattr(d.dist, "pmf")
                if side:
                    total += d.logsf(y) if side > 0 else d.logcdf(y - counts)
                else:
                    total += d.logpmf(y) if counts else d.logpdf(y)
        return total

    return quadrature(log_density, (0, 4, 400), (0, 2.5, 125))


def assert_exact(problem, channels, data):
    results = replicate(jenkf.AdaptiveSMCS(), data, problem, range(8))
    assert_agrees(results, integrated(channels, data))


@pytest.mark.parametrize(
    ("low", "high"),
    [(0.5, np.inf), (-np.inf, 2.0), (3.0, np.inf), (5.5, np.inf)],
    ids=["below", "above", "nearly all", "all"],
)
def test_censored_values_under_an_unknown_noise_level(low, high):
    assert_exact(UNKNOWN_LEVEL, level_channels, measured(level_channels, low, high))


@pytest.mark.parametrize(
    ("low", "high"), [([0.3, 3, 3e4], [3, 12, 8e5]), ([2.5, 10, 6e5], np.inf)], ids=["some", "most"]
)
@pytest.mark.exhaustive
def test_each_channel_with_its_own_noise_and_limits(low, high):
    data = measured(mixed_channels, low, high, ["conc", "cases", "load"])
    assert_exact(BY_CHANNEL, mixed_channels, data)


def test_a_limit_far_on_the_wrong_side_is_surprising():
    data = measured(mixed_channels, [0.3, 3, 3e4], np.inf, ["conc", "cases", "load"])
    values, sides = data.values.copy(), data.censored.copy()
    values[28, 1], sides[28, 1] = 40, 1
    wrong = jenkf.Observations(TIMES, values, censored=sides, names=data.names)
    with pytest.warns(jenkf.SamplerWarning, match="Surprising observation: row 28"):
        jenkf.sample(BY_CHANNEL, wrong, key=0, num_particles=PARTICLES)


def test_a_wrong_limit_cannot_hide_by_widening_the_noise():
    data = measured(level_channels, 0.5, np.inf)
    values, sides = data.values.copy(), data.censored.copy()
    values[28], sides[28] = 6.0, 1
    wrong = jenkf.Observations(TIMES, values, censored=sides)
    with pytest.warns(jenkf.SamplerWarning, match="Surprising observation: row 28"):
        jenkf.sample(UNKNOWN_LEVEL, wrong, key=0, num_particles=PARTICLES)
