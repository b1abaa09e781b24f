"""Each noise model against scipy.stats, with rows and channels missing."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jenkf

PRIOR = {"a": dist.Normal(0, 1)}
MODEL = jenkf.Function(lambda t, p: p["a"] * t + jnp.arange(3))
SD = np.array([0.5, 1.0, 2.0])
COV = np.array([[1, 0.6, 0.3], [0.6, 2, -0.5], [0.3, -0.5, 3]])
VALUES = np.array([[np.nan] * 3, [1, np.nan, 4], [2, 3, 7], [np.nan, 1, 2], [np.nan] * 3])
TIMES = np.arange(1.0, 6)


def joint(y, g, seen):
    return stats.multivariate_normal(g[seen], COV[np.ix_(seen, seen)]).logpdf(y[seen])


def each(distribution):
    def log_density(y, g, seen):
        frozen = distribution(g)
        return (getattr(frozen, "logpmf", None) or frozen.logpdf)(y)[seen].sum()

    return log_density


CASES = {
    "sd": (jenkf.Gaussian(SD), each(lambda g: stats.norm(g, SD))),
    "sd of data": (jenkf.Gaussian(), each(lambda g: stats.norm(g, 3 * SD))),
    "sd function": (jenkf.Gaussian(lambda t, p: p["a"]), each(lambda g: stats.norm(g, 0.7))),
    "cov": (jenkf.Gaussian(cov=COV), joint),
    "cov function": (jenkf.Gaussian(cov=lambda t, p: COV), joint),
    "lognormal": (jenkf.LogNormal(SD), each(lambda g: stats.lognorm(SD, scale=g))),
    "poisson": (jenkf.Likelihood(lambda t, g, p: dist.Poisson(g)), each(stats.poisson)),
    "cauchy": (jenkf.Likelihood(lambda t, g, p: dist.Cauchy(g).to_event(1)), each(stats.cauchy)),
}


@pytest.mark.parametrize("case", CASES)
def test_density_leaves_out_what_is_missing(case):
    noise, log_density = CASES[case]
    data = jenkf.Observations(TIMES, VALUES, sd=np.tile(3 * SD, (5, 1)))
    rows = zip(TIMES[1:-1], VALUES[1:-1], strict=True)
    exact = sum(log_density(y, 0.7 * t + np.arange(3), ~np.isnan(y)) for t, y in rows)
    found = jenkf.log_likelihood(jenkf.Problem(PRIOR, MODEL, noise), data, {"a": 0.7})
    assert found == pytest.approx(exact, rel=1e-10)
