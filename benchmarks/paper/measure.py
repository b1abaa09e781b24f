"""The measurements. Each takes an `Experiment` and a method's name, and gives plain numbers."""

import time
import warnings

import jax
import numpy as np

import jenkf
from benchmarks import problems
from benchmarks.paper import plan


def _sample(case, experiment, method):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jenkf.SamplerWarning)  # They are counted instead.
        options = {"method": method, "num_particles": experiment.particles, "progress": False}
        return [
            jenkf.sample(case.problem, case.data, key=key, **options)
            for key in range(experiment.repeats)
        ]


def _costs(results, experiment):
    return {
        "evaluations": np.mean([r.evaluations for r in results]) / experiment.particles,
        "warned": sum(bool(r.doubts) for r in results),
    }


def errors(experiment, name):
    """The paper's measure: the distance of the sample mean from the truth, after each row."""
    example = plan.example(experiment.problem)
    results = _sample(example, experiment, plan.METHODS[name]())
    histories = [r.history for r in results]
    distances = {
        key: [abs(h[f"{key}_mean"] - value) for h in histories]
        for key, value in example.truth.items()
    }
    return _costs(results, experiment) | {
        "exact rows": np.mean([h["exact"].sum() for h in histories]),
        "error": {key: np.mean(x, axis=0).tolist() for key, x in distances.items()},
        "median error": {key: np.median(x, axis=0).tolist() for key, x in distances.items()},
    }


def degeneracy(experiment, name):
    """The ESS after each row when nothing is resampled: its median over the runs."""
    method = plan.METHODS[name](ess_threshold=0)
    results = _sample(plan.example(experiment.problem), experiment, method)
    return {"ess": np.median([r.history["ess"] for r in results], axis=0).tolist()}


def true_ess(experiment, name):
    """How many exact draws the final sample is worth, on the reference problems' data."""
    case = problems.load(experiment.problem)
    results = _sample(case, experiment, plan.METHODS[name]())
    score = problems.true_ess([(r.samples, r.weights) for r in results], case)
    return _costs(results, experiment) | {"true ESS": score}


_init = jax.jit(lambda method, *args: method.init(*args), static_argnums=3)
_step = jax.jit(lambda method, *args: method.step(*args))
_extend = jax.jit(jenkf.Target.extend)
_evaluate = jax.jit(jenkf.Target.evaluate)
_evaluate_row = jax.jit(jenkf.Target.evaluate_row)


def _timed(fn, *args):
    start = time.perf_counter()
    output = jax.block_until_ready(fn(*args))
    return output, time.perf_counter() - start


def _model_seconds(target, before, after, info):
    """Repeat a step's model runs alone, since no clock can be read inside compiled code."""
    row, moved = before.row, after.particles.position
    calls = [
        (_extend, target, before.particles.position, before.particles.memory, row),
        (_evaluate, target, moved, row, row + 1)
        if info.exact
        else (_evaluate_row, target, moved, row),
    ]
    outputs, seconds = zip(*(_timed(*call) for call in calls), strict=True)
    if sum(output.tally.evaluations for output in outputs) != info.tally.evaluations:
        raise RuntimeError("The model runs that were timed are not those that the step made.")
    return sum(seconds)


def timing(experiment, name):
    """Seconds up to each row, in all and in the model: each step's best of the warm runs."""
    problem, data, _ = plan.example(experiment.problem)
    method, runs = plan.METHODS[name](), []
    with jax.enable_x64(True):
        target = jenkf.Target(problem, data)
        first, *keys = jax.random.split(jax.random.key(0), len(data) + 1)
        for _ in range(experiment.repeats + 1):
            state, run = _init(method, first, target, experiment.particles), []
            for key in keys:
                (after, info), seconds = _timed(_step, method, key, state, target)
                run.append((seconds, _model_seconds(target, state, after, info)))
                state = after
            runs.append(run)
    total, model = np.min(runs[1:], axis=0).cumsum(axis=0).T
    return {"total": total.tolist(), "model": model.tolist()}


_MEASURES = {
    "errors": errors,
    "baseline": errors,
    "degeneracy": degeneracy,
    "timing": timing,
    "true ESS": true_ess,
}


def section(title, experiments):
    """One record for each experiment and method."""
    records = []
    for experiment in experiments:
        print(f"{title}: {experiment.problem}, {experiment.particles} particles", flush=True)
        setting = experiment._asdict()
        for name in setting.pop("methods"):
            records.append(setting | {"method": name} | _MEASURES[title](experiment, name))
    return records
