"""The separate modes of a posterior, between which its mean would mislead."""

import numpy as np
import pandas as pd

from jenkf.numerics import statistics
from jenkf.run.fit import Fit

_MOST_PARTICLES = 20_000


def table(fit: Fit) -> pd.DataFrame:
    """Each mode's share of the weight, and each scalar parameter's mean and sd within it."""
    some = slice(None, None, 1 + fit.weights.size // _MOST_PARTICLES)
    weights, values = fit.weights.ravel()[some], fit.columns.reshape(fit.weights.size, -1)[some]
    # Valleys are looked for in unconstrained space, where a long tail is not one.
    position = np.concatenate([run.state.particles.position for run in fit.runs], dtype=float)
    rows = [
        [weights[own].sum() / weights.sum(), *statistics.moments(values[own], weights[own]).T.flat]
        for own in statistics.separate_modes(position[some], weights)
    ]
    columns = [f"{label}_{moment}" for label in fit.labels for moment in ("mean", "sd")]
    return pd.DataFrame(rows, columns=["share", *columns]).rename_axis("mode")
