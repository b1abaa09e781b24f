"""Families of random problems: sorted rows, priors several decades wide, and traps.

A family has one prior and one model, so that its problems share compiled code. Each curve is
written once for both NumPy and JAX.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import jenkf

# A prior is (kind, a, b). "log" is a log-normal with median a and log sd b.
AMPLITUDE, RATE, SIGMA = ("log", 1.0, 2.3), ("log", 1.0, 2.3), ("log", 0.1, 2.3)
PLACE, WIDTH, SIGNED = ("uniform", 0.0, 100.0), ("log", 3.0, 1.2), ("normal", 0.0, 5.0)
FREQUENCY = ("loguniform", 0.01, 10.0)
DISTRIBUTIONS = {
    "log": lambda a, b: dist.LogNormal(np.log(a), b),
    "loguniform": dist.LogUniform,
    "normal": dist.Normal,
    "uniform": dist.Uniform,
}


class Draw(NamedTuple):
    """Data, and parameters near each mode that the way they were made points to."""

    times: np.ndarray
    values: np.ndarray
    hints: list[dict]


class Family(NamedTuple):
    """`curve(t, p, xp)` predicts. `noise` is a known sd, "unknown", or a t's degrees of freedom."""

    prior: dict
    curve: Callable
    draw: Callable[[np.random.Generator], Draw]
    noise: float | str | int = "unknown"
    ode: Callable | None = None
    misspecified: bool = False


def between(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def times(rng, end, least=25, most=120):
    count = int(rng.integers(least, most))
    if rng.random() < 0.5:
        return np.linspace(end / count, end, count)
    return np.sort(rng.uniform(0, end, count))


def terms(names, columns):
    return {
        f"{name}{i}": x for name, xs in zip(names, columns, strict=True) for i, x in enumerate(xs)
    }


def repeated(count, **priors):
    return terms(priors, [[prior] * count for prior in priors.values()])


def reorderings(names, columns, **rest):
    orders = itertools.permutations(range(len(columns[0])))
    return [terms(names, np.array(columns)[:, order]) | rest for order in orders]


def noisy(rng, curve, t, hints):
    return Draw(t, curve(t, hints[0], np) + hints[0]["sigma"] * rng.normal(size=len(t)), hints)


def exponentials(count):
    def curve(t, p, xp):
        return sum(p[f"a{i}"] * xp.exp(-p[f"k{i}"] * t) for i in range(count))

    def draw(rng):
        rates = between(rng, 0.01, 3) * np.cumprod([1, *between(rng, 3, 12, count - 1)])
        amplitudes = between(rng, 0.1, 30) * between(rng, 0.4, 2.5, count)
        t = times(rng, 1.0, most=80) ** 2 * 3 / rates[0]
        sigma = amplitudes.min() * between(rng, 0.03, 1) / 6**count
        return noisy(rng, curve, t, reorderings("ak", [amplitudes, rates], sigma=sigma))

    return Family(repeated(count, a=AMPLITUDE, k=RATE) | {"sigma": SIGMA}, curve, draw)


def bumps(t, p, xp, count=1):
    return sum(
        p[f"h{i}"] * xp.exp(-(((t - p[f"m{i}"]) / p[f"w{i}"]) ** 2) / 2) for i in range(count)
    )


def random_bumps(rng, count):
    places = rng.choice(np.arange(10.0, 95, 16), count, replace=False) + rng.uniform(-3, 3, count)
    heights = between(rng, 0.1, 30) * between(rng, 0.5, 2, count)
    return [heights, places, between(rng, 1, 4, count)]


def peaks():
    def curve(t, p, xp):
        return bumps(t, p, xp, 2)

    def draw(rng):
        columns = random_bumps(rng, 2)
        hints = reorderings("hmw", columns, sigma=columns[0].min() * between(rng, 0.02, 0.2))
        return noisy(rng, curve, times(rng, 100, 100, 200), hints)

    return Family(repeated(2, h=AMPLITUDE, m=PLACE, w=WIDTH) | {"sigma": SIGMA}, curve, draw)


def too_few_peaks():
    def draw(rng):
        count, t = int(rng.integers(2, 5)), times(rng, 100, 100, 200)
        columns = np.array(random_bumps(rng, count))
        values = bumps(t, terms("hmw", columns), np, count)
        values += columns[0].min() * between(rng, 0.05, 0.3) * rng.normal(size=len(t))
        hints = [terms("hmw", columns[:, [i]]) | {"sigma": values.std()} for i in range(count)]
        broad = {"h0": np.abs(values).mean(), "m0": 50.0, "w0": 30.0, "sigma": values.std()}
        return Draw(t, values, [*hints, broad])

    prior = repeated(1, h=AMPLITUDE, m=PLACE, w=WIDTH) | {"sigma": SIGMA}
    return Family(prior, bumps, draw, misspecified=True)


def rational():
    def curve(x, p, xp):
        return (p["a"] - p["b"] * x + p["c"] * x**2) / (1 - p["d"] * x + p["e"] * x**2)

    def draw(rng):
        height, scale = between(rng, 0.1, 30), between(rng, 0.2, 5)
        truth = dict(
            zip("abc", height * between(rng, 0.4, 2.5, 3) * scale ** np.arange(3), strict=True)
        )
        truth |= {"d": scale * rng.uniform(0.8, 1.9), "e": scale**2}
        t = times(rng, between(rng, 2, 8) / scale, 40)
        sigma = curve(t, truth, np).std() * between(rng, 0.002, 0.05)
        return noisy(rng, curve, t, [truth | {"sigma": sigma}])

    return Family(dict.fromkeys("abcde", AMPLITUDE) | {"sigma": SIGMA}, curve, draw)


def waves(t, p, xp, count=1):
    return sum(
        p[f"a{i}"] * xp.cos(p[f"f{i}"] * t) + p[f"b{i}"] * xp.sin(p[f"f{i}"] * t)
        for i in range(count)
    )


def frequencies(made_of, fitted):
    def draw(rng):
        t = np.sort(rng.uniform(0, between(rng, 15, 60), int(rng.integers(50, 150))))
        sizes, phases = between(rng, 1, 4, made_of), rng.uniform(0, 2 * np.pi, made_of)
        rates = rng.permutation(between(rng, 0.4, 2) * np.array([1, between(rng, 1.8, 4.5)]))
        columns = np.array([sizes * np.cos(phases), sizes * np.sin(phases), rates[:made_of]])
        sigma = sizes.min() * between(rng, 0.05, 0.8)
        values = waves(t, terms("abf", columns), np, made_of) + sigma * rng.normal(size=len(t))
        if made_of == fitted:
            return Draw(t, values, reorderings("abf", columns, sigma=sigma))
        hints = [terms("abf", columns[:, [i]]) | {"sigma": values.std()} for i in range(made_of)]
        return Draw(t, values, hints)

    prior = repeated(fitted, a=SIGNED, b=SIGNED, f=FREQUENCY) | {"sigma": SIGMA}
    curve = functools.partial(waves, count=fitted)
    return Family(prior, curve, draw, misspecified=made_of != fitted)


def integrated(field, start):
    """The first state at times `t`, by classical Runge-Kutta steps that owe nothing to jenkf."""

    def curve(t, p, xp):
        y = np.array([x + 0 * next(iter(p.values())) for x in start])
        path = []
        for gap in np.diff(t, prepend=0):
            count = int(gap / 0.05) + 1
            for _ in range(count):
                h, first = gap / count, np.array(field(y, p))
                second = np.array(field(y + h / 2 * first, p))
                third = np.array(field(y + h / 2 * second, p))
                y = y + h / 6 * (first + 2 * (second + third) + np.array(field(y + h * third, p)))
            path.append(y[0])
        return np.hstack(path)

    def model():
        return jenkf.ODE(
            lambda t, y, p: jnp.array(field(y, p)), list(start), observe=lambda t, y, p: y[0]
        )

    return curve, model


def van_der_pol():
    curve, model = integrated(
        lambda y, p: [p["f"] * y[1], p["mu"] * (1 - y[0] ** 2) * y[1] - p["f"] * y[0]], (2.0, 0.0)
    )

    def draw(rng):
        truth = {"f": between(rng, 0.7, 3.5), "mu": between(rng, 0.3, 1.5)}
        t = rng.uniform(0, 8) + np.sort(rng.uniform(0, 16, int(rng.integers(20, 50))))
        return Draw(t, curve(t, truth, np) + 0.2 * rng.normal(size=len(t)), [truth])

    prior = {"f": ("loguniform", 0.01, 10.0), "mu": ("loguniform", 0.005, 5.0)}
    return Family(prior, curve, draw, 0.2, model)


def predation():
    curve, model = integrated(
        lambda y, p: [p["a"] * y[0] - p["b"] * y[0] * y[1], p["c"] * y[1] * (y[0] - 1)], (2.0, 1.0)
    )

    def draw(rng):
        rate = between(rng, 0.7, 2.5)
        truth = {"a": rate, "b": rate * between(rng, 0.6, 1.6), "c": between(rng, 0.7, 2.5)}
        hints = [truth | {"sigma": between(rng, 0.03, 0.25)}]
        return noisy(rng, curve, times(rng, between(rng, 10, 20), 25, 50), hints)

    prior = dict.fromkeys("abc", ("loguniform", 0.01, 10.0)) | {"sigma": SIGMA}
    return Family(prior, curve, draw, "unknown", model)


def two_lines():
    """The early rows follow one line, and the later ones another."""

    def curve(t, p, xp):
        return p["a"] + p["b"] * t

    def draw(rng):
        t = times(rng, 1.0, 60, 150)
        lines = [dict(zip("ab", rng.normal(0, 12, 2), strict=True)) for _ in range(2)]
        early = t < np.quantile(t, rng.uniform(0.25, 0.55))
        values = np.where(early, *(curve(t, line, np) for line in lines))
        across = dict(zip("ba", np.polyfit(t, values, 1), strict=True))
        return Draw(t, values + rng.standard_t(3, len(t)), [*lines, across])

    return Family(dict.fromkeys("ab", ("normal", 0.0, 100.0)), curve, draw, 3, misspecified=True)


def heavy_tailed_peak():
    def draw(rng):
        t = times(rng, 100, 100, 200)
        truth = terms("hmw", [[between(rng, 5, 50)], [rng.uniform(5, 95)], [between(rng, 1, 4)]])
        return Draw(t, bumps(t, truth, np) + rng.standard_t(2, len(t)), [truth])

    return Family(repeated(1, h=AMPLITUDE, m=PLACE, w=WIDTH), bumps, draw, 2)


FAMILIES = {
    "two exponentials": exponentials(2),
    "three exponentials": exponentials(3),
    "two peaks": peaks(),
    "rational curve": rational(),
    "one frequency": frequencies(1, 1),
    "two frequencies": frequencies(2, 2),
    "Van der Pol ODE": van_der_pol(),
    "predator-prey ODE": predation(),
    "peak in heavy tails": heavy_tailed_peak(),
    "two lines in heavy tails": two_lines(),
    "too few peaks": too_few_peaks(),
    "too few frequencies": frequencies(2, 1),
}


@functools.cache
def problem(name):
    family = FAMILIES[name]
    prior = {key: DISTRIBUTIONS[kind](a, b) for key, (kind, a, b) in family.prior.items()}
    model = family.ode() if family.ode else jenkf.Function(lambda t, p: family.curve(t, p, jnp))
    if isinstance(family.noise, int):
        noise = jenkf.Likelihood(lambda t, mean, p: dist.StudentT(family.noise, mean, 1.0))
    else:
        noise = jenkf.Gaussian(
            (lambda t, p: p["sigma"]) if family.noise == "unknown" else family.noise
        )
    return jenkf.Problem(prior, model, noise)
