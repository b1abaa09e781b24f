"""One problem whose rows choose its shape, exact answers, and the statistical test against them.

Rows are data, so all cases share one compilation for each method.
"""

import warnings
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.special import logsumexp

import jenkf

PARTICLES = 1000
SEEDS = range(24)
ADAPTIVE = [jenkf.AdaptiveSMCS(), jenkf.TemperedSMCS()]
SMC = [*ADAPTIVE, jenkf.EnKFSMCS(), jenkf.EnKFSMCSWR(), jenkf.MHSMCS(), jenkf.ISSMCS()]
ALL = [*SMC, jenkf.EnKF()]
FAULTS = {"nan": np.nan, "inf": np.inf, "1e19": 1e19}
PRIOR_MEAN, PRIOR_SD = np.array([0.0, 1.0]), np.array([1.0, 2.0])


def each(methods):
    return pytest.mark.parametrize("method", methods, ids=lambda method: type(method).__name__)


def _predict(row, p):
    slope_x, slope_y, curvature, low, high, fault = row
    value = slope_x * p["x"] + slope_y * p["y"] + curvature * p["x"] ** 2
    faulty = jnp.array(list(FAULTS.values()))[fault.astype(int)]
    return jnp.where((low < p["x"]) & (p["x"] < high), faulty, value)


PROBLEM = jenkf.Problem(
    {"x": dist.Normal(0.0, 1.0), "y": dist.Normal(1.0, 2.0)},
    jenkf.Function(_predict),
    jenkf.Gaussian(1.0),
)


def rows(coefficients, values, faulty_between=(0.0, 0.0), fault="nan"):
    """Rows that predict `coefficients @ (x, y, x^2)`, or `fault` in an interval of x."""
    switches = np.tile([*faulty_between, list(FAULTS).index(fault)], (len(values), 1))
    return jenkf.Observations(np.hstack([np.array(coefficients, float), switches]), values)


_ANGLES = 0.9 * np.arange(12)
LINEAR = rows(
    np.column_stack([0.7 * np.cos(_ANGLES), 0.3 * np.sin(_ANGLES) + 0.1, np.zeros(12)]),
    [1.2, 0.1, -0.9, -0.4, -1.5, 0.6, 0.3, 1.7, -0.2, -0.8, -1.1, 0.4],
)


class Answer(NamedTuple):
    mean: np.ndarray
    covariance: np.ndarray
    log_evidence: float | None


def moments(points, weights, log_evidence):
    mean = weights @ points
    return Answer(mean, (points - mean).T * weights @ (points - mean), log_evidence)


def estimate(result):
    points = np.column_stack(list(result.samples.values()))
    return moments(points, result.weights, result.log_evidence)


def conjugate(data):
    design, prior = data.times[:, :2], np.diag(PRIOR_SD**2)
    covariance = np.linalg.inv(np.linalg.inv(prior) + design.T @ design)
    mean = covariance @ (PRIOR_MEAN / PRIOR_SD**2 + design.T @ data.values)
    marginal = design @ prior @ design.T + np.eye(len(data))
    log_evidence = stats.multivariate_normal(design @ PRIOR_MEAN, marginal).logpdf(data.values)
    return Answer(mean, covariance, log_evidence)


def quadrature(log_density, *axes):
    """The midpoint rule, with `(low, high, cells)` for each axis."""
    centres = [low + (np.arange(cells) + 0.5) * (high - low) / cells for low, high, cells in axes]
    grid = [axis.ravel() for axis in np.meshgrid(*centres)]
    log_mass = log_density(*grid) + sum(np.log(c[1] - c[0]) for c in centres)
    total = logsumexp(log_mass)
    return moments(np.column_stack(grid), np.exp(log_mass - total), total)


def integrated(data):
    """The posterior of `PROBLEM`, with no mass where its model is faulty."""

    def log_density(x, y):
        total = stats.norm.logpdf(x, 0, 1) + stats.norm.logpdf(y, 1, 2)
        for (a, b, c, low, high, _), value in zip(data.times, data.values, strict=True):
            total -= ((a * x + b * y + c * x**2 - value) ** 2 + np.log(2 * np.pi)) / 2
            total[(low < x) & (x < high)] = -np.inf
        return total

    return quadrature(log_density, (-6, 6, 1200), (-9, 11, 300))


def replicate(method, data, problem=PROBLEM, seeds=SEEDS):
    """One result per seed. Only the paper's methods may doubt theirs."""
    with warnings.catch_warnings():
        if not isinstance(method, jenkf.AdaptiveSMCS | jenkf.TemperedSMCS):
            warnings.simplefilter("ignore", jenkf.SamplerWarning)
        return [
            jenkf.sample(problem, data, key=seed, num_particles=PARTICLES, method=method)
            for seed in seeds
        ]


def errors(estimates, exact):
    """Per run: the errors of the whitened mean and covariance, and of the log evidence."""
    whiten = np.linalg.inv(np.linalg.cholesky(exact.covariance))
    upper = np.triu_indices(len(whiten))
    return np.array(
        [
            [
                *whiten @ (mean - exact.mean),
                *(whiten @ (covariance - exact.covariance) @ whiten.T)[upper] / 2**0.5,
                *([] if log_evidence is None else [log_evidence - exact.log_evidence]),
            ]
            for mean, covariance, log_evidence in estimates
        ]
    )


def assert_agrees(results, exact, least_ess=40):
    assert_unbiased(errors(map(estimate, results), exact), least_ess)


def assert_unbiased(found, least_ess):
    """No error is biased, and none is larger than that of `least_ess` independent draws."""
    bias, spread = found.mean(axis=0), found.std(axis=0, ddof=1)
    # Self-normalised weights and fitted kernels leave a bias of order 1 / particles.
    allowed = 5 * spread / len(found) ** 0.5 + 10 / PARTICLES
    assert np.all(np.abs(bias) < allowed), f"biased: {bias.round(3)}, allowed {allowed.round(3)}"
    assert np.all(spread < least_ess**-0.5), f"noisy: {spread.round(3)}"
