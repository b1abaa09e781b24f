"""The ensemble Kalman update as a forward kernel K, and a backward kernel L to go with it.

This is section 5 of the paper, in coordinates where the ensemble's Gaussian fit q is N(0, I)
and the noise covariance R is I. With r(x) the prediction minus the data, and Q the gain:

    K(x' | x) = N(x - Q r(x), Q Q' + delta^2 I)

L is the posterior of x given x' under q and a linear stand-in K^ for K. It is evaluated by
Bayes' rule, L = q K^ / (the marginal of x'), because the paper's explicit covariance subtracts
matrices that agree to eight digits.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jenkf.kernels.residuals import Scaled, standardise, trustworthy
from jenkf.numerics.gaussian import Normal, Points, anomalies, standard_log_density
from jenkf.numerics.weights import Scalar
from jenkf.problem.evaluation import PerParticle, Residuals

BACKWARD_KERNELS = ("paper", "linear")


class KalmanKernel(NamedTuple):
    """The ensemble Kalman update for one row.

    Attributes:
        usable: The particles whose predictions went into it.
        frame: The Gaussian fit q to the ensemble: the paper's xi and Sigma^q.
        whitened: The particles in that frame.
        residuals: Each particle's r(x); the mean one for a particle with no usable prediction.
        mean_residual: The paper's mean prediction, minus the data.
        gain: The paper's Q^x, between whitened residuals and whitened positions.
        slope: The regression of residuals on whitened positions.
        unexplained: A square root of the covariance of what that regression misses.
    """

    usable: Bool[Array, " particles"]
    frame: Normal
    whitened: Points
    residuals: Scaled
    mean_residual: Float[Array, " columns"]
    gain: Float[Array, "dim columns"]
    slope: Float[Array, "columns dim"]
    unexplained: Scaled

    @classmethod
    def fit(cls, position: Points, weights: PerParticle, residuals: Residuals) -> "KalmanKernel":
        """Estimate the gain from a weighted ensemble and its predictions."""
        usable = trustworthy(residuals, weights)
        weights = jnp.where(usable, weights, 0.0) / jnp.sum(weights, where=usable)
        frame = Normal.fit(position, weights)
        whitened = frame.whiten(position)
        scaled = standardise(residuals, weights)
        _, position_root = anomalies(whitened, weights)
        mean, residual_root = anomalies(scaled, weights)
        # The thin SVD gives C_xr (C_rr + I)^-1 without squaring the condition number, and without
        # a matrix of channels by channels.
        left, singular, right = jnp.linalg.svd(jnp.nan_to_num(residual_root), full_matrices=False)
        gain = (position_root.T @ left * (singular / (singular**2 + 1))[None, :]) @ right
        slope = residual_root.T @ position_root
        scaled = jnp.where(usable[:, None], scaled, mean[None, :])
        unexplained = residual_root - position_root @ slope.T
        return cls(usable, frame, whitened, scaled, mean, gain, slope, unexplained)

    def nonlinearity(self) -> Scalar:
        """The variance of the predictions that is not linear in the positions, in noise units."""
        return jnp.sum(self.unexplained**2)

    def forward_mean(self) -> Points:
        """The paper's T(x), whitened."""
        return self.whitened - self.residuals @ self.gain.T

    def forward_noise(self, delta: float) -> Normal:
        """N(0, Sigma^K), whitened."""
        return Normal.centred(self.gain, delta * jnp.eye(len(self.gain)))

    def backward_log_density(self, moved: Points, delta: float, kind: str) -> PerParticle:
        """log L(x | x'), for whitened x'.

        The "paper" kernel takes K^ to shift all particles alike. The "linear" one keeps K's linear
        dependence on x, and treats the rest as noise: the joint Gaussian of Green et al.
        """
        matrix, noise = jnp.eye(len(self.gain)), self.forward_noise(delta)
        if kind == "linear":
            matrix -= self.gain @ self.slope
            noise = Normal.centred(noise.factor, self.gain @ self.unexplained.T)
        unshifted = moved + (self.gain @ self.mean_residual)[None, :]
        return (
            standard_log_density(self.whitened)
            + noise.log_density(unshifted - self.whitened @ matrix.T)
            - Normal.centred(matrix, noise.factor).log_density(unshifted)
        )

    def move(self, key: PRNGKeyArray, delta: float, backward: str) -> tuple[Points, PerParticle]:
        """Draw x' from K, and give log L(x | x') - log K(x' | x)."""
        noise = self.forward_noise(delta)
        normals = jax.random.normal(key, self.whitened.shape, self.whitened.dtype)
        moved = self.forward_mean() + noise.colour(normals)
        log_forward = standard_log_density(normals) - noise.log_volume()
        log_backward = self.backward_log_density(moved, delta, backward)
        return self.frame.colour(moved), log_backward - log_forward
