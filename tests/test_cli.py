import csv
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jenkf
from jenkf.cli import files, main
from jenkf.run import driver
from tests.problems import evaluations_of_steps

# Model files import this, so that all tests share one problem and its compiled code.
SHARED = """
import numpyro.distributions as dist
import jenkf

model = jenkf.ODE(lambda t, y, p: -p["=rate"] * y, y0=1.0)
problem = jenkf.Problem({"=rate": dist.Normal(0, 0.1)}, model, jenkf.Gaussian(0.1))
"""
ROWS = ["2024-01-02,1.2", "2024-01-01,1.0", "2024-01-03,NA", "2024-01-02,1.2", "2024-01-04,1.4"]
NEW = ["2024-01-06,1.7", "2024-01-05,1.5"]
WRITE_REPORT = files.write_report


@pytest.fixture(scope="module")
def problem(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shared")
    (folder / "shared_decay.py").write_text(SHARED)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        yield __import__("shared_decay").problem


@pytest.fixture
def fit(problem, tmp_path, monkeypatch, capsys):
    """Runs `jenkf fit` on these rows, without the slow plots. Gives the status and the output."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(files, "write_report", lambda *_: None)
    Path("model.py").write_text("from shared_decay import problem")

    def run(rows, *options, out="out", header="day,y"):
        Path("data.csv").write_text("\n".join([header, *rows]))
        command = ["fit", "model.py", "data.csv", "--time", "day", "--out", out]
        return main([*command, "--method", "enkf", *options]), *capsys.readouterr()

    return run


def assert_refused(outcome, *words):
    status, out, err = outcome
    assert (status, out, err.count("\n")) == (1, "", 1), err
    assert all(word in err for word in ("jenkf: error: ", *words)), err


def test_fit_writes_tables_plots_and_the_result(fit, problem, monkeypatch):
    monkeypatch.setattr(files, "write_report", WRITE_REPORT)
    assert fit(ROWS)[0] == 0
    assert {path.name for path in Path("out").iterdir()} == {
        "result.npz", "summary.txt", "summary.csv", "history.csv",
        "corner.png", "fit.png", "learning.png", "diagnostics.png",
    }  # fmt: skip
    mean = jenkf.load("out/result.npz", problem).summary()["mean"].item()
    assert pd.read_csv("out/summary.csv", index_col=0).loc["'=rate", "mean"] == pytest.approx(mean)


def test_a_second_run_takes_in_only_new_rows(fit, problem):
    fit(ROWS, "--seed", "3")
    assert "Took in 2 new rows, after the 5" in fit([NEW[0], *ROWS, NEW[1]])[1]
    assert "Took in 0 new rows" in fit(ROWS + NEW, "--seed", "3")[1]
    fit(ROWS + NEW, "--seed", "3", out="whole")
    resumed, whole = (jenkf.load(f"{out}/result.npz", problem) for out in ("out", "whole"))
    np.testing.assert_allclose(resumed.samples["=rate"], whole.samples["=rate"], rtol=1e-9)
    assert evaluations_of_steps(resumed) == evaluations_of_steps(whole)


@pytest.mark.slow
def test_a_longer_search_carries_on_from_the_saved_result(fit, problem):
    costs = []
    for options in (["--search", "0"], [], ["--search", "2"], []):
        assert fit(ROWS, "--method", "AdaptiveSMCS", *options)[0] == 0
        costs.append(jenkf.load("out/result.npz", problem).history["search_evaluations"].max())
    assert 0 == costs[0] == costs[1] < costs[2] == costs[3]
    assert_refused(fit(ROWS, "--search", "-1", out="other"), "--search must be")


def test_other_rows_or_settings_are_refused_and_the_result_is_kept(fit):
    fit(ROWS)
    saved = Path("out/result.npz").read_bytes()
    assert_refused(fit([*ROWS[:4], "2024-01-04,1.5"]), "changed or were removed", "2024-01-04")
    assert_refused(fit(ROWS[1:] + NEW), "1 of the 5 rows", "2024-01-02")
    assert_refused(fit([*ROWS, "2024-01-02,1.1"]), "cannot go back")
    assert_refused(fit([*ROWS, "2023-12-31,0.9"]), "--origin 2024-01-01")
    assert_refused(fit(ROWS, header="day,z"), "columns have changed")
    assert_refused(fit(ROWS, "--particles", "500", "--runs", "2"), "1000, not 500", "--runs 1")
    assert Path("out/result.npz").read_bytes() == saved


def test_ctrl_c_keeps_the_work(fit, monkeypatch):
    take_in = driver.take_in

    def interrupted(fit, data):
        yield from take_in(fit, data[:4])
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(driver, "take_in", interrupted)
        status, _, err = fit(ROWS + NEW)
    assert (status, err.count("\n")) == (130, 1)
    assert "first 4 rows are saved" in err
    assert "Took in 3 new rows" in fit(ROWS + NEW)[1]


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("x = 1\nx / 0", "model.py, line 2: ZeroDivisionError"),
        ("x = (", "model.py, line 1: SyntaxError"),
        ("raise ValueError('two\\nlines')", "line 1: two lines"),
        ("raise SystemExit(0)", "exits with 0"),
        ("problem = 3", "must define `problem"),
        (SHARED.replace('p["=rate"]', "rate"), "model.py, line 5: NameError"),
    ],
)
def test_errors_in_the_model_are_one_line(fit, source, words):
    Path("model.py").write_text(source)
    assert_refused(fit(ROWS), words)


def test_errors_name_the_command_lines_options(fit):
    assert_refused(fit(["01/02/2024,1"]), "--dayfirst or --no-dayfirst")
    assert_refused(fit(["1,ND"]), "--missing")
    assert_refused(fit(ROWS, "--particles", "2"), "--particles must be at least")
    assert_refused(fit([]), "no rows")
    assert_refused(fit(ROWS, out="model.py"), "must name a folder")
    assert fit(["01/02/2024,ND", "02/02/2024,1"], "--dayfirst", "--missing", "ND", "-9")[0] == 0


def test_warnings_are_one_line_each(fit):
    Path("model.py").write_text(
        "import warnings\nfrom shared_decay import problem\nwarnings.warn('two\\nlines')"
    )
    status, _, err = fit(ROWS)
    assert status == 0
    assert "jenkf: warning: two lines" in err.splitlines()


def test_text_never_becomes_a_formula(tmp_path):
    names = ["=1+1", "+1", "-a", "@a", "\t=a", " =a", "a;=b"]
    files.write_csv(pd.DataFrame({"=x": -1.5}, index=names), tmp_path / "t.csv")
    with open(tmp_path / "t.csv", newline="") as file:
        header, *rows = csv.reader(file, quoting=csv.QUOTE_NONNUMERIC)
    assert header[1] == "'=x"
    assert rows == [*([f"'{name}", -1.5] for name in names[:-1]), ["a;=b", -1.5]]


def test_demo_prints_the_estimate_beside_the_truth(capsys):
    assert main(["demo", "bernoulli"]) == 0
    header, row = (line.split() for line in capsys.readouterr().out.splitlines()[1:3])
    values = dict(zip(header, map(float, row[1:]), strict=True))
    assert 0 < values["q05"] < values["truth"] == 1e-4 < values["q95"] < 1e-3


def test_the_module_runs_and_a_usage_error_is_one_line():
    command = [sys.executable, "-m", "jenkf", "demo", "lorentz"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert "lorenz" in done.stderr
