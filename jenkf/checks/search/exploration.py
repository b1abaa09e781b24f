"""Looking for the posterior's peaks, with as much effort as the problem calls for."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from jenkf.checks.search import starts
from jenkf.checks.search.climbing import Limits, Peaks, climb
from jenkf.checks.search.posterior import Points, Posterior, concatenate, take

RELEVANT = np.log(1e-3)
"""The log of the share of the mass from which a peak counts."""

_FIRST_ROUND, _LARGEST_ROUND = 12, 64
_REARRANGED = 4
_STEPS, _THOROUGH_STEPS = 25, 150
_PATIENCE, _THOROUGH_PATIENCE = 3.0, 20.0
# Starts in a thorough search: where half of them come home, where few do, and at most.
_ENOUGH_STARTS, _THOROUGH_STARTS, _MOST_STARTS = 48, 200, 600
# Two ends are one peak if each lies within this squared distance of the other's Gaussian.
_SAME_PEAK = 4.0
# Residuals misfit if a statistic of theirs is this many of its sds too large.
_MISFIT = 3.0


class Effort(NamedTuple):
    """How hard to look.

    Attributes:
        runs: What a routine search may spend, in model runs.
        thorough_runs: What it may spend once there is reason for suspicion.
        share: Of the usual numbers of starts.
        suspicious: Whether there is such reason already.
    """

    runs: float
    thorough_runs: float
    share: float
    suspicious: bool


class Findings(NamedTuple):
    """What an exploration found.

    Attributes:
        peaks: Distinct ones, the heaviest first.
        misfit: Whether the residuals look wrong even at the highest.
        settled: False if new modes were still turning up when the effort was spent.
    """

    peaks: Peaks
    misfit: bool
    settled: bool


def explore(posterior: Posterior, home: Points, known: Points, effort: Effort) -> Findings:
    """Climb from points `home` in the ensemble, from `known` ones, and from new starts."""
    rng = posterior.rng
    thorough = effort.suspicious
    count = max(4, round(_FIRST_ROUND * min(effort.share, 1)))
    given = np.concatenate([home, known])
    best, peaks, turned = given[:1], None, given[:0]
    started = came_home = last_news = 0

    while True:
        spent = posterior.runs
        fresh = starts.scattered(posterior, count, best, thorough)
        if posterior.fit.method.takes_all_rows or (thorough and started):
            fresh[::2] = _led_by_early_rows(posterior, fresh[::2])
        if len(best) and not (len(turned) and (turned == best[0]).all(axis=1).any()):
            images = starts.rearranged(posterior, _REARRANGED * (1 + 2 * thorough), best[:1])
            fresh, turned = np.concatenate([fresh, images]), np.concatenate([turned, best[:1]])
        limits = Limits(
            steps=_THOROUGH_STEPS if thorough else _STEPS,
            runs=effort.thorough_runs if started else np.inf,
            highest=-np.inf if peaks is None else peaks.log_density.max(initial=-np.inf),
            patience=_THOROUGH_PATIENCE if thorough else _PATIENCE,
        )
        ends, shelves = climb(posterior, np.concatenate([given, fresh]), limits)
        before = _distinct(take(ends, slice(len(given)))) if peaks is None else peaks
        shelves = take(shelves, shelves.log_mass() > ends.log_mass() + 1)
        peaks = _distinct(concatenate([before, ends, shelves]))
        if not len(peaks.point):
            return Findings(peaks, misfit=False, settled=True)

        total = logsumexp(peaks.log_mass())
        started += count
        came_home += np.sum(ends.log_mass()[len(given) :][:count] > total + RELEVANT)
        news = _is_news(before, peaks)
        last_news = started if news else last_news
        misfit = _misfits(posterior, peaks.point[[np.argmax(peaks.log_density)]])
        unfinished = not thorough and (news or misfit)
        thorough |= news or misfit
        relevant = peaks.point[peaks.log_mass() > total + RELEVANT]
        best = relevant[rng.permutation(len(relevant))]
        # Climbs that a routine round cut short go on in a thorough one.
        given = take(ends, np.argsort(-ends.log_density)[: 4 * (unfinished or news)]).point

        if thorough:
            usual = _ENOUGH_STARTS if 2 * came_home >= started else _THOROUGH_STARTS
            wanted = min(max(usual * effort.share, 2 * last_news), _MOST_STARTS * effort.share)
        else:
            wanted = (_FIRST_ROUND if came_home == started else _THOROUGH_STARTS) * effort.share
        left = (effort.thorough_runs if thorough else effort.runs) - posterior.runs
        affordable = left / ((posterior.runs - spent) / count)
        count = int(min(wanted - started, affordable, _LARGEST_ROUND, 3 * started))
        if count < 4 and not unfinished:
            return Findings(peaks, misfit, settled=not (news and effort.share >= 1))
        count = max(count, 4)


def _led_by_early_rows(posterior: Posterior, points: Points) -> Points:
    """Climb on ever more of the rows. An oscillation's basins are wide while it is short."""
    rows = max(posterior.num_rows >> posterior.rng.integers(3, 6), posterior.dim + 1)
    while rows < posterior.num_rows:
        points = climb(posterior, points, Limits(steps=6, patience=np.inf), rows)[0].point
        rows = int(1.6 * rows) + 1
    return points


def _distinct(peaks: Peaks) -> Peaks:
    peaks = take(peaks, np.isfinite(peaks.log_density))
    peaks = take(peaks, np.argsort(-peaks.log_mass(), kind="stable")[:_LARGEST_ROUND])
    distance = peaks.distance(peaks.point)
    same = np.maximum(distance, distance.T) < _SAME_PEAK
    return take(peaks, ~np.triu(same, 1).any(axis=0))


def _is_news(before: Peaks, now: Peaks) -> bool:
    """Whether a peak of weight has turned up, away from all that were known.

    Climbs end all along a curved ridge, so a generous distance tells a new peak from a new end.
    """
    if not len(before.point):
        return True
    heavy = take(now, now.log_mass() > logsumexp(now.log_mass()) + np.log(0.02))
    return bool(np.any(np.all(~_overlap(before, heavy), axis=0)))


def _overlap(first: Peaks, second: Peaks) -> np.ndarray:
    """Which pairs are alike in height, and near each other by the spread of each coordinate."""
    spreads = [np.sum(p.axes**2 / p.precision[:, :, None], axis=1) for p in (first, second)]
    gaps = (first.point[:, None] - second.point[None]) ** 2
    near = np.all(gaps < 9 * (spreads[0][:, None] + spreads[1][None]), axis=2)
    return near & (first.log_mass()[:, None] > second.log_mass()[None] - 3)


def _misfits(posterior: Posterior, point: Points) -> bool:
    """Whether any channel's residuals are too large, or follow a trend or a wave."""
    data = posterior.fit.data[posterior.fit.informative]
    order = np.argsort(data.times.reshape(len(data), -1)[:, 0], kind="stable")
    residuals = posterior.score(point).standardised()[0, order]
    seen = ~np.isnan(data.values.reshape(len(data), -1))[order]
    counts = np.maximum(seen.sum(axis=0), 1)
    squares = np.sum(residuals**2, axis=0) + 1e-300
    # Each is about standard normal for sound residuals; the first after Wilson and Hilferty.
    size = (np.cbrt(squares / counts) - 1) * np.sqrt(4.5 * counts)
    trend = np.sum(residuals[1:] * residuals[:-1], axis=0) / squares * np.sqrt(counts)
    power = np.abs(np.fft.rfft(residuals, 2 * len(order), axis=0)).max(axis=0) ** 2 / squares
    wave = np.sqrt(2 * np.maximum(power - np.log(counts) - 1, 0))
    return bool(np.max([size, trend, wave]) > np.sqrt(_MISFIT**2 + 2 * np.log(len(counts))))
