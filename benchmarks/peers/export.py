"""What a worker needs from a jenkf problem as plain data, and the check of its densities."""

import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import jenkf
from benchmarks import problems
from benchmarks.peers.plan import ATOL

# Two solvers at rtol 1e-6 differ by up to about 1e-3 in log-likelihood on these problems.
TOLERANCE = 0.02


def description(name):
    """The data, priors and solver, for a sampler that cannot import jenkf."""
    problem, data = problems.load(name)[:2]
    return {
        "times": data.times.astype(float).tolist(),
        "values": data.values.reshape(len(data), -1).tolist(),
        "prior": [_prior(d) for _, d in sorted(problem.space.distributions.items())],
        "ode": _ode(problem.model) if isinstance(problem.model, jenkf.ODE) else None,
    }


@functools.cache
def checkpoints(name):
    """Positions at the reference's quartiles, with jenkf's log prior and log-likelihood there."""
    problem, data, reference, _ = problems.load(name)
    points = reference[["q25", "q50", "q75"]]
    log_likelihood = [jenkf.log_likelihood(problem, data, points[q].to_dict()) for q in points]

    @jax.jit
    def unconstrained(values):
        positions = problem.space.unconstrain(values)
        return positions, problem.space.log_density(positions)

    with jax.enable_x64(True):
        positions, log_prior = unconstrained({n: row.to_numpy() for n, row in points.iterrows()})
    return positions.tolist(), np.array([log_prior, log_likelihood])


def check_densities(name, found):
    """The largest difference from jenkf's log densities. Raises if it is another posterior."""
    expected = checkpoints(name)[1]
    difference = float(np.max(np.abs(found - expected)))
    if not difference < TOLERANCE:
        raise ValueError(f"its log prior and log-likelihood are {found}, not {expected.tolist()}")
    return difference


def _prior(d):
    if isinstance(d, dist.Uniform):
        return "uniform", float(d.low), float(d.high)
    if isinstance(d, dist.LeftTruncatedDistribution):
        return "positive_normal", float(d.base_dist.loc), float(d.base_dist.scale)
    family = {dist.Normal: "normal", dist.LogNormal: "log_normal"}[type(d)]
    return family, float(d.loc), float(d.scale)


def _ode(model):
    stages = diffrax.Tsit5.tableau.num_stages
    lower = np.zeros((stages, stages))
    lower[np.tril_indices(stages, -1)] = np.concatenate(diffrax.Tsit5.tableau.a_lower)
    return {
        "t0": model.t0,
        "rtol": model.tolerances.rtol,
        "atol": ATOL,
        "order": 5,
        "lower": lower.tolist(),
        "error": diffrax.Tsit5.tableau.b_error.tolist(),
        "dense": _interpolant(stages),
    }


@functools.cache
def _interpolant(stages):
    """Each stage's weight within a step is a quartic without a constant: highest power first."""
    shares = np.linspace(0.25, 1, 4)
    with jax.enable_x64(True):
        zero = jnp.zeros(stages)
        step = diffrax.Tsit5.interpolation_cls(t0=0.0, t1=1.0, y0=zero, y1=zero, k=jnp.eye(stages))
        weights = np.array(jax.jit(jax.vmap(lambda share: step.evaluate(share)))(shares))
    return np.linalg.solve(np.vander(shares, 5)[:, :-1], weights).T.tolist()
