"""A result on one screen, as text and as HTML."""

import html
import textwrap
from collections.abc import Iterator
from typing import Protocol

import numpy as np
import pandas as pd

from jenkf.checks import search, solver
from jenkf.results import history, modes
from jenkf.run.fit import Fit

_MOST_PARAMETERS = 20
_MOST_MODES, _MOST_PER_MODE = 6, 4


class Reported(Protocol):
    """What a report reads from a `Result`."""

    @property
    def ess(self) -> float: ...
    @property
    def log_evidence(self) -> float | None: ...
    @property
    def log_evidence_se(self) -> float | None: ...
    @property
    def evaluations(self) -> int: ...
    @property
    def failures(self) -> int: ...
    @property
    def doubts(self) -> tuple[str, ...]: ...
    def summary(self) -> pd.DataFrame: ...


def as_text(result: Reported, fit: Fit) -> str:
    """For a terminal."""
    table, more = _table(result)
    doubts = [
        textwrap.fill(_first_line(doubt), 100, initial_indent="! ", subsequent_indent="  ")
        for doubt in result.doubts
    ]
    notes = [textwrap.fill(note, 100, subsequent_indent="    ") for note in _notes(result, fit)]
    return "\n".join([_title(fit), table.to_string(), *more, *notes, *doubts])


def as_html(result: Reported, fit: Fit) -> str:
    """For a notebook."""
    table, more = _table(result)
    doubts = [
        f"<p><b>Warning.</b> {html.escape(_first_line(doubt))}</p>" for doubt in result.doubts
    ]
    lines = [f"<p>{html.escape(line)}</p>" for line in (*more, *_notes(result, fit))]
    body = "".join([f"<p><b>{_title(fit)}</b></p>", table.to_html(), *lines, *doubts])
    # The classes keep MathJax away from names that hold a dollar sign.
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def _title(fit: Fit) -> str:
    runs = f"{len(fit.runs)} runs of " if len(fit.runs) > 1 else ""
    rows = f"{len(fit.data):,} row{'s' * (len(fit.data) != 1)}"
    return f"{type(fit.method).__name__}: {rows}, {runs}{fit.num_particles:,} particles"


def _notes(result: Reported, fit: Fit) -> Iterator[str]:
    """The lines between the table and the doubts."""
    yield from _modes(fit)
    yield _totals(result, fit)
    if settings := solver.describe(fit):
        yield settings
    repaired, in_doubt = (np.flatnonzero(marks) for marks in history.repairs(fit))
    if len(repaired):
        earlier = f" `history` marks {len(in_doubt)} earlier row(s) as in doubt." * bool(
            len(in_doubt)
        )
        yield f"The search repaired the particles and the evidence at row {repaired[-1]}.{earlier}"
    searched = all(len(run.searches.records) for run in fit.runs)
    if search.applies(fit) and fit.informative.any() and not searched:
        yield "Not yet searched for missed modes. The next update does that."


def _modes(fit: Fit) -> Iterator[str]:
    table = modes.table(fit).to_numpy()
    if len(table) == 1:
        return
    yield f"{len(table)} separate modes, so a mean may lie between them. See modes()."
    shares, means, sds = table[:, 0], table[:, 1::2], table[:, 2::2]
    apart = np.ptp(means, axis=0) / (shares @ sds + 1e-300)
    telling = np.sort(np.argsort(-apart)[: np.clip(np.sum(apart > 2), 1, _MOST_PER_MODE)])
    for share, mean, sd in zip(shares[:_MOST_MODES], means, sds, strict=False):
        where = (f"{fit.labels[i]} = {mean[i]:.4g} +/- {sd[i]:.2g}" for i in telling)
        yield f"  {share:4.0%}  {', '.join(where)}"


def _totals(result: Reported, fit: Fit) -> str:
    parts = [f"ESS {result.ess:,.0f}"]
    if result.log_evidence is not None:
        error = "" if result.log_evidence_se is None else f" +/- {result.log_evidence_se:.2f}"
        parts.insert(0, f"log evidence {result.log_evidence:.2f}{error}")
    each = result.evaluations / fit.weights.size
    parts.append(f"{result.evaluations:,} evaluations ({each:,.0f} per particle)")
    if result.failures:
        parts.append(f"{result.failures:,} failed runs")
    return " | ".join(parts)


def _table(result: Reported) -> tuple[pd.DataFrame, list[str]]:
    summary = result.summary().drop(columns=["q25", "q75"]).rename_axis(None)
    hidden = len(summary) - _MOST_PARAMETERS
    rows = {label: _formatted(row) for label, row in summary.iloc[:_MOST_PARAMETERS].iterrows()}
    table = pd.DataFrame.from_dict(rows, orient="index")
    return table, [f"... and {hidden} more in summary()"] if hidden > 0 else []


def _formatted(row: pd.Series) -> dict[str, str]:
    """Enough digits to tell the ends of the interval apart."""
    with np.errstate(all="ignore"):
        spare = np.log10(np.abs(row["q50"]) / np.float64(row["q95"] - row["q05"]))
    digits = 3 + int(np.clip(np.nan_to_num(np.ceil(spare)), 0, 12))
    formats = {"sd": ".3g", "r_hat": ".3f"}
    return {str(name): format(x, formats.get(str(name), f".{digits}g")) for name, x in row.items()}


def _first_line(doubt: str) -> str:
    return doubt.partition("\n")[0]
