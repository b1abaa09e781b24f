"""Whether the residuals at a point look as the noise says that they should."""

import numpy as np
from jaxtyping import Float, Int
from scipy.special import ndtri_exp

from jenkf.checks.search.posterior import Posterior
from jenkf.problem.comparison import sides_of

# In standard deviations of a statistic.
_SIGNIFICANT = 3.0
# Irregular times can show a wave that is this many times shorter than their mean gap.
_RESOLUTION = 16
_MOST_CELLS = 2**22


def misfits(posterior: Posterior, point: Float[np.ndarray, " dim"]) -> bool:
    """Whether any channel's residuals are too large, or follow a trend or a wave."""
    data = posterior.fit.data[posterior.fit.informative]
    times = data.times.reshape(len(data), -1)[:, 0]
    order = np.lexsort((times, data.group_index))  # A trend shows within a group.
    residuals = posterior.score(point[None]).standardised()[0]
    residuals = imputed(residuals, sides_of(data), posterior.rng)[order]
    counts = np.maximum(np.sum(~np.isnan(data.values.reshape(len(data), -1)), axis=0), 1)
    squares = np.sum(residuals**2, axis=0) + 1e-300

    # Each is about standard normal for sound residuals; the first after Wilson and Hilferty.
    size = (np.cbrt(squares / counts) - 1) * np.sqrt(4.5 * counts)
    trend = np.sum(residuals[1:] * residuals[:-1], axis=0) / squares * np.sqrt(counts)
    cells = len(times) * int(np.clip(_MOST_CELLS // residuals.size, 1, _RESOLUTION))
    cell = (times[order] - times.min()) / (np.ptp(times) or 1.0) * (cells - 1)
    gridded = np.zeros((cells, len(counts)))
    np.add.at(gridded, np.rint(cell).astype(int), residuals)
    power = np.abs(np.fft.rfft(gridded, 2 * cells, axis=0)).max(axis=0) ** 2 / squares
    wave = np.sqrt(2 * np.maximum(power - np.log(cells), 0))
    return bool(np.max([size, trend, wave]) > np.sqrt(_SIGNIFICANT**2 + 2 * np.log(len(counts))))


def imputed(
    residuals: Float[np.ndarray, "rows channels"],
    sides: Int[np.ndarray, "rows channels"],
    rng: np.random.Generator,
) -> Float[np.ndarray, "rows channels"]:
    """With each censored value's residual drawn from the stated side of its limit.

    Their own are small and of one sign, which would hide a misfit's size and pass for a trend.
    """
    limited, residuals = sides != 0, residuals.copy()
    log_quantile = -(residuals[limited] ** 2) / 2 - rng.exponential(size=limited.sum())
    residuals[limited] = sides[limited] * ndtri_exp(log_quantile)
    return residuals
