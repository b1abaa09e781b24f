"""Likelihoods and synthetic data at given parameters."""

import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import jenkf
from benchmarks import problems

PRIOR = {"a": dist.Normal(0, 1), "offset": 1.0}
MODEL = jenkf.Function(lambda t, p: p["offset"] + jnp.sqrt(p["a"]) * jnp.array([1, 2]))
COV = np.array([[1, 0.8], [0.8, 2]])
PROBLEM = jenkf.Problem(PRIOR, MODEL, jenkf.Gaussian(cov=COV))
TIMES = np.arange(4000)


@pytest.mark.skipif(not problems.AVAILABLE, reason=problems.ABSENT)
def test_boehm_matches_its_published_log_likelihood():
    case = problems.load("boehm")
    nominal = pd.read_csv(problems.SHARED / "problems/boehm/nominal.csv", index_col=0).iloc[:, 0]
    own = case.problem.model
    model = jenkf.ODE(own.vector_field, own.initial_function, observe=own.observe)
    problem = jenkf.Problem(case.problem.prior, model, case.problem.noise)
    found = jenkf.log_likelihood(problem, case.data, nominal.to_dict())
    assert found == pytest.approx(-138.222, abs=1e-3)


def test_simulated_rows_have_the_mean_and_covariance():
    values = jenkf.simulate(PROBLEM, {"a": 4, "offset": 10}, TIMES, key=0).values
    np.testing.assert_allclose(values.mean(axis=0), [12, 14], atol=4 * np.sqrt(2 / 4000))
    np.testing.assert_allclose(np.cov(values.T), COV, atol=4 * np.sqrt(8 / 4000))


def test_a_failed_model_is_impossible_and_cannot_be_simulated():
    data = jenkf.Observations([0], [[1, 2]])
    assert jenkf.log_likelihood(PROBLEM, data, {"a": -1}) == -np.inf
    with pytest.raises(jenkf.SamplerError, match="row 0"):
        jenkf.simulate(PROBLEM, {"a": -1}, [0], key=0)


def test_importing_changes_no_jax_setting():
    code = (
        "import jax; before = dict(jax.config.values); import jenkf; "
        "changed = [k for k in before if jax.config.values[k] != before[k]]; "
        "assert not changed, changed"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
