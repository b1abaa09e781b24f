"""A few problems, switched by their data so that tests share compiled code.

The files in `saved/` were fitted to `LINE` and `DECAY`, so those two must never change.
"""

import warnings

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy.stats import multivariate_normal

import jenkf

SIZE = 400
METHODS = ["AdaptiveSMCS", "TemperedSMCS", "EnKF", "EnKFSMCS", "EnKFSMCSWR", "MHSMCS", "ISSMCS"]
PRIOR = {"a": dist.Normal(0.0, 2.0), "b": dist.Normal(0.0, 2.0)}


def _line(t, p):
    x, fails_above, squared = t
    value = jnp.where(squared > 0, p["a"] ** 2, p["a"]) + p["b"] * x
    return jnp.where(p["a"] > fails_above, jnp.nan, value)


LINE = jenkf.Problem(PRIOR, jenkf.Function(_line), jenkf.Gaussian())
DECAY = jenkf.Problem(
    {"rate": dist.LogNormal(-1.0, 0.5)},
    jenkf.ODE(
        lambda t, y, p: p["rate"] * jnp.array([-y[0], y[0]]),
        [1.0, 0.0],
        observe=lambda t, y, p: y[0],
    ),
    jenkf.Gaussian(0.05),
)


def line_data(rows=16, *, sd=1.0, seed=0, fails_above=1e9, squared=False, a=1.0, outlier=None):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, rows)
    values = (a**2 if squared else a) - 0.5 * x + sd * rng.normal(size=rows)
    if outlier is not None:
        values[outlier] += 30 * sd
    times = np.column_stack(np.broadcast_arrays(x, fails_above, float(squared)))
    return jenkf.Observations(times, values, sd=sd)


def decay_data():
    days = np.arange(12)
    values = np.exp(-0.4 * days) + 0.05 * np.random.default_rng(0).normal(size=12)
    return jenkf.Observations(np.datetime64("2024-03-01") + days, values, names="left")


def exact_line(data):
    """The posterior's means and sds, and the log evidence."""
    design = np.column_stack([np.ones(len(data)), data.times[:, 0]])
    scaled = design / data.sd[:, None]
    cov = np.linalg.inv(np.eye(2) / 4 + scaled.T @ scaled)
    marginal = multivariate_normal(cov=4 * design @ design.T + np.diag(data.sd**2))
    mean = cov @ scaled.T @ (data.values / data.sd)
    return mean, np.sqrt(np.diag(cov)), marginal.logpdf(data.values)


def assert_exact(results, data):
    """Four standard errors, if a quarter of the particles are effective."""
    mean, sd, log_evidence = exact_line(data)
    error = 4 / np.sqrt(sum(len(result.weights) for result in results) / 4)
    found = sum(result.summary() for result in results) / len(results)
    np.testing.assert_allclose((found["mean"] - mean) / sd, 0, atol=error)
    np.testing.assert_allclose(found["sd"] / sd, 1, atol=error / np.sqrt(2))
    assert abs(np.mean([result.log_evidence for result in results]) - log_evidence) < 2 * error


def fit(data, method="AdaptiveSMCS", *, problem=LINE, key=0, num_particles=SIZE, **options):
    method = getattr(jenkf, method)() if isinstance(method, str) else method
    return jenkf.sample(
        problem, data, key=key, num_particles=num_particles, method=method, **options
    )


def warned(call, *args, **options):
    """A call's result, and the text of its sampler warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jenkf.SamplerWarning)
        result = call(*args, **options)
    return result, "\n".join(str(w.message) for w in caught if w.category is jenkf.SamplerWarning)


def assert_same(first, second):
    for name, values in first.samples.items():
        np.testing.assert_allclose(second.samples[name], values, rtol=1e-9)
    np.testing.assert_allclose(second.weights, first.weights, rtol=1e-7)
    np.testing.assert_allclose(second.history["log_evidence"], first.history["log_evidence"])
    assert evaluations_of_steps(first) == evaluations_of_steps(second)


def evaluations_of_steps(result):
    """When a stream is searched depends on how its rows are split. All other cost does not."""
    return result.evaluations - result.history["search_evaluations"].to_numpy().max(initial=0)
