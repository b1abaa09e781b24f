"""One sampler on one problem: compile, check, screen the grid, and score the winner."""

import json
import os
import subprocess
import tempfile
import threading
import time
from pathlib import Path

import numpy as np

from benchmarks import problems
from benchmarks.peers import export

ROOT = Path(__file__).resolve().parents[2]
SCREENING_SHARE = 0.4
SCREENING_SEEDS = range(1000, 1008)


class Worker:
    """A `worker` process, which is killed at the deadline.

    Attributes:
        versions: Those of the job's packages, in the worker's environment.
        asked: When the latest request was sent.
    """

    def __init__(self, python, job, environment, deadline):
        self.job, self.deadline, self.asked = job, deadline, time.monotonic()
        self.process = subprocess.Popen(
            [python, "-m", "benchmarks.peers.worker"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            cwd=ROOT,
            env=os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"} | environment,
            bufsize=0,
        )
        self.replies = open(self.process.stdout.fileno(), closefd=False)  # noqa: SIM115
        self.timer = threading.Timer(self.seconds_left(), self.process.kill)
        self.timer.daemon = True
        self.timer.start()

    def __enter__(self):
        try:
            self.versions = self._exchange(self.job)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *error):
        self.timer.cancel()
        self.process.kill()
        self.process.communicate()

    def seconds_left(self):
        return self.deadline - time.monotonic()

    def ask(self, call, **arguments):
        return self._exchange({"call": call, "arguments": arguments})

    def _exchange(self, request):
        self.asked = time.monotonic()
        try:
            self.process.stdin.write(json.dumps(request).encode() + b"\n")
            return json.loads(self.replies.readline())
        except (BrokenPipeError, json.JSONDecodeError):
            if self.seconds_left() <= 0:
                raise TimeoutError from None
            raise ChildProcessError("its process ended early; see the error output") from None


def score(name, runs):
    """The measures of one setting, from a reply for each seed. A failed run still costs time."""
    case, done = problems.load(name), [run["value"] for run in runs if "failure" not in run]
    seconds = float(np.mean([run["seconds"] for run in runs]))
    found = {"seeds": len(runs), "failed_seeds": len(runs) - len(done), "warm_seconds": seconds}
    if not done:
        return found | {"ess_per_second": 0.0}
    names = sorted(case.problem.space.shapes)
    samples = [(dict(zip(names, np.transpose(x), strict=True)), w) for x, w, _ in done]
    ess, evaluations = problems.true_ess(samples, case), float(np.mean([run[2] for run in done]))
    return found | {
        "true_ess": ess,
        "evaluations": evaluations,
        "ess_per_second": ess / seconds * len(done) / len(runs),
        "ess_per_evaluation": ess / evaluations,
        "warm_compilations": sum(run.get("compilations", 0) for run in runs),
    }


def screen(worker, grid, entry):
    """The best settings, after as many rounds over the grid as a share of the time allows."""
    name, runs = worker.job["problem"], [[] for _ in grid]
    allowed, spent, latest = SCREENING_SHARE * worker.seconds_left(), 0.0, 0.0
    for seed in SCREENING_SEEDS:
        # Only the first round may be cut short, so that all settings are scored on the same seeds.
        if runs[0] and spent + spent / len(runs[0]) > allowed:
            break
        for settings, own in zip(grid, runs, strict=True):
            if not own and spent + latest > allowed:
                break
            own.append(worker.ask("run", seed=seed, **settings))
            latest = own[-1]["seconds"]
            spent += latest
            entry["screening"] = [
                {"settings": settings} | (score(name, own) if own else {"seeds": 0})
                for settings, own in zip(grid, runs, strict=True)
            ]
        if not runs[-1]:
            break
    return max(entry["screening"], key=lambda tried: tried.get("ess_per_second", -1))["settings"]


def compete(worker, grid, seeds, entry, save):
    """Fill `entry` in as results come, calling `save()` after each."""
    name, is_peer = worker.job["problem"], worker.job["module"] != "jenkf_default"
    entry["versions"] = worker.versions
    compiled = worker.ask("compile")
    # The check follows the compilation, which it would otherwise shorten by filling JAX's caches.
    if is_peer:
        found = worker.ask("log_densities", positions=export.checkpoints(name)[0])["value"]
        entry["log_density_error"] = export.check_densities(name, found)
        entry["compile_seconds"] = compiled["seconds"]
    else:
        entry["first_call_seconds"] = compiled["seconds"]
    runs = []
    try:
        entry["settings"] = screen(worker, grid, entry) if len(grid) > 1 else grid[0]
        while len(runs) < seeds and (not runs or entry["warm_seconds"] < worker.seconds_left()):
            runs.append(worker.ask("run", seed=len(runs) + 1, **entry["settings"]))
            entry |= score(name, runs)
            if is_peer:
                entry["first_call_seconds"] = compiled["seconds"] + entry["warm_seconds"]
            save()
    except TimeoutError:
        if not runs:
            timed = [run["warm_seconds"] for run in entry.get("screening", []) if run["seeds"]]
            least = min(timed, default=time.monotonic() - worker.asked)
            entry["ess_per_second_at_most"] = worker.job["particles"] / least
            entry["note"] = "no scored run fitted the time budget"
    if 0 < len(runs) < seeds:
        entry["note"] = f"only {len(runs)} of {seeds} seeds fitted the time budget"


def second_process(python, job, environment, deadline):
    """The first call of a process whose persistent cache an earlier process has filled."""
    with tempfile.TemporaryDirectory() as folder:
        environment = environment | {
            "JAX_ENABLE_COMPILATION_CACHE": "true",
            "JAX_COMPILATION_CACHE_DIR": folder,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        replies = {}
        for process in ("filling", "second"):
            with Worker(python, job, environment, deadline) as worker:
                replies[process] = worker.ask("compile")
                del replies[process]["value"]
    return replies
