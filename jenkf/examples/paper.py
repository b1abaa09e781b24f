"""The problems of section 6 of Wu, Wen, Green, Li and Maskell (arXiv 2012.08848)."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float

from jenkf.arguments import check_choice
from jenkf.data import Observations
from jenkf.models import ODE, Function
from jenkf.models.base import Time, Values
from jenkf.problem import Gaussian, Problem
from jenkf.run.forward import simulate

_ROWS = np.arange(1, 51)


class Example(NamedTuple):
    """A problem, data simulated from it, and the parameters that produced them."""

    problem: Problem
    data: Observations
    truth: dict[str, float]


def _bernoulli_solution(t: Time, p: Values) -> Float[Array, ""]:
    x = p["x"]
    return x / jnp.sqrt(x**2 + (1 - x**2) * jnp.exp(-2 * t))


def bernoulli(seed: int = 0, *, sd: float = 0.4) -> Example:
    """The start `x` of v' = v - v^3, from 50 noisy values. The posterior is far from Gaussian.

    Args:
        seed: For the noise.
        sd: The noise level. The paper uses 0.4 and 0.8.
    """
    problem = Problem({"x": dist.Uniform(-1, 10)}, Function(_bernoulli_solution), Gaussian(sd))
    truth = {"x": 1e-4}
    return Example(problem, simulate(problem, truth, 0.3 * _ROWS, key=seed, names=["v"]), truth)


def _lorenz_field(t: Time, state: Float[Array, " 3"], p: Values) -> Float[Array, " 3"]:
    x, y, z = state
    return jnp.array([p["alpha"] * (y - x), x * (p["rho"] - z) - y, x * y - p["beta"] * z])


_LORENZ_OBSERVERS = {"x": lambda t, y, p: y[0], "y": lambda t, y, p: y[1]}


def lorenz(seed: int = 0, *, observe: str = "x") -> Example:
    """The three constants of the chaotic Lorenz 63 system, from 50 noisy values of one variable.

    The paper gives no initial state; here it is (1, 1, 1).

    Args:
        seed: For the noise.
        observe: "x" or "y".
    """
    observer = _LORENZ_OBSERVERS[check_choice("observe", observe, tuple(_LORENZ_OBSERVERS))]
    prior = {"alpha": dist.Normal(6, 1), "beta": dist.Normal(0, 1), "rho": dist.Normal(24, 1)}
    problem = Problem(prior, ODE(_lorenz_field, [1.0, 1.0, 1.0], observe=observer), Gaussian(3.0))
    truth = {"alpha": 10.0, "beta": 8 / 3, "rho": 28.0}
    return Example(problem, simulate(problem, truth, 0.1 * _ROWS, key=seed, names=[observe]), truth)


# Each rate's true value, prior mean and prior standard deviation.
_ERK_RATES = {
    "k1": (0.5242, 0.5, 0.05),
    "k2": (0.0075, 0.1, 0.03),
    "k3": (0.6108, 0.62, 0.01),
    "k4": (0.0025, 0.04, 0.04),
    "k5": (0.0371, -0.5, 0.5),
    "k6": (0.8101, 0.8, 0.02),
    "k7": (0.0713, 0.0, 0.05),
    "k8": (0.0687, 0.4, 0.3),
    "k9": (0.96, 0.9, 0.1),
    "k10": (0.0012, 0.0, 0.005),
    "k11": (0.872, 0.9, 0.05),
}
_ERK_START = [66, 0.054, 0.019, 59, 0.09, 0.012, 65, 26, 175, 161, 2.18]
_ERK_NOISE = {"x1": 0.005, "x4": 0.035, "x7": 0.05, "x10": 0.003}


def _erk_field(t: Time, state: Float[Array, " 11"], p: Values) -> Float[Array, " 11"]:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10, x11 = state
    v1 = p["k1"] * x1 * x2 - p["k2"] * x3
    v2 = p["k3"] * x3 * x9 - p["k4"] * x4
    v3 = p["k5"] * x4
    v4 = p["k6"] * x5 * x7 - p["k7"] * x8
    v5 = p["k8"] * x8
    v6 = p["k9"] * x6 * x10 - p["k10"] * x11
    v7 = p["k11"] * x11
    first = [v3 - v1, v7 - v1, v1 - v2, v2 - v3, v3 - v4, v3 - v6]
    return jnp.array([*first, v5 - v4, v4 - v5, v5 - v2, v7 - v6, v6 - v7])


def _erk_observer(t: Time, y: Float[Array, " 11"], p: Values) -> Float[Array, " 4"]:
    return jnp.array([y[0], y[3], y[6], y[9]])


def erk(seed: int = 0) -> Example:
    """Eleven rates of the ERK signalling pathway, from 50 sharp readings of four concentrations.

    Args:
        seed: For the noise.
    """
    problem = Problem(
        prior={name: dist.Normal(mean, sd) for name, (_, mean, sd) in _ERK_RATES.items()},
        model=ODE(_erk_field, _ERK_START, observe=_erk_observer),
        noise=Gaussian(list(_ERK_NOISE.values())),
    )
    truth = {name: rate[0] for name, rate in _ERK_RATES.items()}
    data = simulate(problem, truth, 0.001 * _ROWS, key=seed, names=list(_ERK_NOISE))
    return Example(problem, data, truth)
