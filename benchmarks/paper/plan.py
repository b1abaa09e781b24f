"""What is run: the problems, the methods and the sizes."""

import functools
from typing import NamedTuple

import jenkf

ENKF, ALGORITHM_1, ALGORITHM_2 = "EnKF", "EnKF-SMCS", "EnKF-SMCS-WR"
MH, IS, DEFAULT = "MH-SMCS", "IS-SMCS", "AdaptiveSMCS"
LINEAR = ", linear"

METHODS = {
    ENKF: jenkf.EnKF,
    ALGORITHM_1: jenkf.EnKFSMCS,
    ALGORITHM_1 + LINEAR: functools.partial(jenkf.EnKFSMCS, backward_kernel="linear"),
    ALGORITHM_2: jenkf.EnKFSMCSWR,
    ALGORITHM_2 + LINEAR: functools.partial(jenkf.EnKFSMCSWR, backward_kernel="linear"),
    MH: jenkf.MHSMCS,
    IS: jenkf.ISSMCS,
    DEFAULT: jenkf.AdaptiveSMCS,
    "TemperedSMCS": jenkf.TemperedSMCS,
}

_EXAMPLES = {
    "bernoulli_04": ("Bernoulli, sd 0.4", jenkf.examples.bernoulli, {"sd": 0.4}),
    "bernoulli_08": ("Bernoulli, sd 0.8", jenkf.examples.bernoulli, {"sd": 0.8}),
    "lorenz_x": ("Lorenz, x observed", jenkf.examples.lorenz, {"observe": "x"}),
    "lorenz_y": ("Lorenz, y observed", jenkf.examples.lorenz, {"observe": "y"}),
    "erk": ("ERK", jenkf.examples.erk, {}),
}
TITLES = {name: title for name, (title, _, _) in _EXAMPLES.items()}


@functools.cache
def example(name):
    """One of the paper's problems, with data simulated from seed 0."""
    _, make, options = _EXAMPLES[name]
    return make(seed=0, **options)


class Experiment(NamedTuple):
    """Each method is run on one problem with the keys 0, 1, ..., `repeats` - 1."""

    problem: str
    particles: int
    repeats: int
    methods: tuple[str, ...]


_BOTH = (ALGORITHM_1, ALGORITHM_2)
_WITH_ENKF, _WITH_IS = (ENKF, *_BOTH, MH), (*_BOTH, MH, IS)

FULL = {
    "errors": [
        Experiment("bernoulli_04", 200, 100, _WITH_ENKF),
        Experiment("bernoulli_08", 200, 100, _WITH_ENKF),
        Experiment("lorenz_x", 500, 10, _WITH_ENKF),
        Experiment("lorenz_y", 500, 10, _WITH_ENKF),
        Experiment("erk", 5000, 10, _WITH_IS),
        Experiment("erk", 10_000, 10, _WITH_IS),
    ],
    "baseline": [Experiment(name, 1000, 10, (DEFAULT,)) for name in TITLES],
    "degeneracy": [
        Experiment(name, 500, 10, (ALGORITHM_1, ALGORITHM_1 + LINEAR, MH))
        for name in ("lorenz_x", "erk")
    ],
    "timing": [Experiment(name, 5000, 3, _BOTH) for name in ("erk", "bernoulli_04")],
    "true ESS": [Experiment(name, 1000, 8, tuple(METHODS)) for name in TITLES],
}

# Compilation is nearly all of the cost, so these share one particle count and few methods.
QUICK = {
    "errors": [
        Experiment("bernoulli_04", 200, 3, (ENKF, ALGORITHM_2)),
        Experiment("bernoulli_08", 200, 3, (ENKF, ALGORITHM_2)),
        Experiment("lorenz_x", 200, 2, (ENKF,)),
        Experiment("erk", 200, 2, (IS,)),
    ],
    "baseline": [],
    "degeneracy": [Experiment("bernoulli_04", 200, 2, (MH,))],
    "timing": [Experiment("bernoulli_04", 200, 1, (ALGORITHM_2,))],
    "true ESS": [Experiment("bernoulli_04", 200, 8, (ALGORITHM_2,))],
}
