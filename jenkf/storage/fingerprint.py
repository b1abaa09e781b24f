"""Telling whether a saved fit belongs to a problem, by running a few of its particles again."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jenkf.models.ode import Trajectories
from jenkf.numerics.gaussian import Points
from jenkf.problem import Target
from jenkf.run.fit import Fit
from jenkf.run.programs import bounded_jit

NAMES = ("position", "values", "log_prior", "log_likelihood", "ode_state")

_PARTICLES = 4
# What each array stands for, and its relative and absolute tolerance. Another version of JAX
# rounds differently, and an ODE solver then takes other steps.
_CHECKS = {
    "values": ("prior", 1e-5, 0.0),
    "log_prior": ("prior", 1e-5, 1e-4),
    "log_likelihood": ("model or noise", 1e-6, 1e-2),
    "ode_state": ("model", 1e-2, 0.0),
}


def take(fit: Fit, position: np.ndarray | None = None) -> dict[str, np.ndarray]:
    """What the problem makes of a few positions: by default, living particles."""
    if position is None:
        alive = np.flatnonzero(fit.weights[0] > 0)
        chosen = alive[np.linspace(0, len(alive) - 1, _PARTICLES).astype(int)]
        position = np.asarray(fit.runs[0].state.particles.position)[chosen]
    with fit.running():
        target = dataclasses.replace(fit, devices=None).target(_PARTICLES)
        return {"position": position} | jax.device_get(
            _evaluate(target, position, len(fit.data) > 0)
        )


def difference(fit: Fit, saved: dict[str, np.ndarray]) -> str | None:
    """The part of `fit.problem` that no longer gives the `saved` values, if any."""
    found = take(fit, saved["position"])
    for name, (part, relative, absolute) in _CHECKS.items():
        if found[name].shape != saved[name].shape:
            return part
        finite = np.where(np.isfinite(saved[name]), saved[name], 0.0)
        # A component near zero is judged beside the largest in its column, or in the ODE's state.
        scale = np.abs(finite).max(axis=None if name == "ode_state" else 0, initial=0.0)
        tolerance = absolute + max(relative, 1000 * np.finfo(fit.dtype).eps) * scale
        if not np.allclose(found[name], saved[name], 0, tolerance, equal_nan=True):
            return part
    return None


@bounded_jit(2)
def _evaluate(target: Target, position: Points, has_rows: bool) -> dict[str, Array]:
    # Without a row, the shapes of times and values are unknown, and the model cannot be traced.
    log_likelihood, memory = jnp.zeros(len(position)), target.start(position)
    if has_rows:
        evaluation = target.evaluate(position, target.num_rows, target.num_rows)
        log_likelihood, memory = evaluation.log_old, evaluation.memory
    return {
        "values": target.prior.columns(position),
        "log_prior": target.prior.log_density(position),
        "log_likelihood": log_likelihood,
        "ode_state": memory.y if isinstance(memory, Trajectories) else jnp.zeros(0),
    }
