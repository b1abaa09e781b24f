"""One search of one run, and the repair of its particles and evidence if they are wrong."""

from typing import Any

import numpy as np

from jenkf.checks.search import schedule, starts
from jenkf.checks.search.exploration import Findings, explore
from jenkf.checks.search.importance import Sample
from jenkf.checks.search.posterior import Posterior
from jenkf.checks.search.verdicts import Suspicions, judged
from jenkf.checks.search.weighing import MISSED_SHARE
from jenkf.methods import Particles
from jenkf.models.ledger import OutOfCalls
from jenkf.numerics import statistics
from jenkf.numerics.trees import take
from jenkf.pool.driver import afresh
from jenkf.run import compiled
from jenkf.run.fit import Fit, Run
from jenkf.run.records import Searches
from jenkf.run.scoring import Scorer

_MOST_RIVALS = 8
# Where few particles survived: the most prior draws per particle.
_MOST_DRAWS, _MOST_DRAWS_OUTSIDE_JAX = 300, 20
# An earlier row's posterior is in doubt if the repaired particles explain the rows up to it no
# worse than this below its log evidence.
_COMPETITIVE = 5.0
# A peak is watched from row to row if its log share is above this, or the model misfits.
_WATCHED = -15.0


def searched(fit: Fit, index: int) -> Run:
    """Run number `index` after a search. If it had died out and none was found, it is unchanged."""
    run = fit.runs[index]
    posterior = _posterior(fit, index)
    try:
        with np.errstate(all="ignore"):
            return _search(posterior, run)
    except OutOfCalls as error:
        error.evaluations = float(posterior.scorer.tally.evaluations)
        raise


def is_overtaken(fit: Fit, index: int) -> tuple[bool, Run]:
    """Whether a watched peak has come to hold mass; and the run, with what that cost to see."""
    run = fit.runs[index]
    searches = run.searches
    watched = np.isfinite(searches.log_volumes)
    if not watched.any():
        return False, run
    scorer = Scorer(fit)
    log_density = scorer(searches.rivals[watched]).log_density
    log_share = log_density + searches.log_volumes[watched] - run.state.log_evidence
    records = searches.records.copy()
    records["evaluations"][-1] += scorer.tally.evaluations
    run = run._replace(searches=searches._replace(records=records))
    return bool(log_share.max() > np.log(MISSED_SHARE)), run


def most_draws(fit: Fit) -> int:
    """How many prior draws are tried where few or none have a likelihood above zero."""
    each = _MOST_DRAWS if fit.problem.model.runs_in_jax else _MOST_DRAWS_OUTSIDE_JAX
    return round(fit.search * each * fit.num_particles)


def _posterior(fit: Fit, index: int) -> Posterior:
    """Its random numbers are its own, so that a search leaves the run's stream as it is."""
    words = [*compiled.run_key(fit.key, index).tolist(), int(fit.runs[index].state.row)]
    return Posterior(Scorer(fit), np.random.default_rng(words))


def _search(posterior: Posterior, run: Run) -> Run:
    fit, steps = posterior.fit, schedule.unsearched(posterior.fit, run)
    troubled, ensemble = steps[schedule.troubled(fit, steps)], _as_sample(posterior, run)
    given, effort = posterior.points(run.searches.rivals), schedule.effort(fit, run)
    if ensemble is None or schedule.collapsed(fit, steps).any():
        given = np.concatenate([given, starts.possible(posterior, most_draws(fit))])
    findings = explore(posterior, ensemble, given, effort)
    if not len(findings.peaks.point):
        return run

    limited_before = posterior.scorer.tally.step_limit_failures
    verdict = judged(posterior, findings.peaks, ensemble, _suspicions(fit, run, ensemble))
    if ensemble is None and verdict.replacement is None:
        return run
    doubted_from = int(run.state.row)
    if verdict.replacement is not None:
        doubted_from = _first_in_doubt(posterior, run, verdict.replacement, troubled)
        run = _renewed(posterior, run, verdict.replacement)
    searches = run.searches.adding(
        row=run.state.row,
        effort=fit.search,
        evaluations=posterior.scorer.tally.evaluations,
        failures=posterior.scorer.tally.failures,
        repaired=verdict.replacement is not None,
        doubted_from=doubted_from,
        suspicious=findings.misfit or verdict.replacement is not None or not verdict.confirmed,
        settled=findings.settled,
        confirmed=verdict.confirmed,
        near_step_limit=posterior.scorer.tally.step_limit_failures > limited_before,
    )
    return run._replace(searches=_with_rivals(posterior, searches, run, findings))


def _suspicions(fit: Fit, run: Run, ensemble: Sample | None) -> Suspicions:
    steps = schedule.unsearched(fit, run)
    in_trouble = bool(schedule.troubled(fit, steps).any()) or schedule.is_open(run)
    # Tempering meets a narrow mode late, and no later row's redraw sets the shares anew.
    divided, odd = False, schedule.is_oddly_shaped(steps)
    if ensemble is not None and fit.tempers_all_rows:
        divided = len(statistics.separate_modes(ensemble.points, ensemble.weights)) > 1
    return Suspicions(in_trouble, schedule.is_unmixed(fit, steps), odd, divided)


def _as_sample(posterior: Posterior, run: Run) -> Sample | None:
    if not np.isfinite(run.state.log_evidence):
        return None
    weights = np.exp(np.asarray(run.state.log_weights, float))
    points = posterior.points(run.state.particles.position[weights > 0])
    return Sample(points, weights[weights > 0] / weights.sum(), float(run.state.log_evidence))


def _with_rivals(posterior: Posterior, searches: Searches, run: Run, found: Findings) -> Searches:
    """Keep the best peaks as starts for the next search, and watch those that may yet overtake."""
    log_share = found.peaks.log_mass() - run.state.log_evidence
    watched = found.peaks.are_empty(posterior.points(run.state.particles.position))
    watched &= found.misfit | (log_share > _WATCHED)
    # The ends along one ridge must not take all the places.
    kept = np.sort(np.argsort(~watched, kind="stable")[:_MOST_RIVALS])
    peaks, log_share, watched = take((found.peaks, log_share, watched), kept)
    # One that Laplace's approximation overrates must grow before it calls for another search.
    overrated = np.maximum(log_share - np.log(MISSED_SHARE) + 1, 0)
    log_volumes = peaks.log_volume() + posterior.log_volume - overrated
    return searches._replace(
        rivals=posterior.positions(peaks.point), log_volumes=np.where(watched, log_volumes, -np.inf)
    )


def _renewed(posterior: Posterior, run: Run, sample: Sample) -> Run:
    """The run with equally weighted particles from `sample`, and with its evidence."""
    fit, size = posterior.fit, posterior.fit.num_particles
    chosen = statistics.resample(sample.weights, size, posterior.rng)
    position = posterior.positions(sample.points[chosen]).astype(fit.dtype)
    log_density, memory = posterior.particles(position)
    # A solve that is on the verge of failing can fail beside other neighbours.
    alive = log_density > -np.inf
    state = run.state._replace(
        particles=Particles(position, log_density, memory),  # type: ignore[arg-type]
        log_weights=np.log(alive / alive.sum()).astype(fit.dtype),  # type: ignore[arg-type]
        log_evidence=np.asarray(sample.log_evidence, fit.dtype),  # type: ignore[arg-type]
    )
    state = afresh(fit, state)

    columns = fit.sorted_columns(position[alive])
    records = run.records.copy()
    last: dict[str, Any] = {"ess": alive.sum(), "log_evidence": sample.log_evidence}
    for name, value in (last | {"mean": columns.mean(axis=0), "sd": columns.std(axis=0)}).items():
        records[name][-1] = value
    return run._replace(state=state, records=records)


def _first_in_doubt(posterior: Posterior, run: Run, sample: Sample, troubled: np.ndarray) -> int:
    """The fewest rows after which the posterior may have been wrong already.

    Up to the last search it was right. After that, the mass that was missed can have mattered only
    where it explained the rows so far about as well as the ensemble did.
    """
    some = sample.points[statistics.resample(sample.weights, 32, posterior.rng)]
    steps = schedule.unsearched(posterior.fit, run)
    low, high = 0, len(steps) - 1
    while low < high:
        middle = (low + high) // 2
        scores = posterior.score(some, int(steps["row"][middle]))
        best = np.max(scores.log_density - scores.log_prior)
        if best > steps["log_evidence"][middle] - _COMPETITIVE:
            high = middle
        else:
            low = middle + 1
    return int(troubled["row"].min(initial=steps["row"][low]))
