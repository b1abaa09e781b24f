"""Conditions that turn true as an ODE is solved: SBML's triggers, and inputs that switch."""

from collections.abc import Mapping, Sequence

from jenkf.petab.formulas import ONE, Formula, apply, replaced, walk
from jenkf.petab.symbols import CLOCK, read

INEQUALITIES = ("lt", "leq", "gt", "geq")

Known = Mapping[str, Formula]
"""The numbers that some symbols have during one period."""


def switches(field: Sequence[Formula]) -> list[Formula]:
    """The inequalities in a field that read the time, but not the state."""
    timed = (x for x in walk(field) if x.op in INEQUALITIES and CLOCK.value in x.symbols)
    return [x for x in timed if not read([x], "y")]


def switching_times(switch: Formula, periods: Sequence[Known]) -> set[float] | None:
    """All times at which it can turn in any of the periods; None if they cannot be told yet."""
    times = set()
    for gap in {replaced(switch.args[0] - switch.args[1], known) for known in periods}:
        if CLOCK.value not in gap.symbols:
            continue
        if (line := _as_line(gap)) is None:
            return None
        if line[0] and abs(time := -line[1] / line[0]) < float("inf"):
            times.add(time)
    return times


def _as_line(formula: Formula) -> tuple[float, float] | None:
    """The slope and intercept, if it is a straight line in the clock."""
    lines: dict[Formula, tuple[float, float]] = {}
    for x in walk([formula]):
        (a, b), (c, d) = (lines[x.args[0]], lines[x.args[-1]]) if x.args else ((0, 0), (0, 0))
        if x is CLOCK or x.op == "number":
            lines[x] = (1.0, 0.0) if x is CLOCK else (0.0, x.value)
        elif x.op in ("add", "subtract"):
            lines[x] = (a + c, b + d) if x.op == "add" else (a - c, b - d)
        elif x.op == "negative":
            lines[x] = (-a, -b)
        elif x.op == "multiply" and not (a and c):
            lines[x] = (a * d + b * c, b * d)
        elif x.op == "divide" and d and not c:
            lines[x] = (a / d, b / d)
        else:
            return None
    return lines[formula]


def reaching(trigger: Formula) -> Formula:
    """`time == x` holds for no more than a moment, so it is taken as `time >= x`."""
    if trigger.op == "and":
        for timed, other in (trigger.args, trigger.args[::-1]):
            if CLOCK.value not in other.symbols and not read([other], "y"):
                return apply("and", reaching(timed), other)
    if trigger.op == "eq":
        for time, other in (trigger.args, trigger.args[::-1]):
            is_time = time is CLOCK or (time.op == "add" and time.args[0] is CLOCK)
            if is_time and CLOCK.value not in other.symbols:
                return apply("geq", time, other)
    return trigger


def level(condition: Formula, flowing: frozenset[str]) -> Formula:
    """A number that is zero or above just where the condition holds, and smooth if it can be.

    `flowing` names the symbols that change between events.
    """
    margins: dict[Formula, Formula] = {}
    for x in walk([condition], lambda x: x.args if x.op in ("and", "or", "not") else ()):
        if not x.symbols & flowing:
            margins[x] = apply("where", x, ONE, -ONE)
        elif x.op in INEQUALITIES:
            low, high = x.args if x.op in ("lt", "leq") else x.args[::-1]
            margins[x] = high - low
        elif x.op in ("and", "or"):
            op = "minimum" if x.op == "and" else "maximum"
            margins[x] = apply(op, *(margins[part] for part in x.args))
        elif x.op == "not":
            margins[x] = -margins[x.args[0]]
        elif x.op == "eq" and not all(map(_is_stepped, x.args)):
            raise ValueError("tests a changing value for equality, which no solver can locate")
        else:
            margins[x] = apply("where", x, ONE, -ONE)
    margin = margins[condition]
    return apply("where", condition, margin, apply("below_zero", margin))


def _is_stepped(formula: Formula) -> bool:
    return formula.op in ("number", "floor", "ceil", "trunc", "sign", "where", *INEQUALITIES)
