"""The tables, as Markdown, from the records of `measure`."""

import re

import numpy as np

from benchmarks import problems
from benchmarks.paper import plan, published


def _markdown(rows):
    """A list of dicts of strings. The first column is text, and the others are numbers."""
    columns = list(dict.fromkeys(key for row in rows for key in row))
    lines = [columns, ["---", *["---:"] * (len(columns) - 1)]]
    lines += [[row.get(column, "") for column in columns] for row in rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _pivot(records, corner, cell):
    """Methods down, problems across."""
    rows = {}
    for record in records:
        row = rows.setdefault(record["method"], {corner: record["method"]})
        row[plan.TITLES[record["problem"]]] = cell(record)
    return _markdown(list(rows.values()))


def _number(value):
    if value >= 10:
        return f"{value:,.0f}"
    return np.format_float_positional(value, precision=2, fractional=False, trim="-")


def refinements(records):
    full_cost = {
        (r["problem"], r["particles"]): _number(r["evaluations"])
        for r in records
        if r["method"] == plan.ALGORITHM_1
    }
    rows = [
        {
            "problem": plan.TITLES[r["problem"]],
            "particles": _number(r["particles"]),
            "refinements, paper": str(published.REFINEMENTS[r["problem"]]),
            "refinements, here": f"{r['exact rows']:.1f}",
            "evaluations, Algorithm 1": full_cost.get((r["problem"], r["particles"]), ""),
            "evaluations, Algorithm 2": _number(r["evaluations"]),
        }
        for r in records
        if r["method"] == plan.ALGORITHM_2
    ]
    return _markdown(rows)


def final_errors(records, prefix, measures):
    """The error after the last row, with a column for each method."""
    rows = {}
    for r in records:
        if not r["problem"].startswith(prefix):
            continue
        for label, measure in measures.items():
            for key, errors in r[measure].items():
                name = f"{plan.TITLES[r['problem']]}: {label.format(key)}"
                rows.setdefault(name, {"error at t = 50": name})[r["method"]] = _number(errors[-1])
    return _markdown(list(rows.values()))


def erk(records, baseline):
    """For each particle count, our errors with the paper's in brackets."""
    tables = {}
    for r in records:
        if r["problem"] != "erk":
            continue
        theirs = published.ERK_ERRORS.get(r["particles"], {}).get(r["method"])
        rows = tables.setdefault(r["particles"], {})
        for index, (key, errors) in enumerate(r["error"].items()):
            row = rows.setdefault(key, {f"{r['particles']:,} particles": key})
            row[r["method"]] = f"{errors[-1]:.4f}" + (
                f" ({theirs[index] / 1e4:.4f})" if theirs else ""
            )
    for r in baseline:
        if r["problem"] == "erk":
            for rows in tables.values():
                for key, errors in r["error"].items():
                    rows[key][r["method"]] = f"{errors[-1]:.4f}"
    return "\n\n".join(_markdown(list(rows.values())) for rows in tables.values())


def timing(records):
    rows = [
        {
            "run": f"{plan.TITLES[r['problem']]}: {r['method']}",
            "total seconds": _number(r["total"][-1]),
            "model seconds": _number(r["model"][-1]),
            "model's share": f"{r['model'][-1] / r['total'][-1]:.0%}",
        }
        for r in records
    ]
    return _markdown(rows)


def _worth(record):
    warned = f" ({record['warned']})" if record["warned"] else ""
    return _number(record["true ESS"]) + warned


def _efficiency(record):
    return _number(1e6 * record["true ESS"] / (record["evaluations"] * record["particles"]))


def build(results, hardware):
    """Each table by name."""
    errors, baseline = results["errors"], results["baseline"]
    tables = {
        "refinements": refinements(errors),
        "bernoulli": final_errors(
            errors + baseline, "bernoulli", {"mean": "error", "median": "median error"}
        ),
        "lorenz": final_errors(errors + baseline, "lorenz", {"{}": "error"}),
        "erk": erk(errors, baseline),
        "time": timing(results["timing"])
        + "\n\nMeasured on {processor}, {cores} core(s), platform `{platform}`.".format(**hardware),
    }
    scores = results.get("true ESS")
    if not scores:
        return tables | {"true-ess": f"Skipped: {problems.ABSENT}."}
    worth = _pivot(scores, "true ESS (runs that warn)", _worth)
    efficiency = _pivot(scores, "true ESS per million evaluations", _efficiency)
    return tables | {"true-ess": f"{worth}\n\n{efficiency}"}


def refresh(page, tables):
    """Put each table between its two marker comments in a Markdown file."""
    text = page.read_text()
    for name, table in tables.items():
        start, end = f"<!-- table {name} -->", "<!-- end -->"
        found = re.search(f"{start}.*?{end}", text, re.DOTALL)
        if not found:
            raise ValueError(f"{page} has no `{start}` followed by `{end}`.")
        text = text.replace(found[0], f"{start}\n\n{table}\n\n{end}")
    page.write_text(text)
