"""A mixture of many Student-t components, as a proposal for importance sampling.

Unlike the few components of `numerics.mixture`, these may number hundreds and differ in width by
many decades, so that a chain of them can follow a thin, curved ridge.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jenkf.checks.search.climbing import Peaks
from jenkf.checks.search.linearisation import Matrices
from jenkf.checks.search.posterior import PerPoint, Points, Posterior, concatenate, take
from jenkf.numerics import statistics
from jenkf.numerics.mixture import degrees_of_freedom

_CELLS_AT_ONCE = 2**17
# An axis is tried this many of its widths out, and shortened while the density falls over this
# many times as far as a Gaussian's would.
_PROBE, _TOO_STEEP = 2.0, 1.6
_MOST_PROBES = 5


class Mixture(NamedTuple):
    """Component k is `centre[k] + t @ root[k]`, for a standard t vector."""

    shares: Float[np.ndarray, " components"]
    centre: Float[np.ndarray, "components dim"]
    root: Matrices

    @classmethod
    def around(cls, peaks: Peaks) -> "Mixture":
        """One component for each peak, with equal shares."""
        root = peaks.axes / np.sqrt(peaks.precision)[:, :, None]
        return cls(np.full(len(root), 1 / len(root)), peaks.point, root)

    @classmethod
    def of_sample(cls, points: Points, weights: PerPoint) -> "Mixture":
        """One component with the sample's mean and covariance."""
        mean = weights @ points
        anomalies = np.sqrt(weights)[:, None] * (points - mean)
        root = np.linalg.qr(np.concatenate([anomalies, 1e-12 * np.eye(len(mean))]), mode="r")
        return cls(np.ones(1), mean[None], root[None])

    def joined(self, other: "Mixture", share: float) -> "Mixture":
        """Both, with `share` of the whole for the other."""
        return concatenate([self.scaled_to(1 - share), other.scaled_to(share)])

    def scaled_to(self, total: float) -> "Mixture":
        """With shares that sum to `total`."""
        return self._replace(shares=self.shares * (total / self.shares.sum()))

    def draw(self, count: int, rng: np.random.Generator) -> Points:
        """Draws, with each component's number as near its share as can be."""
        dim = self.centre.shape[1]
        dof, chosen = degrees_of_freedom(dim), statistics.resample(self.shares, count, rng)
        standard = rng.normal(size=(count, dim)) * np.sqrt(dof / rng.chisquare(dof, (count, 1)))
        return self.centre[chosen] + (standard[:, None] @ self.root[chosen])[:, 0]

    def log_density(self, points: Points) -> PerPoint:
        """The normalised log density."""
        return np.concatenate(
            [top + np.log(terms.sum(axis=0)) for top, terms in self._terms(points)]
        )

    def members(self, points: Points, rng: np.random.Generator) -> Int[np.ndarray, " points"]:
        """For each point, a component drawn by its share of the density there."""
        sums = (np.cumsum(terms, axis=0) for _, terms in self._terms(points))
        return np.concatenate([np.sum(x < x[-1] * rng.random(x.shape[1]), axis=0) for x in sums])

    def refitted(self, points: Points, weights: PerPoint, rng: np.random.Generator) -> "Mixture":
        """One step of expectation maximisation. A component with few members hardly changes."""
        (count, dim), member = self.centre.shape, self.members(points, rng)
        whitened = ((points - self.centre[member])[:, None] @ np.linalg.inv(self.root)[member])[
            :, 0
        ]
        design = np.column_stack([np.ones(len(points)), whitened])
        sums, squares = np.zeros((count, dim + 1, dim + 1)), np.bincount(member, weights**2, count)
        for index in np.unique(member):
            own = member == index
            sums[index] = (design[own].T * weights[own]) @ design[own]
        mass = sums[:, 0, 0]
        effective = mass**2 / (squares + 1e-300)
        trust = (effective / (effective + 10 + dim**2 / 2))[:, None, None]
        moments = trust * sums / (mass + 1e-300)[:, None, None] + (1 - trust) * np.eye(dim + 1)
        factor = np.linalg.cholesky(moments)
        centre = self.centre + (factor[:, None, 1:, 0] @ self.root)[:, 0]
        shares = (self.shares + 2 * mass) / 3
        return Mixture(shares, centre, factor[:, 1:, 1:].mT @ self.root)

    def _terms(self, points: Points) -> Iterator[tuple[PerPoint, np.ndarray]]:
        """Block by block: the largest log term at each point, and all terms over the largest."""
        (count, dim), inverse = self.centre.shape, np.linalg.inv(self.root)
        dof = degrees_of_freedom(dim)
        power = (dof + dim) / 2
        constant = math.lgamma(power) - math.lgamma(dof / 2) - dim / 2 * math.log(dof * math.pi)
        heights = constant + np.log(self.shares) - np.linalg.slogdet(self.root)[1]
        affine = np.concatenate([inverse, -self.centre[:, None] @ inverse], axis=1)
        affine = affine.transpose(2, 0, 1).reshape(dim * count, dim + 1)
        size = max(16, _CELLS_AT_ONCE // (count * dim))
        for first in range(0, len(points), size):
            block = points[first : first + size]
            whitened = (affine @ np.vstack([block.T, np.ones(len(block))])).reshape(dim, count, -1)
            distances = np.einsum("dkp,dkp->kp", whitened, whitened)
            log_terms = heights[:, None] - power * np.log(1 + distances / dof)
            top = log_terms.max(axis=0)
            yield top, np.exp(np.maximum(log_terms - top, -60.0))


def calibrated(posterior: Posterior, peaks: Peaks) -> Peaks:
    """Shorten each Gaussian's axes to where it fits: a curved ridge soon leaves its tangent."""
    precision = peaks.precision.copy()
    peak, axis = np.nonzero(np.ones(precision.shape))
    for _ in range(_MOST_PROBES):
        if not len(peak):
            break
        own = take(peaks, peak)
        offset = _PROBE * peaks.axes[peak, axis] / np.sqrt(precision[peak, axis])[:, None]
        sides = posterior.log_density(np.concatenate([own.point + offset, own.point - offset]))
        falls = own.log_density - sides.reshape(2, -1)
        # Beside an edge of the support, the open side decides.
        fall = np.where(np.isinf(falls).any(axis=0), falls.min(axis=0), falls.mean(axis=0))
        steepness = fall / (_PROBE**2 / 2)
        steep = steepness > _TOO_STEEP
        peak, axis, steepness = peak[steep], axis[steep], steepness[steep]
        # Off a curved ridge the fall grows with the fourth power of the distance.
        precision[peak, axis] *= np.where(np.isinf(steepness), 4, np.sqrt(steepness).clip(1.5, 1e4))
    return peaks._replace(precision=precision)
