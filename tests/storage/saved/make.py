"""Write the files that later releases must open: `python -m tests.storage.saved.make`.

Once a format version is released, its folder stays as it is. A new version gets a new folder.
"""

import json
from pathlib import Path

from jenkf.storage.archive import VERSION
from tests.problems import DECAY, METHODS, decay_data, fit, line_data, warned

NAMES = ["ode", *METHODS]


def fresh(name):
    if name == "ode":
        return fit(decay_data()[:8], problem=DECAY)
    return warned(fit, line_data()[:8], name)[0]


def figures(result):
    summary = result.summary()
    return [*summary["mean"], *summary["sd"], result.ess, result.evaluations, result.log_evidence]


if __name__ == "__main__":
    folder = Path(__file__).parent / f"v{VERSION}"
    folder.mkdir(exist_ok=True)
    results = {name: fresh(name) for name in NAMES}
    for name, result in results.items():
        result.save(folder / f"{name}.npz")
    recorded = {name: figures(result) for name, result in results.items()}
    (folder / "figures.json").write_text(json.dumps(recorded, indent=1) + "\n")
