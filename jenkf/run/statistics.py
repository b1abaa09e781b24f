"""Summaries of weighted samples, in NumPy."""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.special import ndtri

Weights = Float[np.ndarray, " particles"]
Table = Float[np.ndarray, "particles columns"]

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


def tail_index(weights: Weights) -> float:
    """Hill's estimate of the Pareto shape of the largest weights."""
    weights = weights[weights > 0]
    count = int(min(len(weights) / 5, 3 * np.sqrt(len(weights))))
    if count < 5:
        return 0.0
    largest = np.log(np.partition(weights, -count - 1)[-count - 1 :])
    return float(np.mean(largest[1:]) - largest[0])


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
