"""Write the figures and tables of the paper's section 6, and each method's true ESS."""

import shutil
from pathlib import Path

from benchmarks import common, problems
from benchmarks.paper import figures, measure, plan, tables

DOCS = Path(__file__).resolve().parents[2] / "docs"


def publish(results, options):
    images = figures.write(results, options.out)
    built = tables.build(results, common.hardware(options))
    report = "\n".join(f"## {name}\n\n{table}\n" for name, table in built.items())
    (options.out / "tables.md").write_text(report)
    print(f"\n{report}\nThe figures, tables and numbers are in {options.out}.")
    if options.docs:
        if "true ESS" not in results:
            del built["true-ess"]  # The page keeps its last measurement.
        tables.refresh(DOCS / "paper.md", built)
        for image in images:
            shutil.copy(image, DOCS / "figures")


def main():
    flags = common.parser(__doc__)
    flags.set_defaults(out=Path("build/paper"))
    flags.add_argument("--docs", action="store_true", help="also refresh docs/paper.md")
    options = common.parse(flags)
    if options.quick and options.docs:
        flags.error("--docs needs the full run: leave out --quick.")
    options.out.mkdir(parents=True, exist_ok=True)

    results = {
        title: measure.section(title, experiments)
        for title, experiments in (plan.QUICK if options.quick else plan.FULL).items()
        if title != "true ESS" or problems.AVAILABLE
    }
    common.write(options, "paper", results)
    publish(results, options)


if __name__ == "__main__":
    main()
