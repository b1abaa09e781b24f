"""Kalman transport: one affine map that takes an ensemble across many rows at once.

The *anchor* is the ensemble at its last refresh, whitened to u. Each later row's residuals, in
units of the noise, are regressed on u: slope H, mean r, unexplained variance s. Then

    P = I + sum H' H / (1 + s),    u -> P^(-1/2) u - P^(-1) sum H' r / (1 + s)

is the square-root Kalman update for all those rows. The map is invertible and deterministic, so
the exact weight is pi_new(T x) |det T| / pi_old(x), with no backward kernel.

Everything here is fitted on each half of the ensemble, and applied to the other.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jenkf.kernels.residuals import standardise
from jenkf.numerics import halves
from jenkf.numerics.gaussian import Normal, Points
from jenkf.numerics.weights import LogWeights, Scalar
from jenkf.problem.evaluation import PerParticle, Residuals


class Regression(NamedTuple):
    """Residuals as a linear function of the anchor's whitened positions."""

    slope: Float[Array, "2 dim columns"]
    mean: Float[Array, "2 columns"]
    unexplained: Float[Array, "2 columns"]

    def nonlinearity(self) -> Scalar:
        """The unexplained variance in all: about that of the log weights after a transport."""
        return jnp.sum(self.unexplained) / 2

    def sharpness(self) -> Scalar:
        """By how much these rows multiply the precision, at most."""
        return jnp.sum(self.slope**2) / 2


class Anchor(NamedTuple):
    """The ensemble at its last refresh, and the Kalman sums over the rows since.

    Attributes:
        frame: Each half's Gaussian fit.
        weights: The weights then, summing to 1 in each half.
        whitened: The positions, each in its own half's frame.
        precision: P - I.
        pull: The sum of H' r / (1 + s).
        nonlinearity: The sum of s.
    """

    frame: Normal
    weights: Float[Array, "2 half"]
    whitened: Float[Array, "2 dim half"]
    precision: Float[Array, "2 dim dim"]
    pull: Float[Array, "2 dim"]
    nonlinearity: Scalar

    @classmethod
    def at(cls, position: Points, log_weights: LogWeights) -> "Anchor":
        """Start afresh from a weighted ensemble."""
        dim = position.shape[1]
        weights = halves.split(jnp.exp(log_weights), fill=0.0)
        weights /= jnp.sum(weights, axis=1, keepdims=True)
        frame = jax.vmap(Normal.fit)(halves.split(position), weights)
        whitened = jax.vmap(Normal.whiten)(frame, halves.split(position)).mT
        return cls(
            frame, weights, whitened, jnp.zeros((2, dim, dim)), jnp.zeros((2, dim)), jnp.zeros(())
        )

    def regress(self, residuals: Residuals) -> Regression:
        """Linearise new rows around the anchor."""

        def on_half(weights: Array, whitened: Array, residuals: Residuals) -> Regression:
            scaled = standardise(residuals, weights)
            mean = weights @ scaled
            centred = scaled - mean[None, :]
            weighted = centred * (weights / (1 - jnp.sum(weights**2)))[:, None]
            slope = whitened @ weighted
            variance = jnp.sum(weighted * centred, axis=0)
            # Below this, the difference is rounding error.
            resolution = 100 * jnp.finfo(variance.dtype).eps * variance
            return Regression(
                slope, mean, jnp.maximum(variance - jnp.sum(slope**2, axis=0), resolution)
            )

        return jax.vmap(on_half)(self.weights, self.whitened, jax.tree.map(halves.split, residuals))

    def add(self, regression: Regression, exponent: Scalar) -> "Anchor":
        """Take in rows whose likelihood is raised to `exponent`."""
        trust = exponent / (1 + exponent * regression.unexplained)
        damped = regression.slope * trust[:, None, :]
        return self._replace(
            precision=self.precision + damped @ regression.slope.mT,
            pull=self.pull + jnp.sum(damped * regression.mean[:, None, :], axis=2),
            nonlinearity=self.nonlinearity + exponent * regression.nonlinearity(),
        )

    def transport(self, position: Points) -> tuple[Points, PerParticle]:
        """The mapped positions T x, and log |det T|."""

        def on_half(
            frame: Normal, precision: Array, pull: Array, points: Points
        ) -> tuple[Array, Array]:
            values, vectors = jnp.linalg.eigh(precision)
            values = 1 + jnp.maximum(values, 0.0)
            shift = -vectors @ (pull @ vectors / values)
            contraction = (vectors / jnp.sqrt(values)[None, :]) @ vectors.T
            moved = frame.colour(frame.whiten(points) @ contraction + shift[None, :])
            return moved, jnp.full(len(points), -jnp.sum(jnp.log(values)) / 2)

        others = halves.swap((self.frame, self.precision, self.pull))
        moved, log_volume = jax.vmap(on_half)(*others, halves.split(position))
        return halves.join(moved, len(position)), halves.join(log_volume, len(position))
