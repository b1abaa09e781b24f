"""A result on one screen, as text and as HTML."""

import html
import textwrap
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from jenkf.run.result import Result

_MOST_PARAMETERS = 20


def as_text(result: "Result") -> str:
    """For a terminal."""
    table, more = _table(result)
    doubts = [
        textwrap.fill(_first_line(doubt), 100, initial_indent="! ", subsequent_indent="  ")
        for doubt in result.doubts
    ]
    return "\n".join([_title(result), table.to_string(), *more, _totals(result), *doubts])


def as_html(result: "Result") -> str:
    """For a notebook."""
    table, more = _table(result)
    doubts = [
        f"<p><b>Warning.</b> {html.escape(_first_line(doubt))}</p>" for doubt in result.doubts
    ]
    lines = [f"<p>{html.escape(line)}</p>" for line in (*more, _totals(result))]
    body = "".join([f"<p><b>{_title(result)}</b></p>", table.to_html(), *lines, *doubts])
    # The classes keep MathJax away from names that hold a dollar sign.
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def _title(result: "Result") -> str:
    runs = f"{result.num_runs} runs of " if result.num_runs > 1 else ""
    rows = f"{len(result.data):,} row{'s' * (len(result.data) != 1)}"
    return f"{type(result.method).__name__}: {rows}, {runs}{result.num_particles:,} particles"


def _totals(result: "Result") -> str:
    parts = [f"ESS {result.ess:,.0f}"]
    if result.log_evidence is not None:
        error = "" if result.log_evidence_se is None else f" +/- {result.log_evidence_se:.2f}"
        parts.insert(0, f"log evidence {result.log_evidence:.2f}{error}")
    each = result.evaluations / len(result.weights)
    parts.append(f"{result.evaluations:,} evaluations ({each:,.0f} per particle)")
    if result.failures:
        parts.append(f"{result.failures:,} failed runs")
    return " | ".join(parts)


def _table(result: "Result") -> tuple[pd.DataFrame, list[str]]:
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
