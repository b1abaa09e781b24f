"""Kalman transport against the conjugate update, and its determinant against its Jacobian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jenkf.kernels.transport import KalmanUpdate
from jenkf.numerics.weights import uniform
from jenkf.problem.evaluation import Residuals

pytestmark = pytest.mark.usefixtures("x64")

SIZE = 1001
SD = np.array([1.0, 5.0, 0.2])
X = np.random.default_rng(0).normal(size=(SIZE, 3)) * SD
DESIGN = np.array([[2.0, 0.5, 0.0], [-1.0, 0.2, 9.0]])
DATA = np.array([1.0, -2.0])


def log_prior(x):
    return -np.sum((x / SD) ** 2, axis=1) / 2


@jax.jit
def transport(deviation, exponent, points):
    anchor = KalmanUpdate.at(X, uniform(SIZE), log_prior(X))
    regression = anchor.regress(Residuals(deviation[:, None], None, None))
    return anchor.add(regression, exponent).transport(points)


@pytest.mark.parametrize("exponent", [0.1, 1.0])
def test_a_linear_model_leaves_every_weight_at_the_evidence(exponent):
    moved, log_volume = transport(X @ DESIGN.T - DATA, exponent, X)
    log_gain = -exponent * np.sum((moved @ DESIGN.T - DATA) ** 2, axis=1) / 2
    marginal = np.eye(2) + exponent * DESIGN * SD**2 @ DESIGN.T
    log_evidence = -(exponent * DATA @ np.linalg.solve(marginal, DATA))
    log_evidence = (log_evidence - np.linalg.slogdet(marginal)[1]) / 2
    log_weights = log_prior(moved) + log_gain + log_volume - log_prior(X)
    np.testing.assert_allclose(log_weights, log_evidence, atol=0.01)


def test_the_log_volume_is_that_of_the_jacobian():
    deviation = np.sin(X) @ DESIGN.T - DATA
    moved, log_volume = transport(deviation, 1.0, X)
    columns = [transport(deviation, 1.0, X + shift)[0] - moved for shift in np.eye(3)]
    np.testing.assert_allclose(log_volume, np.linalg.slogdet(jnp.stack(columns, axis=2))[1])
    assert np.all(log_volume < -0.1)
