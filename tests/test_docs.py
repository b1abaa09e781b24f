"""The examples in the README, the manual and the docstrings run."""

import doctest
import importlib
import pkgutil
import re
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pytest

import jenkf

ROOT = Path(__file__).parents[1]
CODE = re.compile(r"^```python\n(.*?)^```$", re.DOTALL | re.MULTILINE)
PAGES = [
    p for p in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if CODE.search(p.read_text())
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.slow
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "docs" / "petab", tmp_path / "docs" / "petab")
    namespace = {"__name__": "__main__"}
    for block in CODE.findall(page.read_text()):
        exec(compile(block, str(page), "exec"), namespace)
    plt.close("all")
    if page.name == "README.md":
        summary = namespace["result"].summary()
        for name, value in namespace["truth"].items():
            assert abs(summary.loc[name, "mean"] - value) < 4 * summary.loc[name, "sd"]


def test_docstrings():
    names = {"jenkf": jenkf, "np": np, "dist": dist}
    modules = [
        m.name for m in pkgutil.walk_packages(jenkf.__path__, "jenkf.") if "__" not in m.name
    ]
    outcomes = [doctest.testmod(importlib.import_module(m), extraglobs=names) for m in modules]
    assert sum(outcome.attempted for outcome in outcomes) > 10
    assert not any(outcome.failed for outcome in outcomes)
