"""The benchmark problems, and the true ESS that scores a sampler on them.

The reference problems' data and answers are read from `../shared`, beside the repository. The
others are made here, and have exact answers.
"""

import functools
import importlib.util
import tempfile
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy import stats

import jenkf

SHARED = Path(__file__).resolve().parents[2] / "shared"
AVAILABLE = (SHARED / "problems").is_dir()
ABSENT = "the reference problems are not in ../shared/problems"
LEVELS = {"q05": 0.05, "q25": 0.25, "q50": 0.5, "q75": 0.75, "q95": 0.95}


class Case(NamedTuple):
    """`reference` has a row for each scalar parameter, and a column for each of the LEVELS."""

    problem: jenkf.Problem
    data: jenkf.Observations
    reference: pd.DataFrame | None
    log_evidence: float | None


def scalars(samples):
    """Array-valued parameters taken apart, and named as in `Result.summary`."""
    return {
        name if x.ndim == 1 else f"{name}[{i}]": column
        for name, x in samples.items()
        for i, column in enumerate(np.reshape(x, (len(x), -1)).T)
    }


def true_ess(runs, case):
    """Score (samples, weights) pairs, one per seed, with `../shared/true_ess.py`."""
    spec = importlib.util.spec_from_file_location("true_ess", SHARED / "true_ess.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "reference.csv"
        case.reference.rename_axis("parameter").to_csv(path)
        return float(module.true_ess([(scalars(x), w) for x, w in runs], path))


def _shared(name, problem, time, log_evidence, values=None):
    folder = SHARED / "problems" / name
    data = jenkf.read_table(folder / "data.csv", time=time, values=values)
    path = folder / "reference.csv"
    reference = pd.read_csv(path, index_col="parameter") if path.exists() else None
    return Case(problem, data, reference, log_evidence)


def _positive(mean, sd):
    return dist.TruncatedNormal(mean, sd, low=0.0)


def _lynx_hare():
    def field(t, y, p):
        hare, lynx = y
        return jnp.array(
            [(p["alpha"] - p["beta"] * lynx) * hare, (p["delta"] * hare - p["gamma"]) * lynx]
        )

    prior = {
        "alpha": _positive(1, 0.5),
        "beta": _positive(0.05, 0.05),
        "gamma": _positive(1, 0.5),
        "delta": _positive(0.05, 0.05),
        "hare0": dist.LogNormal(np.log(10), 1),
        "lynx0": dist.LogNormal(np.log(10), 1),
        "sigma_hare": dist.LogNormal(-1, 1),
        "sigma_lynx": dist.LogNormal(-1, 1),
    }
    model = jenkf.ODE(field, lambda p: [p["hare0"], p["lynx0"]], t0=1900)
    noise = jenkf.LogNormal(lambda t, p: jnp.array([p["sigma_hare"], p["sigma_lynx"]]))
    return _shared("lynx_hare", jenkf.Problem(prior, model, noise), "year", -146.69)


def _kilpisjarvi():
    prior = {
        "alpha": dist.Normal(9.3129032, 100),
        "beta": dist.Normal(0, 1 / 30),
        "sigma": dist.Uniform(0, 10),
    }
    model = jenkf.Function(lambda x, p: p["alpha"] + p["beta"] * x)
    noise = jenkf.Gaussian(lambda x, p: p["sigma"])
    return _shared("kilpisjarvi", jenkf.Problem(prior, model, noise), "x", None)


def _chwirut2():
    medians = {"b1": 0.1, "b2": 0.01, "b3": 0.01, "sigma": 1.0}
    prior = {name: dist.LogNormal(np.log(median), 2) for name, median in medians.items()}
    model = jenkf.Function(lambda x, p: jnp.exp(-p["b1"] * x) / (p["b2"] + p["b3"] * x))
    noise = jenkf.Gaussian(lambda x, p: p["sigma"])
    return _shared("chwirut2", jenkf.Problem(prior, model, noise), "x", -150.94)


def _influenza():
    def field(t, y, p):
        infections = p["beta"] * y[0] * y[1] / 763
        return jnp.array([-infections, infections - p["gamma"] * y[1]])

    prior = {"beta": _positive(2, 1), "gamma": _positive(0.4, 0.5), "phi_inv": dist.Exponential(5)}
    model = jenkf.ODE(field, [762.0, 1.0], observe=lambda t, y, p: y[1])
    noise = jenkf.Likelihood(lambda t, mean, p: dist.NegativeBinomial2(mean, 1 / p["phi_inv"]))
    return _shared("influenza", jenkf.Problem(prior, model, noise), "t", -67.24, "in_bed")


def _boehm():
    def field(t, y, p):
        a, b, aa, ab, bb, n_aa, n_ab, n_bb = y
        k = 1.25e-7 * p["k_phos"] * jnp.exp(-p["Epo_degradation_BaF3"] * t)
        volumes = 0.45 / 1.4
        formed = k * jnp.array([a * a, a * b, b * b])
        imported = jnp.array([p["k_imp_homo"] * aa, p["k_imp_hetero"] * ab, p["k_imp_homo"] * bb])
        exported = jnp.array(
            [p["k_exp_homo"] * n_aa, p["k_exp_hetero"] * n_ab, p["k_exp_homo"] * n_bb]
        )
        freed = volumes * exported - formed
        monomers = jnp.array([2 * freed[0] + freed[1], 2 * freed[2] + freed[1]])
        return jnp.concatenate([monomers, formed - imported, imported / volumes - exported])

    def observe(t, y, p):
        a, b, aa, ab, bb = y[:5]
        c = p["specC17"]
        active_a, active_b = ab + 2 * c * aa, ab + 2 * (1 - c) * bb
        all_a, all_b = active_a + c * a, active_b + (1 - c) * b
        return 100 * jnp.array([active_a / all_a, active_b / all_b, all_a / (all_a + all_b)])

    rates = [
        "Epo_degradation_BaF3",
        "k_exp_hetero",
        "k_exp_homo",
        "k_imp_hetero",
        "k_imp_homo",
        "k_phos",
    ]
    levels = ["sd_pSTAT5A_rel", "sd_pSTAT5B_rel", "sd_rSTAT5A_rel"]
    prior = {name: dist.LogUniform(1e-5, 1e5) for name in rates + levels}
    model = jenkf.ODE(
        field,
        lambda p: [207.6 * p["ratio"], 207.6 * (1 - p["ratio"]), *[0.0] * 6],
        observe=observe,
    )
    noise = jenkf.Gaussian(lambda t, p: jnp.array([p[name] for name in levels]))
    problem = jenkf.Problem(prior | {"ratio": 0.693, "specC17": 0.107}, model, noise)
    return _shared("boehm", problem, "time", None)


_CURVES = {
    "mgh17": (123.4, lambda x, b: b[1] + b[2] * jnp.exp(-b[4] * x) - b[3] * jnp.exp(-b[5] * x)),
    "kirby2": (27.0, lambda x, b: (b[1] - b[2] * x + b[3] * x**2) / (1 - b[4] * x + b[5] * x**2)),
    "lanczos3": (159.8, lambda x, b: sum(b[i] * jnp.exp(-b[i + 1] * x) for i in (1, 3, 5))),
    "gauss1": (
        -616.0,
        lambda x, b: (
            b[1] * jnp.exp(-b[2] * x)
            + sum(b[i] * jnp.exp(-(((x - b[i + 1]) / b[i + 2]) ** 2)) for i in (3, 6))
        ),
    ),
}


def _curve(name):
    """A hard curve fit from NIST. Its log evidence is a lower bound: the main mode's mass."""
    bound, curve = _CURVES[name]
    table = pd.read_csv(SHARED / "problems" / name / "parameters.csv")
    prior = {
        row.parameter: dist.LogNormal(np.log(row.prior_median), row.prior_log_sd)
        for row in table.itertuples()
    }
    model = jenkf.Function(lambda x, p: curve(x, {int(k[1:]): p[k] for k in p if k != "sigma"}))
    noise = jenkf.Gaussian(lambda x, p: p["sigma"])
    return _shared(name, jenkf.Problem(prior, model, noise), "x", bound)


def _reference(quantiles):
    """From an array of shape (parameters, levels), for a vector parameter called x."""
    return pd.DataFrame(quantiles, [f"x[{i}]" for i in range(len(quantiles))], list(LEVELS))


def _from_draws(draws, weights=None):
    levels = list(LEVELS.values())
    return _reference(np.quantile(draws, levels, 0, weights=weights, method="inverted_cdf").T)


def _linear(dim=10, rows=50, sd=0.3):
    rng = np.random.default_rng(0)
    design = rng.normal(size=(rows, dim))
    values = design @ rng.normal(size=dim) + sd * rng.normal(size=rows)
    prior = {"x": dist.Normal(0, 1).expand([dim])}
    problem = jenkf.Problem(prior, jenkf.Function(lambda t, p: t @ p["x"]), jenkf.Gaussian(sd))
    cov = np.linalg.inv(np.eye(dim) + design.T @ design / sd**2)
    mean, spread = cov @ design.T @ values / sd**2, np.sqrt(np.diag(cov))
    quantiles = stats.norm(mean[:, None], spread[:, None]).ppf(list(LEVELS.values()))
    evidence = stats.multivariate_normal(cov=design @ design.T + sd**2 * np.eye(rows)).logpdf(
        values
    )
    return Case(problem, jenkf.Observations(design, values), _reference(quantiles), evidence)


def _two_modes(rows=10, sd=0.3):
    """The sign of one oblique direction is not observed; the prior gives the signs 0.3 and 0.7."""
    rng = np.random.default_rng(0)
    rotation = stats.ortho_group.rvs(5, random_state=rng)
    values = np.array([2.0, 0.5, -0.5, 1.0, 0.0]) + sd * rng.normal(size=(rows, 5))
    precision = 1 / 4 + rows / sd**2
    centre = values.sum(axis=0) / sd**2 / precision
    prior_mean = np.eye(5)[0] * 2 * np.log(0.7 / 0.3) / centre[0]

    def fold(t, p):
        z = rotation @ p["x"]
        return z.at[0].set(jnp.abs(z[0]))

    prior = {"x": dist.Normal(prior_mean @ rotation, 2.0)}
    problem = jenkf.Problem(prior, jenkf.Function(fold), jenkf.Gaussian(sd))
    flip = np.array([[1, 1, 1, 1, 1], [-1, 1, 1, 1, 1]])
    modes = flip * centre + prior_mean / 4 / precision
    draws = (
        modes[(rng.random(10**6) < 0.3).astype(int)] + rng.normal(size=(10**6, 5)) / precision**0.5
    )
    marginal = stats.multivariate_normal(cov=4 + sd**2 * np.eye(rows))
    evidence = np.logaddexp(
        *(marginal.logpdf(values.T - m[:, None]).sum() for m in flip * prior_mean)
    )
    return Case(
        problem,
        jenkf.Observations(np.arange(rows), values),
        _from_draws(draws @ rotation),
        evidence,
    )


def _ridge(rows=10, sd=0.15):
    """Only x1 - x0^2 is observed: a thin parabola. Given x0, the posterior of x1 is Gaussian."""
    rng = np.random.default_rng(0)
    values = -1 + sd * rng.normal(size=rows)
    model = jenkf.Function(lambda t, p: p["x"][1] - p["x"][0] ** 2)
    problem = jenkf.Problem({"x": dist.Normal(0, np.array([1.0, 2.0]))}, model, jenkf.Gaussian(sd))
    first, precision = rng.normal(size=10**6), 1 / 4 + rows / sd**2
    second = (values.mean() + first**2) * rows / sd**2 / precision + rng.normal(
        size=10**6
    ) / precision**0.5
    marginal = stats.multivariate_normal(cov=4 + sd**2 * np.eye(rows))
    weights = marginal.pdf(values + first[:, None] ** 2)
    reference = _from_draws(np.column_stack([first, second]), weights)
    return Case(
        problem, jenkf.Observations(np.arange(rows), values), reference, np.log(weights.mean())
    )


def _wide(dim=50, rows=200, sd=0.5):
    """Fifty parameters, mildly nonlinear. Importance sampling around the mode is the reference."""
    rng = np.random.default_rng(0)
    design = rng.normal(size=(rows, dim)) / dim**0.5

    def link(z, xp=np):
        return z + 0.3 * xp.sin(z)

    values = link(design @ rng.normal(size=dim)) + sd * rng.normal(size=rows)
    model = jenkf.Function(lambda t, p: link(t @ p["x"], jnp))
    problem = jenkf.Problem({"x": dist.Normal(0, 1).expand([dim])}, model, jenkf.Gaussian(sd))
    mode = np.zeros(dim)
    for _ in range(50):
        jacobian = (1 + 0.3 * np.cos(design @ mode))[:, None] * design / sd
        precision = np.eye(dim) + jacobian.T @ jacobian
        mode += np.linalg.solve(precision, jacobian.T @ (values - link(design @ mode)) / sd - mode)
    proposal = stats.multivariate_t(mode, np.linalg.inv(precision), df=200, seed=rng)
    draws = proposal.rvs(200_000)
    squares = (
        np.sum(draws**2, axis=1) + np.sum((link(draws @ design.T) - values) ** 2, axis=1) / sd**2
    )
    log_weights = -squares / 2 - (dim + rows) * np.log(2 * np.pi) / 2 - rows * np.log(sd)
    log_weights -= proposal.logpdf(draws)
    weights = np.exp(log_weights - log_weights.max())
    assert weights.sum() ** 2 / np.sum(weights**2) > 50_000, "the reference is too rough"
    evidence = log_weights.max() + np.log(weights.mean())
    return Case(problem, jenkf.Observations(design, values), _from_draws(draws, weights), evidence)


def _example(name, log_evidence, make, **options):
    return lambda: _shared(name, make(**options).problem, "time", log_evidence)


_BUILDERS = {
    "erk": _example("erk", 581.89, jenkf.examples.erk),
    "lorenz_x": _example("lorenz_x", -141.81, jenkf.examples.lorenz, observe="x"),
    "lorenz_y": _example("lorenz_y", -144.24, jenkf.examples.lorenz, observe="y"),
    "bernoulli_04": _example("bernoulli_04", -32.76, jenkf.examples.bernoulli, sd=0.4),
    "bernoulli_08": _example("bernoulli_08", -66.50, jenkf.examples.bernoulli, sd=0.8),
    "kilpisjarvi": _kilpisjarvi,
    "chwirut2": _chwirut2,
    "influenza": _influenza,
    "lynx_hare": _lynx_hare,
    "boehm": _boehm,
    **{name: functools.partial(_curve, name) for name in _CURVES},
    "linear": _linear,
    "two_modes": _two_modes,
    "ridge": _ridge,
    "wide": _wide,
}


@functools.cache
def load(name):
    """A problem by name."""
    return _BUILDERS[name]()
