"""Time jenkf beside BlackJAX, NumPyro and particles. Writes peers.json and peers.png."""

import argparse
import json
import os
import platform
import shutil
import sys
import time
from pathlib import Path

import jax

from benchmarks import common, problems
from benchmarks.peers import contest, export, plan, report


def parse():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.peers", description=__doc__)
    add = parser.add_argument
    add("--platform", default="cpu", help="the JAX platform, such as cpu or cuda")
    add("--quick", action="store_true", help="a smoke test: one problem, 200 particles, 2 seeds")
    add("--problems", nargs="+", choices=plan.PROBLEMS)
    add("--samplers", nargs="+", choices=list(plan.SAMPLERS), default=list(plan.SAMPLERS))
    add(
        "--settings",
        nargs="?",
        const=plan.STORED,
        type=Path,
        metavar="FILE",
        help="run only jenkf and the winners in an earlier peers.json; by default the stored ones",
    )
    add("--out", type=Path, metavar="DIR", default=Path("build/bench"))
    add("--minutes", type=float, help="the time to divide: by default 20, or 10 with --settings")
    add("--particles-python", help="for IBIS; by default .venv-particles/bin/python")
    options = parser.parse_args()
    if options.minutes is None:
        options.minutes = 10 if options.settings else 20
    if not 0 < options.minutes < 10**5:
        parser.error(f"--minutes must be a positive number, not {options.minutes}")
    default = problems.present(plan.PROBLEMS[: 1 if options.quick else None])
    options.problems = options.problems or default
    common.check_problems(parser, options.problems)
    options.particles, options.seeds = (200, 2) if options.quick else (1000, 8)
    python = shutil.which(options.particles_python or contest.ROOT / ".venv-particles/bin/python")
    options.particles_python = python and os.path.abspath(python)
    try:
        options.winners = options.settings and {
            (problem, sampler): entry["settings"]
            for problem, entries in json.loads(options.settings.read_text())["problems"].items()
            for sampler, entry in entries.items()
            if "settings" in entry
        }
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        parser.error(f"--settings must be the peers.json of an earlier run: {error!r}")
    return options


def takes_part(problem, sampler, options):
    if options.settings and sampler != "jenkf" and (problem, sampler) not in options.winners:
        return False
    return plan.SAMPLERS[sampler].share(problem) > 0


def measure(problem, sampler, options, seconds, entry, save):
    """Fill in one entry within `seconds`. Gives False if the sampler broke."""
    job = plan.SAMPLERS[sampler].job | {
        "problem": problem,
        "particles": options.particles,
        "max_steps": plan.MAX_STEPS,
    }
    python, environment = sys.executable, {"JAX_PLATFORMS": options.platform}
    deadline = time.monotonic() + seconds
    if sampler == "ibis":
        python, job = options.particles_python, job | export.description(problem)
        environment["OPENBLAS_NUM_THREADS"] = "1"  # Its idle threads would slow numba's down.
    grid = plan.grid(problem, sampler)[: 1 if options.quick else None]
    if options.settings and sampler != "jenkf":
        grid = [options.winners[problem, sampler]]
    try:
        with contest.Worker(python, job, environment, deadline) as worker:
            contest.compete(worker, grid, options.seeds, entry, save)
        if sampler == "jenkf" and not options.quick:
            entry["persistent_cache"] = contest.second_process(python, job, environment, deadline)
    except TimeoutError:
        entry["note"] = "the time budget ran out in a first call"
    except (ChildProcessError, ValueError) as error:
        entry["note"] = f"failed: {error}"
        return False
    return True


def main():
    options = parse()
    # This process only scores, and must leave an accelerator's memory to the workers.
    jax.config.update("jax_platforms", "cpu")
    for problem in options.problems:
        problems.load(problem)  # Computing a reference must not use up a sampler's time.
    started = time.monotonic()
    results = {
        "python": platform.python_version(),
        "hardware": common.hardware(options),
        **{name: getattr(options, name) for name in ("quick", "particles", "seeds", "minutes")},
        "reused_settings": bool(options.settings),
        "peer_max_steps": plan.MAX_STEPS,
        "method": report.METHOD,
        "problems": {problem: {} for problem in options.problems},
    }
    options.out.mkdir(parents=True, exist_ok=True)

    def save():
        results["comparison"] = {p: report.compare(e) for p, e in results["problems"].items()}
        results["seconds"] = time.monotonic() - started
        draft = options.out / "peers.json.part"
        draft.write_text(json.dumps(results, indent=1) + "\n")
        draft.replace(options.out / "peers.json")

    queue = []
    for sampler in plan.SAMPLERS:
        for problem in results["problems"]:
            if sampler in options.samplers and takes_part(problem, sampler, options):
                entry = results["problems"][problem][sampler] = {}
                if sampler == "ibis" and not options.particles_python:
                    entry["note"] = "skipped: see benchmarks/requirements-particles.txt"
                else:
                    queue.append((problem, sampler))

    healthy = True
    for index, (problem, sampler) in enumerate(queue):
        entry, begun = results["problems"][problem][sampler], time.monotonic()
        left = max(60 * options.minutes - (begun - started), 0)
        seconds = plan.budget(queue[index:], left)
        print(f"{problem}, {sampler}: up to {seconds:.0f} s", file=sys.stderr, flush=True)
        healthy &= measure(problem, sampler, options, seconds, entry, save)
        entry |= {"budget_seconds": seconds, "used_seconds": time.monotonic() - begun}
        save()
    save()
    report.draw(results, options.out / "peers.png")
    print(report.table(results))
    return 0 if healthy else 1


if __name__ == "__main__":
    sys.exit(main())
