"""Looking for the posterior's peaks, with as much effort as the problem calls for."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool
from scipy.special import logsumexp

from jenkf.checks.search import starts
from jenkf.checks.search.climbing import Limits, Peaks, climb
from jenkf.checks.search.importance import Sample
from jenkf.checks.search.misfit import misfits
from jenkf.checks.search.mixture import Mixture
from jenkf.checks.search.posterior import Points, Posterior, concatenate, take
from jenkf.numerics import statistics

RELEVANT = np.log(1e-3)
"""The log of the share of the mass from which a peak counts."""

# New modes are news if they hold this share together. The search has settled if none came after
# this share of its starts.
_NEWSWORTHY, _SETTLED = 0.02, 0.75
_FIRST_ROUND, _SMALLEST_ROUND, _LARGEST_ROUND = 12, 6, 64
# Numbers of starts: where half of them come home, where fewer do, and while modes keep turning up.
_ENOUGH_STARTS, _MANY_STARTS, _MOST_STARTS = 48, 200, 600
# Two ends are one peak if each lies within this squared distance of the other's Gaussian.
_SAME_PEAK = 4.0
_RANDOM_PARTICLES, _MOST_MODES, _MOST_FURTHER_ENDS = 3, 256, 48


class _Style(NamedTuple):
    """The candidates for each start, the starts from rearranging a peak, and how to climb."""

    choice: int
    rearranged: int
    limits: Limits


_ROUTINE = _Style(10, 4, Limits(steps=20, patience=2.0, corrections=1))
_THOROUGH = _Style(40, 12, Limits(steps=150, patience=20.0, corrections=2))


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


def explore(
    posterior: Posterior, ensemble: Sample | None, given: Points, effort: Effort
) -> Findings:
    """Climb from the ensemble, from `given` points, and then from new starts, round by round.

    A routine search is short. It turns thorough once it meets a mode that the ensemble lacks, or
    if the residuals look wrong.
    """
    thorough, known, peaks = effort.suspicious, None, None
    if ensemble is not None:
        known = Mixture.of_sample(ensemble.points, ensemble.weights)
        given = np.concatenate([_home(posterior, ensemble), given])
    to_rearrange = given[:1]
    scouting = posterior.fit.method.takes_all_rows and effort.share >= 0.5
    count = max(_SMALLEST_ROUND, round(_FIRST_ROUND * min(effort.share, 1)))
    started = came_home = last_news = 0
    begun, most_runs = posterior.runs, posterior.runs + effort.thorough_runs

    while True:
        spent, style = posterior.runs, _THOROUGH if thorough else _ROUTINE
        fresh = [starts.scattered(posterior, count, style.choice, known), given]
        fresh += [starts.rearranged(posterior, style.rearranged, x) for x in to_rearrange]
        limits = style.limits
        if peaks is not None:
            limits = limits._replace(runs=most_runs, highest=peaks.log_density.max())
        ends, shelves = climb(posterior, np.concatenate(fresh), limits)
        shelves = take(shelves, shelves.log_mass() > ends.log_mass() + 1)
        before = peaks
        peaks, leads = _distinct(concatenate([x for x in (before, ends, shelves) if x is not None]))
        started += count
        if not len(peaks.point):
            if started >= _MANY_STARTS * effort.share or posterior.runs > most_runs:
                return Findings(peaks, misfit=False, settled=True)
            peaks, given, to_rearrange, count = None, given[:0], given[:0], _LARGEST_ROUND
            continue

        log_share = peaks.log_mass() - logsumexp(peaks.log_mass()[leads])
        relevant = take(peaks, log_share > RELEVANT)
        is_news = leads & (log_share > RELEVANT) & _are_new(peaks, before, ensemble)
        news = take(peaks, is_news & (np.exp(log_share[is_news]).sum() > _NEWSWORTHY))
        came_home += np.sum(_overlap(take(ends, slice(count)), take(peaks, [0])))
        last_news = started if len(news.point) else last_news
        misfit = misfits(posterior, peaks.point[np.argmax(peaks.log_density)])
        roused = not thorough and (misfit or last_news > 0)
        thorough |= roused

        known, to_rearrange = Mixture.around(relevant), news.point[:2]
        if roused and not len(to_rearrange):
            to_rearrange = peaks.point[:1]
        # The best climbs go on if they were cut short, or have found something.
        given = ends.point[np.argsort(-ends.log_density)[: 4 * (roused or last_news == started)]]
        if scouting and (thorough or came_home < started):
            given, scouting = np.concatenate([given, starts.scouted(posterior)]), False

        scattered = 2 * came_home < started
        if thorough:
            wanted = (_MANY_STARTS if scattered else _ENOUGH_STARTS) * effort.share
            wanted = max(wanted, min(2 * last_news, _MOST_STARTS * posterior.fit.search))
        else:
            wanted = (_FIRST_ROUND if came_home == started else _MANY_STARTS) * effort.share
        if last_news:  # What an instalment has found is followed up as in a whole search.
            most_runs = begun + effort.thorough_runs * max(posterior.fit.search / effort.share, 1)
        left = (most_runs if thorough else begun + effort.runs) - posterior.runs
        more = min(wanted - started, left * count / (posterior.runs - spent))
        if scattered and not posterior.fit.problem.noise.is_constant:
            # An unknown noise level swallows whatever a wrong mode leaves unexplained.
            more = max(more, _ENOUGH_STARTS * effort.share - started)
        spent_all = posterior.runs > most_runs or started > _MOST_STARTS * posterior.fit.search
        if more < _SMALLEST_ROUND and (spent_all or not len(given)):
            countable = np.sum(leads & (log_share > RELEVANT)) < _MOST_MODES
            return Findings(peaks, misfit, bool(countable and last_news <= _SETTLED * started))
        count = int(np.clip(more, _SMALLEST_ROUND, min(_LARGEST_ROUND, 3 * started)))


def _home(posterior: Posterior, ensemble: Sample) -> Points:
    """Some particles, and one of each separate mode."""
    modes = statistics.separate_modes(ensemble.points, ensemble.weights)[:_LARGEST_ROUND]
    chosen = [mode[statistics.resample(ensemble.weights[mode], 1, posterior.rng)] for mode in modes]
    chosen.append(statistics.resample(ensemble.weights, _RANDOM_PARTICLES, posterior.rng))
    return ensemble.points[np.concatenate(chosen)]


def _distinct(peaks: Peaks) -> tuple[Peaks, Bool[np.ndarray, " peaks"]]:
    """Without repeats, the heaviest first; and which of them is the heaviest end in its mode."""
    peaks = take(peaks, np.isfinite(peaks.log_density))
    peaks = take(peaks, np.argsort(-peaks.log_mass(), kind="stable"))
    distance = peaks.distance(peaks.point)
    same = np.maximum(distance, distance.T) < _SAME_PEAK
    peaks = take(peaks, ~np.triu(same, 1).any(axis=0))
    leads = np.triu(_overlap(peaks, peaks), 1).sum(axis=0) == 0
    kept = np.where(leads, np.cumsum(leads) <= _MOST_MODES, np.cumsum(~leads) <= _MOST_FURTHER_ENDS)
    return take(peaks, kept), leads[kept]


def _are_new(peaks: Peaks, before: Peaks | None, ensemble: Sample | None) -> np.ndarray:
    """Which peaks lie away from all that were known, and hold no particle."""
    new = np.ones(len(peaks.point), bool)
    if before is not None:
        new &= ~_overlap(before, peaks).any(axis=0)
    if ensemble is not None:
        new &= peaks.are_empty(ensemble.points) | (peaks.log_mass() > ensemble.log_evidence + 2)
    return new


def _overlap(first: Peaks, second: Peaks) -> np.ndarray:
    """Which of the first are about as heavy as which of the second, and near in each coordinate.

    Climbs end all along a curved ridge, so it takes this generous a test to see them as one mode.
    """
    spreads = [np.sum(p.axes**2 / p.precision[:, :, None], axis=1) for p in (first, second)]
    gaps = (first.point[:, None] - second.point[None]) ** 2
    near = np.all(gaps < 4 * (spreads[0][:, None] + spreads[1][None]), axis=2)
    return near & (first.log_mass()[:, None] > second.log_mass()[None] - 3)
