"""The Kalman kernels against their textbook equations, in natural coordinates."""

import jax
import numpy as np
import pytest
from scipy.stats import multivariate_normal

from jenkf.kernels.enkf import KalmanKernel
from jenkf.problem.evaluation import Residuals

pytestmark = pytest.mark.usefixtures("x64")

SIZE, DIM = 60, 3
# Large enough for the explicit covariances below to keep their digits.
DELTA = 0.05
NOISE = np.array([[0.5, 0.2], [0.2, 0.8]])
NOISE_ROOT = np.linalg.cholesky(NOISE)
DATA = np.array([1.0, -0.5])
X = np.random.default_rng(0).normal(size=(SIZE, DIM)) @ [[1, 0.3, 0], [0, 2, 0.5], [0, 0, 0.4]] + 1
G = np.column_stack([X[:, 0] + 0.3 * X[:, 1] ** 2, np.sin(X[:, 2]) - X[:, 0]])
EQUAL = np.full(SIZE, 1 / SIZE)
WEIGHTS = pytest.mark.parametrize(
    "weights", [EQUAL, np.random.default_rng(1).dirichlet(np.ones(SIZE))], ids=["equal", "uneven"]
)


def fitted(weights, predictions=G, positions=X):
    deviation = (predictions - DATA) @ np.linalg.inv(NOISE_ROOT).T
    return KalmanKernel.fit(positions, weights, Residuals(deviation[:, None], None, None))


def natural_gain(kernel):
    return kernel.frame.factor @ kernel.gain @ np.linalg.inv(NOISE_ROOT)


def equations(weights):
    """The gain Q, Sigma^q, the forward means T(x) and Sigma^K."""
    joint = np.cov(np.hstack([X, G]).T, aweights=weights)
    spread = joint[:DIM, :DIM]
    gain = joint[:DIM, DIM:] @ np.linalg.inv(joint[DIM:, DIM:] + NOISE)
    return gain, spread, X + (DATA - G) @ gain.T, gain @ NOISE @ gain.T + DELTA**2 * spread


def log_normal(deviations, covariance):
    return multivariate_normal(cov=covariance).logpdf(np.asarray(deviations))


@WEIGHTS
def test_gain_and_forward_kernel(weights):
    kernel, (gain, spread, means, covariance) = fitted(weights), equations(weights)
    np.testing.assert_allclose(natural_gain(kernel), gain)
    np.testing.assert_allclose(kernel.frame.factor @ kernel.frame.factor.T, spread)
    np.testing.assert_allclose(kernel.frame.colour(kernel.forward_mean()), means)
    root = kernel.frame.factor @ kernel.forward_noise(DELTA).factor
    np.testing.assert_allclose(root @ root.T, covariance)


@WEIGHTS
def test_the_papers_backward_kernel(weights):
    gain, spread, means, forward = equations(weights)
    moved, log_ratio = fitted(weights).move(jax.random.key(0), DELTA, "paper")
    inverse, identity = np.linalg.inv(forward + spread), np.eye(DIM)
    back = (moved - gain @ (DATA - weights @ G)) @ (identity - forward @ inverse).T
    back += (identity - spread @ inverse) @ (weights @ X)
    log_backward = log_normal(X - back, spread - spread @ inverse @ spread)
    np.testing.assert_allclose(log_ratio, log_backward - log_normal(moved - means, forward))


@WEIGHTS
def test_the_linear_backward_kernel_conditions_the_joint_gaussian(weights):
    _, spread, means, forward = equations(weights)
    moved, log_ratio = fitted(weights).move(jax.random.key(0), DELTA, "linear")
    joint = np.cov(np.hstack([X, means]).T, aweights=weights)
    slope = joint[:DIM, DIM:] @ np.linalg.inv(joint[DIM:, DIM:] + forward)
    back = weights @ X + (moved - weights @ means) @ slope.T
    log_backward = log_normal(X - back, spread - slope @ joint[DIM:, :DIM])
    np.testing.assert_allclose(log_ratio, log_backward - log_normal(moved - means, forward))


@pytest.mark.parametrize("fault", [np.nan, np.inf, 1e19])
@pytest.mark.filterwarnings("ignore:invalid value")
def test_the_gain_ignores_a_faulty_particle(fault):
    predictions = G.copy()
    predictions[0, 0] = fault
    kernel, others = fitted(EQUAL, predictions), np.append(0, np.full(SIZE - 1, 1 / (SIZE - 1)))
    np.testing.assert_allclose(natural_gain(kernel), equations(others)[0])
    assert np.isfinite(kernel.move(jax.random.key(0), 1e-4, "paper")[1]).all()


def test_the_weights_do_not_depend_on_the_parameters_scales():
    plain, scaled = (
        fitted(EQUAL, positions=X * scales).move(jax.random.key(0), 1e-4, "paper")[1]
        for scales in (np.ones(DIM), np.array([1e-6, 1, 1e6]))
    )
    np.testing.assert_allclose(scaled, plain, atol=1e-6)
