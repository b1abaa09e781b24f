"""A Gaussian for each separate mode of a weighted sample."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import chdtri, logsumexp

from jenkf.numerics import statistics
from jenkf.numerics.statistics import Table, Weights


class Modes(NamedTuple):
    """Mode k is `centre[k] + normal @ root[k]`, with an upper triangular root."""

    shares: Float[np.ndarray, " modes"]
    centre: Float[np.ndarray, "modes dim"]
    root: Float[np.ndarray, "modes dim dim"]

    @classmethod
    def of(cls, points: Table, weights: Weights) -> "Modes":
        """For weights that sum to 1."""
        modes = statistics.separate_modes(points, weights)
        fits = [centre_and_root(points[own], weights[own] / weights[own].sum()) for own in modes]
        return cls(
            np.array([weights[own].sum() for own in modes]), *map(np.array, zip(*fits, strict=True))
        )

    def contain(self, points: Table, outside: float) -> Bool[np.ndarray, "modes points"]:
        """Which lie in each Gaussian, but for the share of it that is furthest `outside`."""
        return self._distances(points) < chdtri(points.shape[1], outside)

    def nearest(self, points: Table) -> Int[np.ndarray, " points"]:
        """The mode that each is the fewest standard deviations from."""
        return np.argmin(self._distances(points), axis=0)

    def log_density(self, points: Table) -> Weights:
        """That of their mixture."""
        widths = np.abs(np.diagonal(self.root, 0, 1, 2)) * np.sqrt(2 * np.pi)
        heights = np.log(self.shares) - np.log(widths).sum(axis=1)
        return logsumexp(heights[:, None] - self._distances(points) / 2, axis=0)

    def _distances(self, points: Table) -> Float[np.ndarray, "modes points"]:
        return np.sum(((points - self.centre[:, None]) @ np.linalg.inv(self.root)) ** 2, axis=2)


def centre_and_root(points: Table, weights: Weights) -> tuple[np.ndarray, np.ndarray]:
    """The mean, and a triangular root of the covariance that is never singular."""
    mean = weights @ points
    anomalies = np.sqrt(weights)[:, None] * (points - mean)
    root = np.linalg.qr(np.concatenate([anomalies, 1e-12 * np.eye(len(mean))]), mode="r")
    return mean, np.asarray(root)
