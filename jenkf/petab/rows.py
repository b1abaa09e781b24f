"""A study's rows: one for each change of condition, each coming to rest, and each replicate."""

import dataclasses
import math
from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np

from jenkf.data import Observations
from jenkf.petab.experiments import NO_EXPERIMENT, Period
from jenkf.petab.formulas import NAN, Formula, apply, number
from jenkf.petab.study import Measurement, Study
from jenkf.petab.symbols import given

CHANGE, REST, START = "period:begins", "comes:to rest", "group:start"
"""Covariates that mark a row, and that which tells when its group starts."""


@dataclasses.dataclass
class Row:
    """One of the data.

    Attributes:
        group: Its label.
        time: By the solver's clock.
        periods: Those of its experiment that have begun.
        mark: `CHANGE`, `REST`, or nothing.
        offset: The model's time minus the clock.
        measured: By observable.
    """

    group: str
    time: float
    periods: Sequence[Period]
    mark: str = ""
    offset: float = 0.0
    measured: dict[str, Measurement] = dataclasses.field(default_factory=dict)


def rows_of(study: Study, waits: Collection[tuple[str, int]], wait: float) -> list[Row]:
    """Group after group, in the order of time.

    Measurements at steady state get a group of their own, so that the time course can be followed
    past its last row. `waits` holds a group's label and its number of periods so far wherever the
    time must run on for `wait` before the system comes to rest.
    """
    groups: dict[str, dict[bool, list[Measurement]]] = {}
    for x in study.measurements:
        groups.setdefault(x.experiment, {}).setdefault(x.time == math.inf, []).append(x)
    rows: list[Row] = []
    for label, parts in groups.items():
        for at_rest, measurements in parts.items():
            own = f"{label} at rest" if at_rest and len(parts) > 1 else label
            waiting = {count: wait for group, count in waits if group == own}
            rows += _group(own, study.experiments[label], measurements, waiting)
    return rows


def _group(
    label: str, periods: list[Period], measurements: list[Measurement], waits: Mapping[int, float]
) -> Iterator[Row]:
    measurements = sorted(measurements, key=lambda x: x.time)
    for count, period in enumerate(periods, 1):
        begun, wait = periods[:count], waits.get(count, 0.0)
        end = periods[count].time if count < len(periods) else math.inf
        if period.time == -math.inf:
            offset = wait - end if wait else 0.0
            yield from [Row(label, end - wait, begun, CHANGE, offset)] * bool(wait)
            yield Row(label, end, begun, REST, offset)
            continue
        own = [x for x in measurements if period.time <= x.time < end or x.time == end == math.inf]
        # The first row tells the first period's covariates.
        if count > 1 or not own:
            yield Row(label, period.time, begun, CHANGE)
        if own and own[0].time == math.inf:
            yield Row(label, period.time + wait, begun, REST)
        moments: dict[float, list[Row]] = {}
        for x in own:
            time = period.time + wait if x.time == math.inf else x.time
            same = moments.setdefault(time, [])
            if not same or x.observable in same[-1].measured:
                same.append(Row(label, time, begun))
            next(row for row in same if x.observable not in row.measured).measured[x.observable] = x
        yield from (row for same in moments.values() for row in same)


class Covariates:
    """Turns what differs from row to row into a formula of covariates.

    Attributes:
        columns: Those made so far.
    """

    def __init__(self) -> None:
        self.columns: dict[str, np.ndarray] = {}

    def choose(self, name: str, values: Sequence[Formula]) -> Formula:
        """Numbers go into the covariate `name`. Formulas are counted off in `name:formula`."""
        if len(distinct := dict.fromkeys(values)) == 1:
            return values[0]
        numbers = {x for x in distinct if x.op == "number" and math.isfinite(x.value)}
        formulas = [x for x in distinct if x not in numbers or len(numbers) == 1]
        codes, chosen = {x: code for code, x in enumerate(formulas, 1)}, NAN
        if len(formulas) < len(distinct):
            self.columns[name] = np.array([0.0 if x in codes else x.value for x in values])
            chosen = given(name)
        if formulas:
            self.columns[which := f"{name}:formula"] = np.array([codes.get(x, 0.0) for x in values])
            for x, code in codes.items():
                chosen = apply("where", apply("eq", given(which), number(code)), x, chosen)
        return chosen


def overrides(rows: Sequence[Row], observable: str, placeholder: str) -> list[Formula]:
    """At each row, that of the group's last measurement; or else of its first, or of any."""
    own = {i: row.measured[observable] for i, row in enumerate(rows) if observable in row.measured}
    latest = {rows[i].group: own[i] for i in reversed(own)}
    found, first = [], own[min(own)]
    for index, row in enumerate(rows):
        latest[row.group] = own.get(index) or latest.get(row.group, first)
        # With equal covariates, groups can share a pre-equilibration.
        waiting = row.periods[-1].time == -math.inf
        found.append((first if waiting else latest[row.group]).overrides[placeholder])
    return found


def observations(
    rows: Sequence[Row], channels: Sequence[str], covariates: Mapping[str, np.ndarray]
) -> Observations:
    """The rows as data."""
    values = [[x.measured[c].value if c in x.measured else np.nan for c in channels] for x in rows]
    labels = [row.group for row in rows]
    return Observations(
        [row.time for row in rows],
        np.array(values)[:, 0] if len(channels) == 1 else values,
        names=channels,
        group=None if set(labels) == {NO_EXPERIMENT} else labels,
        covariates=covariates,
    )
