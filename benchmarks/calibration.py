"""Simulation-based calibration: on data drawn from the prior, 90 % intervals cover 90 % of truths.

The model is logistic growth with an unknown rate, capacity, start and noise level.
"""

import sys
import warnings

import numpy as np
import numpyro.distributions as dist
from scipy import stats

import jenkf
from benchmarks import common

# Each parameter's prior median, and the sd of its logarithm.
PRIOR = {"rate": (0.8, 0.5), "capacity": (10.0, 0.4), "start": (0.5, 0.6), "sigma": (0.5, 0.6)}
PROBLEM = jenkf.Problem(
    prior={name: dist.LogNormal(np.log(median), sd) for name, (median, sd) in PRIOR.items()},
    model=jenkf.ODE(lambda t, y, p: p["rate"] * y * (1 - y / p["capacity"]), lambda p: p["start"]),
    noise=jenkf.Gaussian(lambda t, p: p["sigma"]),
)
TIMES = np.linspace(0.5, 10, 20)


def ranks(seed):
    """The posterior mass below each true value, and whether the fit warned."""
    rng = np.random.default_rng(seed)
    truth = {name: rng.lognormal(np.log(median), sd) for name, (median, sd) in PRIOR.items()}
    data_key, fit_key = rng.integers(2**32, size=2)
    data = jenkf.simulate(PROBLEM, truth, TIMES, key=data_key)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jenkf.SamplerWarning)
        result = jenkf.sample(PROBLEM, data, key=fit_key, progress=False)
    return [result.weights @ (result.samples[name] < truth[name]) for name in PRIOR], bool(
        result.doubts
    )


def main():
    flags = common.parser(__doc__)
    flags.add_argument("--datasets", type=int, default=200)
    options = common.parse(flags)
    count = 10 if options.quick else options.datasets
    below, warned = map(np.array, zip(*map(ranks, range(count)), strict=True))
    covered = np.abs(below - 0.5) < 0.45
    rows = [
        {
            "parameter": name,
            "covered, %": 100 * inside.mean(),
            "p of uniform ranks": stats.kstest(rank, "uniform").pvalue,
        }
        for name, inside, rank in zip(PRIOR, covered.T, below.T, strict=True)
    ]
    rows.append(
        {"parameter": "all", "covered, %": 100 * covered.mean(), "p of uniform ranks": None}
    )
    common.print_table(rows)
    print(f"{warned.sum()} of {count} fits warned.")
    common.write(
        options, "calibration", {"datasets": count, "warned": int(warned.sum()), "coverage": rows}
    )
    if count >= 200 and not 0.86 <= covered.mean() <= 0.94:
        sys.exit("The coverage is outside 86 to 94 %.")


if __name__ == "__main__":
    main()
