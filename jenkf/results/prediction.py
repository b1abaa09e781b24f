"""Forecasts from posterior draws."""

import warnings
from typing import Any

import numpy as np
from jaxtyping import Float

from jenkf.data import Observations
from jenkf.errors import SamplerWarning
from jenkf.models import ODE
from jenkf.run import forward
from jenkf.run.fit import Fit, precision


def predict(
    fit: Fit,
    draws: forward.Draws,
    times: Any,
    key: np.ndarray,
    noise: bool,
    states: bool = False,
    sd: Any = None,
) -> Float[np.ndarray, "draws times channels"]:
    """One prediction for each draw; see `Result.predict`."""
    problem, model, times = fit.problem, fit.model, fit.data.to_times(times)
    if states:
        if not isinstance(model, ODE):
            raise ValueError(
                f"`states=True` needs an ODE, but the model is a {type(model).__name__}."
            )
        model = model.fully_observed()
    if sd is not None and not problem.noise.uses_data_sd:
        raise ValueError("`sd` is only for noise that takes its level from the data. Leave it out.")
    with precision(fit.dtype):
        shape, seen = fit.data.values.shape[1:], fit.data.times
        predicted = forward.predictions(problem, model, draws, times, shape, landmarks=seen)
        if noise and not states:
            if sd is None and problem.noise.uses_data_sd:
                sd = _sd_from_data(fit.data, times)
            rows = (
                Observations(times, np.ones(predicted.shape[1:]), sd=sd) if sd is not None else None
            )
            rows = rows or Observations(times, np.ones(len(times)))
            predicted = forward.add_noise(problem, draws, rows, predicted, key)
    predicted = predicted.reshape(*predicted.shape[:2], -1)
    failed = ~np.isfinite(predicted).all(axis=(1, 2))
    if failed.any():
        message = f"The model fails for {failed.mean():.1%} of the draws, which hold NaN."
        warnings.warn(message, SamplerWarning, stacklevel=3)
    return np.where(np.isfinite(predicted), predicted, np.nan)


def _sd_from_data(data: Observations, times: np.ndarray) -> np.ndarray | None:
    """The data's own `sd` at their own times; elsewhere only if it never changes."""
    if data.sd is None or not len(data):
        return None
    if np.array_equal(times, data.times):
        return np.where(np.isnan(data.sd), np.nanmedian(data.sd, axis=0), data.sd)
    lowest, highest = np.nanmin(data.sd, axis=0), np.nanmax(data.sd, axis=0)
    return lowest if np.array_equal(lowest, highest) else None
