"""From equations to an `ODE`, with its events and jumps."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from jenkf.models import ODE, Event
from jenkf.petab.equations import Equations
from jenkf.petab.formulas import ONE, ZERO, Formula, apply, number, replaced, substituted, walk
from jenkf.petab.sbml import Reset
from jenkf.petab.switches import INEQUALITIES, Known, level, reaching, switches, switching_times
from jenkf.petab.symbols import CLOCK, Program, entry, read

Changes = dict[int, Formula]
"""New values for some entries of the state."""


class Dynamics:
    """Equations, with the further states that their events need.

    Args:
        equations: The model.
        periods: What is known beforehand, in each period of each group.
        dosed: For a covariate's name, what happens at the rows that give it.

    Attributes:
        y0: The state at the start.
        field: Its derivative.
        watched: For each event that a function sets off, that level and what it changes.
        jumps: The known times at which the field switches.
    """

    def __init__(
        self, equations: Equations, periods: Sequence[Known], dosed: Mapping[str, Changes]
    ) -> None:
        self.equations, self.dosed = equations, dosed
        self.y0, self.field = list(equations.y0), list(equations.field)
        (self._start,) = equations.expanded([equations.setting.start])
        moving = (entry(i).value for i, rate in enumerate(self.field) if rate is not ZERO)
        self._flowing = frozenset([CLOCK.value, *moving])
        self.watched: list[tuple[Formula, Changes]] = []
        self.jumps: set[float] = set()
        self._add_edges(equations.expanded(event.trigger for event in equations.network.events))
        self._add_events(equations.network.events)
        self._add_switches(periods)
        if not self.y0:
            self._new_state(ONE)

    @property
    def formulas(self) -> list[Formula]:
        """All of them."""
        changes = (*self.dosed.values(), *(changes for _, changes in self.watched))
        levels = (level for level, _ in self.watched)
        return [*self.y0, *self.field, *levels, *(x for each in changes for x in each.values())]

    def ode(self, observe: Any, t0: float, solver: Mapping[str, Any]) -> ODE:
        """The model that starts at `t0`."""

        def applying(changes: Changes) -> Program:
            return Program([changes.get(i, entry(i)) for i in range(len(self.y0))])

        events = [Event(name, applying(changes)) for name, changes in self.dosed.items()]
        events += [Event(Program([x]).scalar, applying(changes)) for x, changes in self.watched]
        jumps = sorted(time for time in self.jumps if time > t0)
        y0, field = Program(self.y0).constant, Program(self.field)
        return ODE(field, y0, t0=t0, observe=observe, events=events, jumps=jumps, **solver)

    def _new_state(self, value: Formula) -> int:
        self.y0.append(value)
        self.field.append(ZERO)
        return len(self.y0) - 1

    def _level(self, condition: Formula) -> Formula:
        """The solver would fire a level that sets out from zero, if it saw time raise it."""
        clock = apply("where", apply("gt", CLOCK, self._start), CLOCK, self._start)
        return replaced(level(condition, self._flowing), {CLOCK.value: clock})

    def _add_edges(self, triggers: Sequence[Formula]) -> None:
        """Events that change nothing, so that no step spans a trigger's window or a pulse."""
        for trigger in triggers:
            for x in walk([trigger]):
                if x is not trigger and x.op in INEQUALITIES and x.symbols & self._flowing:
                    self.watched += [(self._level(side), {}) for side in (x, apply("not", x))]
        for x in walk([*self.field, *triggers]):
            if x.op in ("floor", "ceil", "trunc", "fmod") and CLOCK.value in x.symbols:
                turns = x.args[0] / x.args[1] if x.op == "fmod" else x.args[0]
                wave = apply("sin", number(math.pi) * turns)
                self.watched += [(wave, {}), (-wave, {})]

    def _add_events(self, events: Sequence[Reset]) -> None:
        equations, begun = self.equations, ONE
        if any(event.at_start for event in events):
            index = self._new_state(ZERO)
            self.watched.append((CLOCK - self._start, {index: ONE}))
            begun = entry(index)
        acts: list[tuple[Formula, Changes]] = []
        for event in events:
            trigger = reaching(*equations.expanded([event.trigger]))
            try:
                rising = self._level(trigger)
            except ValueError as error:
                raise ValueError(f"{event.label} {error}. Use >= or <=.") from None
            rising = apply("where", begun, rising, -ONE) if event.at_start else rising
            values = dict(zip(event.values, equations.expanded(event.values.values()), strict=True))
            written = {str(index) for _, changes in acts for index in changes}
            for name, value in values.items():
                if event.early_values and read([value], "y") & written:
                    # An event that comes before all others puts the value by.
                    index = self._new_state(ZERO)
                    self.watched.append((rising, {index: value}))
                    values[name] = entry(index)
            changes = equations.assigned(values, keeps_amounts=True)
            if not event.persistent and read([trigger], "y") & written:
                changes = {i: apply("where", trigger, x, entry(i)) for i, x in changes.items()}
            acts.append((rising, changes))
        self.watched += acts

    def _add_switches(self, periods: Sequence[Known]) -> None:
        """A switch at known times is a jump. Any other is latched in the state by two events."""
        times = {switch: switching_times(switch, periods) for switch in switches(self.field)}
        # At a jump, events would fire before a condition of the same moment.
        may_jump = self.equations.setting.offset is ZERO and not (self.watched and self.dosed)
        latches = {}
        for switch, own in times.items():
            if own is not None and may_jump:
                self.jumps |= own
                continue
            index = self._new_state(self._at_start(switch))
            self.watched.append((self._level(switch), {index: ONE}))
            self.watched.append((self._level(apply("not", switch)), {index: ZERO}))
            latches[switch] = entry(index)
        self.field = substituted(self.field, latches.get)

    def _at_start(self, switch: Formula) -> Formula:
        return replaced(switch, {CLOCK.value: self._start})
