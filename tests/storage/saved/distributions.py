"""Problems whose distributions the first release misread. Run under it, this writes their files."""

import warnings
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
from scipy import stats

import jenkf

FOLDER = Path(__file__).parent / "v1"
_UP_TO_ONE = jenkf.Problem(
    {"x": dist.TransformedDistribution(dist.Uniform(-3, 0), dist.transforms.ExpTransform())},
    jenkf.Function(lambda t, p: p["x"]),
    jenkf.Gaussian(0.1),
)
_FALLING = jenkf.Problem(
    {"x": dist.Uniform(0, 1)},
    jenkf.Function(lambda t, p: 4 - p["x"] * t),
    jenkf.Likelihood(lambda t, rate, p: dist.Poisson(rate, validate_args=False)),
)
_COUNTS = jenkf.Observations([0.0, 2, 4, 16, 18, 20], [4, 3, 2, 0, 0, 0])


def _level(value):
    data = jenkf.Observations(np.arange(4.0), np.full(4, value))
    return _UP_TO_ONE, data, lambda x: stats.norm.pdf(value, x, 0.05) / x * (x > np.exp(-3))


def _counts(x):
    rates = 4 - np.minimum(x, 0.2) * _COUNTS.times[:, None]
    return stats.poisson.pmf(_COUNTS.values[:, None], rates).prod(axis=0) * (x < 0.2)


# Each has its exact posterior on (0, 1), unnormalised.
CASES = {
    "inside_the_prior": _level(0.5),
    "outside_the_prior": _level(1.3),
    "negative_rates": (_FALLING, _COUNTS, _counts),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", jenkf.SamplerWarning)
    for name, (problem, data, _) in CASES.items():
        jenkf.sample(problem, data, key=0, num_particles=400).save(FOLDER / f"{name}.npz")
