"""Telling a table's new rows from those that a saved fit has taken in."""

from collections import defaultdict, deque
from typing import Any

import numpy as np

from jenkf.data import Observations
from jenkf.models import ODE
from jenkf.results.arviz import as_dates
from jenkf.run.fit import Fit

ANEW = "To start anew, give another --out."


def saved_settings(saved: Fit, given: dict[str, Any]) -> dict[str, Any]:
    """The saved fit's settings, unless one of those `given` differs."""
    high, low = saved.key.tolist()
    settings = {
        "particles": saved.num_particles,
        "seed": high << 32 | low,
        "runs": len(saved.runs),
        "method": type(saved.method).__name__,
        "search": given.get("search", saved.search),  # This one may change.
    }
    changed = [f"--{k} {settings[k]}, not {x}" for k, x in given.items() if x != settings[k]]
    if changed:
        raise ValueError(f"The saved result was made with {'; '.join(changed)}. {ANEW}")
    return settings


def new_rows(saved: Fit, table: Observations) -> Observations:
    """The rows of `table` that `saved` lacks, wherever they stand in it.

    Raises:
        ValueError: If a saved row is no longer in the table, or a new one cannot follow them.
    """
    seen = saved.data
    if seen.origin is not None and table.origin is not None and seen.origin != table.origin:
        old, new = (np.datetime_as_string(x, unit="auto") for x in (seen.origin, table.origin))
        raise ValueError(
            f"The origin of time has changed from {old} to {new}. If the old rows are all still "
            f"there, give --origin {old}. {ANEW}"
        )
    try:
        table = seen.append(table)[len(seen) :]  # This puts the channels in the saved order.
    except ValueError as error:
        raise ValueError(f"The table's columns have changed. {error} {ANEW}") from None

    # An ODE's rows are saved sorted, and replicates may be equal, so rows pair off by content.
    places = defaultdict(deque)  # type: ignore[var-annotated]
    for index, row in enumerate(_contents(table)):
        places[row].append(index)
    is_new, lost = np.ones(len(table), dtype=bool), []
    for index, row in enumerate(_contents(seen)):
        if places[row]:
            is_new[places[row].popleft()] = False
        else:
            lost.append(index)
    if lost:
        raise ValueError(
            f"{len(lost)} of the {len(seen)} rows already taken in changed or were removed, the "
            f"first at {_when(seen, seen.times[lost[0]])}. Restore them. {ANEW}"
        )
    more = table[is_new]
    if isinstance(saved.problem.model, ODE) and np.any(more.times < seen.times.max()):
        raise ValueError(
            f"A new row at {_when(seen, more.times.min())} is earlier than the last one taken in, "
            f"at {_when(seen, seen.times.max())}, and an ODE cannot go back. {ANEW}"
        )
    return more


def _contents(data: Observations) -> list[bytes]:
    parts = [x for x in (data.times, data.values, data.sd) if x is not None]
    # Equal numbers must have equal bytes: NaNs come in kinds, and zero has a sign.
    return [row.tobytes() for row in np.nan_to_num(np.column_stack(parts), nan=np.inf) + 0.0]


def _when(data: Observations, time: np.ndarray) -> str:
    if data.origin is None:
        return f"time {time.tolist()}"
    return str(np.datetime_as_string(as_dates(data.origin, time), unit="auto"))
