"""The data's own rows, as something to predict."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from jenkf.data import Observations
from jenkf.models import AbstractModel
from jenkf.models.schedule import has_values
from jenkf.results.scenario import Scenario
from jenkf.run.fit import Fit


def has_dose(model: AbstractModel, data: Observations) -> Bool[np.ndarray, " rows"]:
    """Which rows set off an event."""
    columns = [data.covariates[name] for name in model.triggers if name in data.covariates]
    return np.count_nonzero(np.nan_to_num([np.zeros(len(data)), *columns]), axis=0) > 0


def is_sample(model: AbstractModel, data: Observations) -> Bool[np.ndarray, " rows"]:
    """Which rows are measurements, if only missing ones. The others hold nothing but a dose."""
    return has_values(data) | ~has_dose(model, data)


def of_samples(
    fit: Fit, groups: Sequence[int] | None = None
) -> tuple[Scenario, Float[np.ndarray, "asked ..."] | None]:
    """The measurements of these groups or of all, and their `sd` if the noise needs it."""
    data = fit.data
    chosen = np.unique(data.group_index if groups is None else groups)
    rows = np.flatnonzero(np.isin(data.group_index, chosen))
    asked = np.flatnonzero(is_sample(fit.model, data)[rows])
    sd = None
    if fit.noise.uses_data_sd and data.sd is not None:
        sd = np.where(np.isnan(data.sd), np.nanmedian(data.sd, axis=0), data.sd)[rows[asked]]
    return Scenario.of_data(data[rows])._replace(asked=asked, groups=chosen), sd
