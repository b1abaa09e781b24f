"""Summaries of weighted samples, in NumPy."""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.special import ndtri

Weights = Float[np.ndarray, " particles"]
Table = Float[np.ndarray, "particles columns"]

_MOST_REGRESSED = 4000
# A mode has at least this many distinct particles, and this share of the weight.
_LEAST_IN_A_MODE, _LEAST_MODE_SHARE = 8, 0.01
# The widest spacing among a thousand even draws is about this many times the mean.
_CHANCE_SPACINGS = 8
_DEEP_VALLEY = 8.0
_LEVELS = {"q05": 0.05, "q25": 0.25, "q50": 0.5, "q75": 0.75, "q95": 0.95}


def summary(values: Table, weights: Weights, labels: list[str]) -> pd.DataFrame:
    """A row for each column: its mean, sd and quantiles."""
    table = np.concatenate(
        [moments(values, weights), quantiles(values, weights, [*_LEVELS.values()])]
    )
    return pd.DataFrame(table.T, pd.Index(labels, name="parameter"), ["mean", "sd", *_LEVELS])


def moments(values: Table, weights: Weights) -> Float[np.ndarray, "2 columns"]:
    """Each column's mean and standard deviation."""
    values, weights = values[weights > 0], weights[weights > 0] / weights.sum()
    mean = weights @ values
    return np.stack([mean, np.sqrt(weights @ (values - mean) ** 2)])


def quantiles(
    values: Table, weights: Weights, levels: list[float]
) -> Float[np.ndarray, "levels columns"]:
    """Each column's quantiles."""
    used = weights > 0
    return np.quantile(values[used], levels, axis=0, weights=weights[used], method="inverted_cdf")


def resample(weights: Weights, size: int, rng: np.random.Generator) -> Int[np.ndarray, " size"]:
    """Indices for equally weighted draws: systematic resampling, in random order."""
    alive = np.flatnonzero(weights > 0)
    cumulative = np.cumsum(weights[alive])
    points = (np.arange(size) + rng.random()) / size * cumulative[-1]
    return rng.permutation(alive[np.minimum(np.searchsorted(cumulative, points), len(alive) - 1)])


def separate_modes(values: Table, weights: Weights) -> list[Int[np.ndarray, " members"]]:
    """The particles of each mode, the heaviest first. A deep valley in any column parts two."""
    modes, pending = [], [np.flatnonzero(weights > 0)]
    shares = weights / weights.sum()
    while pending:
        members = pending.pop()
        valleys = [_deepest_valley(column, shares[members]) for column in values[members].T]
        column = int(np.argmax([depth for depth, _ in valleys]))
        depth, place = valleys[column]
        if depth < _DEEP_VALLEY:
            modes.append(members)
        else:
            below = values[members, column] < place
            pending += [members[below], members[~below]]
    return sorted(modes, key=lambda members: -weights[members].sum())


def _deepest_valley(column: Weights, shares: Weights) -> tuple[float, float]:
    """How many times lower the density is than on either side, and where.

    Density is measured by the spacing of distinct values, so that modes of any width show.
    """
    distinct, inverse = np.unique(column, return_inverse=True)
    cumulative = np.cumsum(np.bincount(inverse, shares))
    span = max(_LEAST_IN_A_MODE, round(_LEAST_MODE_SHARE * len(distinct) / shares.sum()))
    if len(distinct) < 2 * span + 2:
        return 0.0, 0.0
    mass, width = cumulative[span:] - cumulative[:-span], distinct[span:] - distinct[:-span]
    density = np.where(mass > _LEAST_MODE_SHARE / 2, mass / width, 0.0)
    # Window i spans the values i to i + span. The sides of window i end and begin at its ends.
    left, right = np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1]
    gap = np.diff(distinct)[span:-span]
    sides = np.minimum(left[: len(gap)], right[span + 1 :])
    typical = cumulative[-1] / len(distinct)
    # A gap of one spacing is noisy, so it counts as if it held a few particles.
    depth = sides * gap / (_CHANCE_SPACINGS * typical)
    at = int(np.argmax(depth))
    return float(depth[at]), float(distinct[span + at + 1])


def tail_index(weights: Weights) -> float:
    """Hill's estimate of the Pareto shape of the largest weights."""
    weights = weights[weights > 0]
    count = int(min(len(weights) / 5, 3 * np.sqrt(len(weights))))
    if count < 5:
        return 0.0
    largest = np.log(np.partition(weights, -count - 1)[-count - 1 :])
    return float(np.mean(largest[1:]) - largest[0])


def is_misplaced(position: Table, weights: Weights, log_density: Weights) -> bool:
    """Whether a nearly quadratic log density is clearly not that of the sample's own Gaussian fit.

    It stays silent if the density is far from Gaussian, or the sample too small to tell.
    """
    used = np.flatnonzero(weights > 0)
    used = used[:: 1 + len(used) // _MOST_REGRESSED]
    position, weights = position[used], weights[used] / weights[used].sum()
    first, second = np.triu_indices(position.shape[1] + 1)
    by_chance = len(first) * np.sum(weights**2)
    if by_chance > 1 / 3:
        return False
    root = np.sqrt(weights)[:, None]
    centred = position - weights @ position
    whitened = centred @ np.linalg.pinv(np.linalg.qr(root * centred, mode="r"))
    excess = log_density[used] + np.sum(whitened**2, axis=1) / 2
    excess = root[:, 0] * (excess - weights @ excess)
    design = np.column_stack([np.ones(len(used)), whitened])
    features = root * design[:, first] * design[:, second]
    explained = np.sum((features @ np.linalg.lstsq(features, excess)[0]) ** 2)
    return bool(explained > 0.2 + 4 * by_chance and explained > 2 * (excess @ excess - explained))


def r_hat(
    values: Float[np.ndarray, "runs particles columns"],
    weights: Float[np.ndarray, "runs particles"],
) -> Float[np.ndarray, " columns"]:
    """The potential scale reduction between runs, on normal scores of weighted ranks.

    As in Vehtari et al. (arXiv 1903.08008), it is the larger of that for the values, which
    compares locations, and that for their distances from the median, which compares spreads.
    """

    def scores(column: Float[np.ndarray, "runs particles"]) -> Float[np.ndarray, "runs particles"]:
        _, ranks = np.unique(column.ravel(), return_inverse=True)
        shares = np.bincount(ranks, weights.ravel()) / len(weights)
        levels = np.clip(np.cumsum(shares) - shares / 2, 1e-9, 1 - 1e-9)
        return ndtri(levels)[ranks].reshape(column.shape)

    def reduction(z: Float[np.ndarray, "runs particles"]) -> float:
        means = np.sum(weights * z, axis=1)
        within = np.mean(np.sum(weights * (z - means[:, None]) ** 2, axis=1))
        return float(np.sqrt(1 + np.var(means, ddof=1) / max(within, 1e-12)))

    bulk = [scores(column) for column in np.moveaxis(values, 2, 0)]
    return np.array([max(reduction(z), reduction(scores(np.abs(z)))) for z in bulk])
