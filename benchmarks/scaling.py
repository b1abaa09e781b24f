"""How time and memory grow with particles, rows and cores, and where the time goes."""

import multiprocessing
import os
import resource
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import jenkf
from benchmarks import common, problems

fit = partial(jenkf.sample, key=0, progress=False)


def solver(options):
    """ERK's predictions for prior draws: our ensemble solve against `vmap(diffeqsolve)`."""
    problem, data, _ = jenkf.examples.erk()
    model, size, rows = problem.model, 500 if options.quick else 10_000, np.int32(len(data))

    @partial(jax.jit, static_argnums=(1, 2))
    def plain(values, rtol, atol):
        def solve(p):
            solution = diffrax.diffeqsolve(
                diffrax.ODETerm(model.vector_field), diffrax.Tsit5(), 0.0, data.times[-1], None,
                model.y0(p), p, saveat=diffrax.SaveAt(ts=data.times, fn=model.observe),
                stepsize_controller=diffrax.PIDController(rtol, atol), throw=False,
            )  # fmt: skip
            return solution.ys

        return jax.vmap(solve)(values)

    with jax.enable_x64(True):
        values = problem.space.draw(jax.random.key(0), size)
        position, target = problem.space.unconstrain(values), jenkf.Target(problem, data)
        # It keeps all predictions, as the plain solve does, and scores them as well.
        ours = jax.jit(
            lambda x: target.evaluate(x, np.int32(0), rows, len(data)).residuals.deviation
        )
        exact = (plain(values, 1e-11, 1e-13) - data.values) / problem.noise.sd
        errors = [
            ours(position) - exact,
            (plain(values, 1e-6, 1e-8) - data.values) / problem.noise.sd - exact,
        ]
        times = common.warm_seconds(
            lambda: ours(position), lambda: plain(values, 1e-6, 1e-8), repeats=7
        )
        worst = [float(jnp.max(jnp.abs(error))) for error in errors]
    return {"ratio": times[1] / times[0], "seconds": times, "largest errors in noise sds": worst}


def overhead(options):
    """The share of a warm ERK fit outside the model, timed by replaying the fit's passes."""
    problem, data, _ = jenkf.examples.erk()
    size = 1000 if options.quick else 10_000
    result = fit(problem, data, num_particles=size)
    per_row = np.diff(result.history["evaluations"], prepend=0) // size
    passes = (per_row - 1) // np.arange(1, len(data) + 1)

    @jax.jit
    def replay(target, position, passes):
        def row(carry, index):
            memory, total = carry
            extended = target.extend(position, memory, index)

            def again(_, total):
                # Tying the positions to the total keeps XLA from merging the passes.
                return total + jnp.sum(
                    target.evaluate(position + 1e-300 * total, index, index + 1).log_new
                )

            total = jax.lax.fori_loop(0, passes[index], again, total + jnp.sum(extended.log_new))
            return (extended.memory, total), None

        return jax.lax.scan(row, (target.start(position), 0.0), jnp.arange(len(passes)))[0]

    with jax.enable_x64(True):
        arguments = jenkf.Target(problem, data), problem.space.unconstrain(result.samples), passes
        whole, model = common.warm_seconds(
            lambda: fit(problem, data, num_particles=size), lambda: replay(*arguments), repeats=5
        )
    return {"share outside the model": 1 - model / whole, "seconds": [whole, model]}


def particles(options):
    """A warm ERK fit with ten times the particles."""
    problem, data, _ = jenkf.examples.erk()
    sizes = (100, 1000) if options.quick else (10_000, 100_000)
    times = common.warm_seconds(
        *(partial(fit, problem, data, num_particles=n) for n in sizes), repeats=2
    )
    return {"ratio": times[1] / times[0], "seconds": times}


def _oscillator_field(t, y, p):
    return jnp.array(
        [y[1], p["force"] * jnp.sin(1.3 * t) - p["damping"] * y[1] - p["stiffness"] * y[0]]
    )


OSCILLATOR = jenkf.Problem(
    prior={
        "force": dist.LogNormal(0, 0.5),
        "damping": dist.LogNormal(-1, 0.5),
        "stiffness": dist.LogNormal(0.5, 0.5),
    },
    model=jenkf.ODE(_oscillator_field, [1.0, 0.0], observe=lambda t, y, p: y[0]),
    noise=jenkf.Gaussian(0.2),
)


def _oscillator_data(count, seed):
    truth = {"force": 1.0, "damping": 0.3, "stiffness": 2.0}
    return jenkf.simulate(OSCILLATOR, truth, 0.1 * np.arange(1, count + 1), key=seed)


def rows(options):
    """A damped, driven oscillator with ten times the rows, summed over four sets of data."""
    counts = (50, 500) if options.quick else (500, 5000)
    sets = [_oscillator_data(counts[1], seed) for seed in range(1 if options.quick else 4)]

    def evaluations(count):
        return sum(fit(OSCILLATOR, data[:count]).evaluations for data in sets)

    times = common.warm_seconds(*(partial(evaluations, count) for count in counts), repeats=1)
    ratio = evaluations(counts[1]) / evaluations(counts[0])
    return {"ratio of time": times[1] / times[0], "ratio of evaluations": ratio, "seconds": times}


def updates(options):
    """The mean one-row update over the second half of the oscillator's rows, against a refit."""
    count = 100 if options.quick else 1000
    data = _oscillator_data(count, 0)
    start, refits = (
        fit(OSCILLATOR, data[: count // 2]),
        np.linspace(count // 2, count, 5).astype(int),
    )

    def stream():
        result = start
        for row in range(count // 2, count):
            result = result.update(data[row : row + 1], progress=False)

    streaming, refitting = common.warm_seconds(
        stream, lambda: [fit(OSCILLATOR, data[:n]) for n in refits], repeats=2
    )
    update, refit = streaming / (count - count // 2), refitting / len(refits)
    return {"updates per refit": refit / update, "seconds": [update, refit]}


def memory(options):
    """The peak resident memory of a new process that fits ERK with a million particles."""
    return _in_new_process(_million, options)


def _million(options):
    problem, data, _ = jenkf.examples.erk()
    size = 10_000 if options.quick else 1_000_000
    elapsed = common.seconds(partial(fit, problem, data, num_particles=size))
    unit = 1 if sys.platform == "darwin" else 1024
    return {
        "GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9,
        "seconds": elapsed,
    }


def cores(options):
    """Warm fits with no setting, in a process that has all cores against one that has one."""
    if not hasattr(os, "sched_setaffinity"):
        return {"skipped": "this system cannot confine a process to one core"}
    cases = {
        "lorenz, four runs": ("lorenz_x", None, {"num_runs": 4}),
        "erk, four runs": ("erk", None, {"num_runs": 4}),
        "erk, four runs without the search": ("erk", None, {"num_runs": 4, "search": False}),
        "erk, 10,000 particles": ("erk", None, {"num_particles": 10_000}),
    }
    if problems.AVAILABLE:
        cases["boehm"] = ("boehm", None, {})
    if options.quick:
        plain = {"num_runs": 4, "method": jenkf.ISSMCS()}
        cases = {"bernoulli, four runs": ("bernoulli_04", 5, plain)}
    every, found = os.sched_getaffinity(0), {}
    with _new_process(options) as one, _new_process(options) as many:
        # A process inherits the cores of the thread that starts it.
        os.sched_setaffinity(0, {min(every)})
        try:
            one.submit(int).result()
        finally:
            os.sched_setaffinity(0, every)
        for name, case in cases.items():
            runs = (partial(_in, process, _fit_case, *case) for process in (one, many))
            seconds = common.warm_seconds(*runs, repeats=2)
            found[name] = {"speed-up": seconds[0] / seconds[1], "seconds": seconds}
    return {"cores": len(every)} | found


@cache
def _problem_and_data(name):
    return (problems.EXAMPLES[name]() if name in problems.EXAMPLES else problems.load(name))[:2]


def _fit_case(name, rows, settings):
    warnings.simplefilter("ignore", jenkf.SamplerWarning)
    problem, data = _problem_and_data(name)
    fit(problem, data[:rows], **settings)


def devices(options):
    """Warm fits on all devices (on a CPU, one per core) against those on one."""
    return _in_new_process(_sharded, options)


def _sharded(options):
    jax.config.update("jax_num_cpu_devices", common.hardware(options)["cores"])
    found = {"devices": len(jax.devices())}
    devices = len(jax.devices())
    cases = {"lorenz": (*jenkf.examples.lorenz()[:2], 100 if options.quick else 5000)}
    if problems.AVAILABLE and not options.quick:
        boehm = problems.load("boehm")
        cases["boehm's first five rows"] = (boehm.problem, boehm.data[:5], 200)
    for name, (problem, data, size) in cases.items():
        run = partial(fit, problem, data, num_particles=size * devices)
        one, every = common.warm_seconds(run, partial(run, devices=jax.devices()), repeats=3)
        found[f"speed-up on {name}"] = one / every
    return found


def stiff(options):
    """boehm from its ten-decade priors, in four runs: they must agree, or it must warn."""
    if not problems.AVAILABLE:
        return {"skipped": problems.ABSENT}
    case, results = problems.load("boehm"), []
    run = partial(fit, case.problem, case.data, num_runs=4, num_particles=options.stiff_particles)
    elapsed = common.seconds(lambda: results.append(run()))
    print(results[0], file=sys.stderr)
    warned = [doubt.partition(":")[0] for doubt in results[0].doubts]
    return {"seconds": elapsed, "largest R-hat": max(results[0].r_hat.values()), "warnings": warned}


def _in_new_process(measure, options):
    with _new_process(options) as process:
        return _in(process, measure, options)


def _new_process(options):
    return ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), _select, (options.platform,)
    )


def _in(process, fn, *arguments):
    return process.submit(fn, *arguments).result()


def _select(platform):
    jax.config.update("jax_platforms", platform)


MEASURES = {
    fn.__name__: fn
    for fn in (memory, cores, devices, solver, overhead, particles, rows, updates, stiff)
}


def main():
    flags = common.parser(__doc__)
    usual = [name for name in MEASURES if name not in ("devices", "stiff")]
    flags.add_argument(
        "--only",
        nargs="+",
        choices=MEASURES,
        default=usual,
        help="default: all but devices and stiff",
    )
    flags.add_argument("--stiff-particles", type=int, default=1000)
    options = common.parse(flags)
    warnings.simplefilter("ignore", jenkf.SamplerWarning)
    results = {}
    # Those in a new process come first, before this one takes an accelerator's memory.
    for name in filter(options.only.__contains__, MEASURES):
        results[name] = MEASURES[name](options)
        print(f"{name}: {results[name]}", flush=True)
        common.write(options, "scaling", results)


if __name__ == "__main__":
    main()
