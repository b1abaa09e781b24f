"""Refusing to mix particles with a model that has changed since they were fitted."""

import numpy as np

from jenkf.population import scoring
from jenkf.run.fit import Fit

_PARTICLES = 8
# In log density: more than an ODE solver's error, and less than would shift a posterior.
_TOLERANCE = 0.05


def refuse_if_changed(fit: Fit) -> None:
    """Run a few particles again, for a model that reads something that has been changed."""
    run = fit.runs[0]
    if not run.state.row:
        return
    # Where the weights are approximate, the particles' densities are not kept up to date.
    if run.records["exact"][-1]:
        chosen, particles = fit.some_alive(_PARTICLES), run.state.particles
        position = np.asarray(particles.position)[chosen]
        found = scoring.whole(fit, position).log_density
        kept = particles.log_density[chosen]
        rounding = 100 * np.finfo(fit.dtype).eps
        if np.mean(np.isclose(found, kept, rounding, _TOLERANCE)) > 0.7:
            return
    elif not fit.problem.model.runs_in_jax:
        return  # A simulator's own bookkeeping counts as a change, and cannot be told from one.
    raise ValueError(
        "The model or noise has changed since this result was fitted: a global, an attribute or "
        "an array that it reads has another value. Restore that value, or `sample` anew."
    )
