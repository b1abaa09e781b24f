"""The driver for a population: like `run/driver.py`, but its steps are visits."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jenkf.data import Observations
from jenkf.methods import AbstractMethod
from jenkf.methods.bridge import AbstractBridge
from jenkf.models import ODE
from jenkf.models.schedule import has_values
from jenkf.numerics import statistics
from jenkf.population.ensemble import Ensemble, Own
from jenkf.population.groups import Groups, Shared
from jenkf.population.visit import Visit
from jenkf.run import compiled, records
from jenkf.run.failures import Extinction, explain_extinction, refuse_invalid_draws
from jenkf.run.fit import MOST_CELLS, Fit, Run
from jenkf.run.records import Searches
from jenkf.run.scoring import added

Review = Callable[[Visit, Ensemble, int, Searches], Searches]
"""Checks a visit, given the ensemble before it and its number of rows. It may repair it."""

# A guide's wildest draws can be stiff when the posterior is not, and are then worth waiting for.
_PATIENCE = 16


def check_method(method: AbstractMethod) -> None:
    """Refuse what cannot serve a prior with `PerGroup` entries."""
    if not isinstance(method, AbstractBridge):
        raise ValueError(
            f"{type(method).__name__} cannot fit a prior with `PerGroup` entries, whose parameters "
            "grow in number with the groups. Use the default method, AdaptiveSMCS()."
        )
    if method.initial_proposal is not None:
        raise ValueError(
            "`initial_proposal` does not apply to a prior with `PerGroup` entries. Use the default "
            "method, AdaptiveSMCS(), without it."
        )


def begin(fit: Fit, num_particles: int, num_runs: int) -> Fit:
    """Draw the shared parameters. A group's own are drawn when its first row comes."""
    check_method(fit.method)
    fit, runs = dataclasses.replace(fit, data=fit.data[:0]), []
    for index in range(num_runs):
        shared = Shared.drawn(fit, compiled.run_key(fit.key, index), num_particles)
        uniform = np.full(num_particles, -np.log(num_particles))
        refuse_invalid_draws(fit.problem.space.dependent, shared.log_prior)
        state = Ensemble(*shared, (), uniform, 0.0).as_state(0, fit.dtype)
        record = records.written(fit.one_group, ess=num_particles, lowest_ess=num_particles)
        runs.append(Run(state, record, Searches.none(fit.one_group.dim)))
    return dataclasses.replace(fit, runs=tuple(runs))


def take_in(fit: Fit, data: Observations, review: Review | None = None) -> Iterator[Fit]:
    """Carry on through `data`, which begin with `fit.data`, giving the fit after each visit."""
    _check_size(dataclasses.replace(fit, data=data))
    groups = _groups(fit, data)
    for end in _ends(data, len(fit.data)):
        after = _visited(fit, data[:end], groups, review)
        limited = sum(run.records["step_limit_failures"][-1] for run in after.runs)
        if limited and isinstance(fit.model, ODE) and fit.model.may_turn_stiff:
            first, *others = fit.runs
            runs = (first.charged(after.total("evaluations") - fit.total("evaluations")), *others)
            fit = dataclasses.replace(fit, runs=runs, settings=fit.model.turned_stiff().settings)
            after = _visited(fit, data[:end], groups := _groups(fit, data), review)
        for run in after.runs:
            if not np.isfinite(run.state.log_evidence):
                raise Extinction(explain_extinction(after, run))
        fit = after
        yield fit


def record_of(visit: Visit, **fields: Any) -> np.ndarray:
    """A step's record, with the posterior of the shared parameters and of the group's own."""
    ensemble, fit = visit.ensemble, visit.groups[visit.index].fit
    if ensemble.ess:
        values = fit.natural(np.hstack([ensemble.shared, ensemble.owns[visit.index].position]))
        table = np.hstack([x.reshape(ensemble.size, -1) for _, x in sorted(values.items())])
        alive = ensemble.weights > 0
        fields["mean"], fields["sd"] = statistics.moments(table[alive], ensemble.weights[alive])
    return records.written(
        fit.space, ess=ensemble.ess, log_evidence=ensemble.log_evidence, **fields
    )


def generator(fit: Fit, run: int, *words: int) -> np.random.Generator:
    """Randomness depends on where in the data it is used, and not on how they were split."""
    return np.random.default_rng([*compiled.run_key(fit.key, run).tolist(), *words])


def _groups(fit: Fit, data: Observations) -> Groups:
    if isinstance(model := fit.model, ODE) and model.may_turn_stiff:
        patience = _PATIENCE * model.impatient().tolerances.patience
        fit = dataclasses.replace(fit, settings=model.settings.having(patience=patience))
    return Groups(fit, data)


def _ends(data: Observations, taken: int) -> list[int]:
    """Where each visit ends. A row without a value goes with the visit before it, if it can."""
    rows = taken + np.flatnonzero(has_values(data)[taken:])
    group, ends = data.group_index, []
    for last in rows[:-1][np.diff(group[rows]) != 0]:
        ends.append(last + int(np.argmax(group[last:] != group[last])))
    return [*ends, len(data)]


def _visited(fit: Fit, data: Observations, groups: Groups, review: Review | None) -> Fit:
    groups.grow(data)
    with np.errstate(all="ignore"):
        runs = tuple(_run_after(fit, index, groups, review) for index in range(len(fit.runs)))
    traceback = fit.traceback or groups.first_traceback()
    return dataclasses.replace(fit, data=data, runs=runs, traceback=traceback)


def _run_after(fit: Fit, index: int, groups: Groups, review: Review | None) -> Run:
    run, whole = fit.runs[index], groups.fit
    ensemble = Ensemble.of_state(run.state, fit.problem.space.dim)
    for new in range(len(ensemble.owns), len(groups)):
        position, log_prior = groups[new].draw_prior(ensemble.shared, generator(fit, index, 0, new))
        refuse_invalid_draws(fit.problem.space.own, log_prior[ensemble.log_prior > -np.inf])
        ensemble = ensemble.having(new, Own(position, log_prior, np.zeros(ensemble.size)))
    first, row = int(run.state.row), int(whole.informative.sum())
    if row == first:
        return run._replace(state=ensemble.as_state(row, fit.dtype))

    visited = int(whole.data.group_index[whole.informative][-1])
    visit, searches = Visit(ensemble, groups, visited, generator(fit, index, row)), run.searches
    groups.spent()
    visit.take_in(row - first)
    if review is not None:
        searches = review(visit, ensemble, row - first, searches)
    if visit.ensemble.ess:
        misses = visit.misses()[first - row :]
        visit.report.update(surprise=misses.max(), surprise_row=first + misses.argmax())
    tally = functools.reduce(added, groups.spent())
    record = record_of(visit, row=row, **tally._asdict() | visit.report)
    state = visit.ensemble.as_state(row, fit.dtype)
    return Run(state, np.concatenate([run.records, record]), searches)


def _check_size(fit: Fit) -> None:
    widest = max(fit.space.dim, Groups(fit).capacity * fit.data.num_channels)
    if fit.num_particles * widest > MOST_CELLS:
        raise ValueError(
            f"`num_particles` = {fit.num_particles:,} is too many for {fit.space.dim:,} parameters "
            f"and these groups' rows: one array would hold over {MOST_CELLS:,} numbers."
        )
