"""A result on one screen, as text and as HTML."""

import html
import textwrap
from typing import Protocol

import numpy as np
import pandas as pd

from jenkf.data import Observations
from jenkf.methods import AbstractMethod

_MOST_PARAMETERS = 20


class Reported(Protocol):
    """What a report reads from a `Result`."""

    @property
    def data(self) -> Observations: ...
    @property
    def method(self) -> AbstractMethod: ...
    @property
    def num_runs(self) -> int: ...
    @property
    def num_particles(self) -> int: ...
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


def as_text(result: Reported) -> str:
    """For a terminal."""
    table, more = _table(result)
    doubts = [
        textwrap.fill(_first_line(doubt), 100, initial_indent="! ", subsequent_indent="  ")
        for doubt in result.doubts
    ]
    return "\n".join([_title(result), table.to_string(), *more, _totals(result), *doubts])


def as_html(result: Reported) -> str:
    """For a notebook."""
    table, more = _table(result)
    doubts = [
        f"<p><b>Warning.</b> {html.escape(_first_line(doubt))}</p>" for doubt in result.doubts
    ]
    lines = [f"<p>{html.escape(line)}</p>" for line in (*more, _totals(result))]
    body = "".join([f"<p><b>{_title(result)}</b></p>", table.to_html(), *lines, *doubts])
    # The classes keep MathJax away from names that hold a dollar sign.
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def _title(result: Reported) -> str:
    runs = f"{result.num_runs} runs of " if result.num_runs > 1 else ""
    rows = f"{len(result.data):,} row{'s' * (len(result.data) != 1)}"
    return f"{type(result.method).__name__}: {rows}, {runs}{result.num_particles:,} particles"


def _totals(result: Reported) -> str:
    parts = [f"ESS {result.ess:,.0f}"]
    if result.log_evidence is not None:
        error = "" if result.log_evidence_se is None else f" +/- {result.log_evidence_se:.2f}"
        parts.insert(0, f"log evidence {result.log_evidence:.2f}{error}")
    each = result.evaluations / (result.num_runs * result.num_particles)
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
