"""The search within one group of a population, after a visit to it.

All other groups are summed up in a *cavity*: a fit to the shared parameters before the visit, which
stands in for their prior. That leaves a problem with one group, which is searched like any other.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import logsumexp

from jenkf.checks.search import repair, schedule, starts
from jenkf.checks.search.climbing import Peaks
from jenkf.checks.search.exploration import RELEVANT, Effort, explore
from jenkf.checks.search.importance import Sample
from jenkf.checks.search.mixture import Mixture
from jenkf.checks.search.posterior import PerPoint, Points, Posterior
from jenkf.checks.search.ridges import calibrated
from jenkf.checks.search.weighing import MISSED_SHARE, weigh
from jenkf.methods import AdaptiveSMCS
from jenkf.numerics import statistics
from jenkf.numerics.trees import take
from jenkf.population import refresh
from jenkf.population.ensemble import Ensemble, valid
from jenkf.population.groups import Groups, Shared
from jenkf.population.visit import Visit
from jenkf.run.records import Searches
from jenkf.run.scoring import Scored, Scorer

# A group's routine search, in runs for each particle and dimension; and its thorough one.
_ROUTINE_RUNS, _THOROUGH_RUNS, _THOROUGH_RUNS_OUTSIDE_JAX = 0.4, 60_000, 10_000
# A group that had rows before is searched again whenever their number passes a power of this.
_GROWTH = 1.25
_SURPRISING = 4.0
# The cavity is only a fit, so a peak is lacking if it holds this many times the ensemble's share.
_LACKING = 3.0


class _Posterior(Posterior):
    """One group's, with a cavity or else the prior on the shared parameters.

    While `climbing`, the whole prior is a t fitted to its draws. The true one has a funnel, and
    climbs would slide down its neck, where there is no mass.
    """

    climbing = True

    def __init__(self, visit: Visit, cavity: Mixture | None) -> None:
        self.group, self.cavity = visit.groups[visit.index], cavity
        fit = dataclasses.replace(self.group.fit, method=AdaptiveSMCS())
        self.size, self.shared_dim = visit.ensemble.shared.shape
        super().__init__(Scorer(fit, visit.groups.capacity), visit.rng.spawn(1)[0])

    def log_cavity(self, shared: Shared) -> PerPoint:
        return self.cavity.log_density(shared.position) if self.cavity else shared.log_prior

    def as_sample(self, ensemble: Ensemble, index: int, log_evidence: float) -> Sample:
        alive = ensemble.weights > 0
        position = np.hstack([ensemble.shared, ensemble.owns[index].position])
        return Sample(self.points(position[alive]), ensemble.weights[alive], log_evidence)

    def _prior_positions(self) -> Points:
        if self.cavity:
            shared = self.cavity.draw(self.size, self.rng)[0]
        else:
            shared = Shared.drawn(self.fit, self.rng.integers(2**32, size=2), self.size).position
        return np.hstack([shared, self.group.draw_prior(shared, self.rng)[0]])

    def _calls(self, position: Points, rows: int | None = None) -> Iterator[Scored]:
        batch, dim = self.scorer.batch, self.dim
        for index, part in enumerate(super()._calls(position, rows)):
            own, log_prior = position[index * batch :][:batch], part.log_prior
            if self.climbing:
                standard = Mixture(np.ones(1), np.zeros((1, dim)), np.eye(dim)[None])
                smooth = standard.log_density(self.points(own)) - self.log_volume
                log_prior = np.where(log_prior > -np.inf, smooth, -np.inf)
            elif self.cavity:
                shared = own[:, : self.shared_dim]
                log_shared = Shared.at(
                    self.fit, np.resize(shared, (batch, self.shared_dim))
                ).log_prior
                log_prior = valid(
                    log_prior - log_shared[: len(own)] + self.cavity.log_density(shared)
                )
            yield part._replace(log_prior=log_prior)


def review(visit: Visit, before: Ensemble, count: int, searches: Searches) -> Searches:
    """Search the group that has just got `count` rows. If it is new, repair the visit too.

    For one that had rows before, the ensemble without it is not at hand. A mode that it lacks is
    recorded as `suspicious`, which calls for a new fit.
    """
    whole, ensemble = visit.groups.fit, visit.ensemble
    rows, row = visit.groups[visit.index].scorer.num_rows, int(whole.informative.sum())
    is_new, report = count == rows, visit.report
    least = schedule.fewest_survivors(whole)
    troubled = not report.get("mixed", True) or report["lowest_ess"] < least
    if not (is_new or troubled or _is_due(visit, rows, count)):
        return searches
    others = before if is_new or not ensemble.ess else ensemble
    informed = others.shared.size and (row > count)
    posterior = _Posterior(
        visit, Mixture.of_sample(others.shared, others.weights) if informed else None
    )

    sample, given = None, np.zeros((0, posterior.dim))
    if ensemble.ess:
        log_evidence = ensemble.log_evidence - before.log_evidence if is_new else np.inf
        sample = posterior.as_sample(ensemble, visit.index, log_evidence)
    if report["lowest_ess"] < least:
        most = repair.most_draws(whole)
        given = starts.possible(posterior, most)
    findings = explore(posterior, sample, given, _effort(posterior, count / rows, troubled))
    posterior.climbing = False
    found = len(findings.peaks.point) > 0
    lacks = found and (sample is None or _lacks(posterior, findings.peaks, sample))
    verdict = repair.Verdict(None, confirmed=True)
    if is_new and found and (lacks or troubled):
        verdict = repair.judged(posterior, findings.peaks, sample, True, troubled)
    if verdict.replacement is not None:
        _adopt(visit, before, posterior, verdict.replacement)
    past, tally = searches.records[-1:], posterior.scorer.tally
    return searches.adding(
        row=row,
        effort=whole.search,
        evaluations=tally.evaluations,
        failures=tally.failures,
        repaired=verdict.replacement is not None,
        doubted_from=row,
        suspicious=lacks and not is_new,
        # A doubt about one group is not lifted by the next.
        settled=findings.settled and past["settled"].all(),
        confirmed=verdict.confirmed and past["confirmed"].all(),
        near_step_limit=False,
    )


def _is_due(visit: Visit, rows: int, count: int) -> bool:
    grown = int(math.log(rows, _GROWTH)) > int(math.log(rows - count, _GROWTH))
    return grown or bool(visit.misses()[-count:].max() > _SURPRISING)


def _effort(posterior: _Posterior, new: float, troubled: bool) -> Effort:
    fit = posterior.fit
    share = fit.search * min(2 * new, 1)
    most = _THOROUGH_RUNS if fit.model.runs_in_jax else _THOROUGH_RUNS_OUTSIDE_JAX
    routine = _ROUTINE_RUNS * posterior.size * posterior.dim
    return Effort(share * min(routine, most), share * most, share, troubled or fit.search > 1)


def _lacks(posterior: Posterior, peaks: Peaks, sample: Sample) -> bool:
    """Whether some peak has far more mass than the ensemble gives it."""
    if np.isinf(sample.log_evidence):  # It is not known, so the peaks that hold particles stand in.
        held = ~peaks.are_empty(sample.points)
        if not held.any():
            return True
        sample = sample._replace(log_evidence=logsumexp(peaks.log_mass()[held]))
    log_shares = peaks.log_mass() - sample.log_evidence
    within = peaks.distance(sample.points) < 2 * (posterior.dim + 1)
    doubted = np.exp(log_shares) > _LACKING * (within @ sample.weights) + MISSED_SHARE
    doubted &= log_shares > RELEVANT
    if not doubted.any():
        return False
    weighing = weigh(posterior, calibrated(posterior, take(peaks, doubted)), sample)
    return bool(np.any(weighing.measured > _LACKING * weighing.held + MISSED_SHARE))


def _adopt(visit: Visit, before: Ensemble, posterior: _Posterior, sample: Sample) -> None:
    """Make the visit anew from a sample of the shared parameters and the group's own.

    The other groups are carried to the sample's shared positions. The weights then make up for the
    difference between the cavity and what those groups really say.
    """
    groups, index, rng = visit.groups, visit.index, visit.rng
    chosen = np.sort(statistics.resample(sample.weights, before.size, rng))
    shared, own = np.split(posterior.positions(sample.points[chosen]), [posterior.shared_dim], 1)
    there, start = Shared.at(groups.fit, shared), before.resampled(rng)
    start = start._replace(owns=start.owns[:index] + start.owns[index + 1 :])
    movers = _movers(groups, [g for g in range(len(groups)) if g != index], start)
    moved, log_ratio = refresh.carried(start, movers, there, np.zeros(start.size, bool), rng)
    log_ratio += posterior.log_cavity(Shared.of(start)) - posterior.log_cavity(there)
    owns: Any = (*moved.owns[:index], groups[index].score(there, own)[0], *moved.owns[index:])
    log_ratio[owns[index].log_base == -np.inf] = -np.inf
    visit.ensemble = moved._replace(owns=owns).reweighted(log_ratio + sample.log_evidence)
    visit.report.update(lowest_ess=visit.ensemble.ess, mixed=True)
    if movers and visit.ensemble.ess:
        visit.refresh()


def _movers(groups: Groups, indices: list[int], ensemble: Ensemble) -> list[refresh.Mover]:
    pairs = zip(indices, ensemble.owns, strict=True)
    return [refresh.Mover.fitted(groups[index], ensemble, own) for index, own in pairs]
