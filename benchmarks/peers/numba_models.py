"""The models again, in numba, for an environment that cannot import jenkf.

`p` holds the parameters in the order of their sorted names. `score` is one row's log-likelihood.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numba
import numpy as np

inlined = numba.njit(inline="always", error_model="numpy")
LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
ERK_START = np.array([66, 0.054, 0.019, 59, 0.09, 0.012, 65, 26, 175, 161, 2.18])


class Model(NamedTuple):
    score: Callable
    states: int = 0
    start: Callable | None = None
    field: Callable | None = None


@inlined
def normal(deviation, sd):
    return -0.5 * (deviation / sd) ** 2 - math.log(sd) - LOG_ROOT_TWO_PI


@inlined
def bernoulli_score(t, y, p, row):
    x = p[0]
    return normal(x / math.sqrt(x * x + (1 - x * x) * math.exp(-2 * t)) - row[0], 0.4)


@inlined
def lorenz_start(p, y):
    y[:] = 1.0


@inlined
def lorenz_field(y, p, slope):
    slope[0] = p[0] * (y[1] - y[0])
    slope[1] = y[0] * (p[2] - y[2]) - y[1]
    slope[2] = y[0] * y[1] - p[1] * y[2]


@inlined
def lorenz_score(t, y, p, row):
    return normal(y[0] - row[0], 3.0)


@inlined
def lynx_hare_start(p, y):
    y[0], y[1] = p[4], p[5]


@inlined
def lynx_hare_field(y, p, slope):
    slope[0] = (p[0] - p[1] * y[1]) * y[0]
    slope[1] = (p[2] * y[0] - p[3]) * y[1]


@inlined
def lynx_hare_score(t, y, p, row):
    hare, lynx = normal(np.log(y[0] / row[0]), p[6]), normal(np.log(y[1] / row[1]), p[7])
    return hare + lynx - math.log(row[0] * row[1])


@inlined
def erk_start(p, y):
    for i in range(11):
        y[i] = ERK_START[i]


@inlined
def erk_field(y, p, slope):
    # Sorted by name, the rates are k1, k10, k11, k2, ..., k9.
    v1 = p[0] * y[0] * y[1] - p[3] * y[2]
    v2 = p[4] * y[2] * y[8] - p[5] * y[3]
    v3 = p[6] * y[3]
    v4 = p[7] * y[4] * y[6] - p[8] * y[7]
    v5 = p[9] * y[7]
    v6 = p[10] * y[5] * y[9] - p[1] * y[10]
    v7 = p[2] * y[10]
    slope[0], slope[1], slope[2], slope[3] = v3 - v1, v7 - v1, v1 - v2, v2 - v3
    slope[4], slope[5], slope[6], slope[7] = v3 - v4, v3 - v6, v5 - v4, v4 - v5
    slope[8], slope[9], slope[10] = v5 - v2, v7 - v6, v6 - v7


@inlined
def erk_score(t, y, p, row):
    first = normal(y[0] - row[0], 0.005) + normal(y[3] - row[1], 0.035)
    return first + normal(y[6] - row[2], 0.05) + normal(y[9] - row[3], 0.003)


MODELS = {
    "bernoulli_04": Model(bernoulli_score),
    "erk": Model(erk_score, 11, erk_start, erk_field),
    "lorenz_x": Model(lorenz_score, 3, lorenz_start, lorenz_field),
    "lynx_hare": Model(lynx_hare_score, 2, lynx_hare_start, lynx_hare_field),
}
