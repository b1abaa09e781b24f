"""Everything that a sampler has done so far, as plain NumPy data."""

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, UInt32

from jenkf.data import Observations
from jenkf.methods import AbstractMethod, State
from jenkf.models import ODE, AbstractModel
from jenkf.models.base import replaced
from jenkf.models.ode import Settings
from jenkf.problem import Problem, Target
from jenkf.problem.prior import Prior
from jenkf.run.programs import bounded_jit
from jenkf.run.records import Searches

MOST_CELLS = 2**28
"""The most numbers in any one array of particles times rows times channels: 2 GiB of float64."""

_PADDING_CELLS = 2**16


class Run(NamedTuple):
    """One independent run.

    Attributes:
        state: The method's state.
        records: A structured array with one record for the prior, and one for each step.
        searches: Its searches for other modes.
    """

    state: State
    records: np.ndarray
    searches: Searches

    def charged(self, evaluations: float) -> "Run":
        """Count work that belongs to no step, such as a discarded one. The prior's record pays."""
        records = self.records.copy()
        records["evaluations"][0] += evaluations
        return self._replace(records=records)


class Audit(NamedTuple):
    """What the last check of an ODE's solver found.

    Attributes:
        rows: How many rows with a value it covered.
        error: The solver's largest error in a log-likelihood that matters. NaN if none could be
            measured, as a stricter solve ran out of steps.
        advice: If the error is too large, arguments for `ODE` that would mend it.
        first_doubted: The index of the record at which the error was first too large.
        corrections: How often the fit was begun anew under stricter settings.
        inherited: Whether the particles were solved by another release or under other settings,
            as `load` may find. `error` then says how far their log-likelihoods are off.
        probes: What lets the next check start at `rows`. It is not saved.
    """

    rows: int = 0
    error: float = 0.0
    advice: dict[str, float] | None = None
    first_doubted: int | None = None
    corrections: int = 0
    inherited: bool = False
    probes: Any = None


@dataclasses.dataclass(frozen=True, eq=False)
class Fit:
    """The runs, and all that is needed to carry them on.

    Attributes:
        problem: What is inferred.
        data: The rows taken in, in the order they were taken. Rows with no value are kept here
            but never shown to the method, so they do not even shift the random stream.
        method: The sampler.
        key: The random key's words.
        dtype: "float64" or "float32".
        devices: Those that the particles are sharded over.
        runs: The independent runs.
        traceback: Of the first exception in a `BlackBox`.
        search: The effort spent on the search for other modes: 1 by default, and 0 for none.
        settings: Those chosen for an ODE's solver, once they differ from the model's own.
        audit: The last check of that solver.
        misread: Whether the first release fitted it, and gave weight to values that the prior or
            the noise rules out.
    """

    problem: Problem
    data: Observations
    method: AbstractMethod
    key: UInt32[np.ndarray, " 2"]
    dtype: str
    devices: tuple[Any, ...] | None
    runs: tuple[Run, ...] = ()
    traceback: str | None = None
    search: float = 1.0
    settings: Settings | None = None
    audit: Audit = Audit()  # noqa: RUF009
    misread: bool = False

    @cached_property
    def model(self) -> AbstractModel:
        """The problem's, under the chosen `settings`."""
        model = self.problem.model
        return model.using(self.settings) if self.settings and isinstance(model, ODE) else model

    @property
    def num_particles(self) -> int:
        """In each run."""
        return len(self.runs[0].state.log_weights)

    @cached_property
    def informative(self) -> Bool[np.ndarray, " rows"]:
        """Which rows of `data` hold a value."""
        return has_values(self.data)

    @cached_property
    def weights(self) -> Float[np.ndarray, "runs particles"]:
        """Each run's weights, summing to 1."""
        weights = np.exp(np.stack([run.state.log_weights for run in self.runs], dtype=float))
        return weights / weights.sum(axis=1, keepdims=True)

    @cached_property
    def samples(self) -> dict[str, Float[np.ndarray, "runs particles ..."]]:
        """Each run's particles in natural units."""
        each = [self.natural(np.asarray(run.state.particles.position)) for run in self.runs]
        return {name: np.stack([run[name] for run in each]) for name in self.problem.space.shapes}

    @cached_property
    def columns(self) -> Float[np.ndarray, "runs particles labels"]:
        """The same as one table, with a column for each of the `labels`."""
        flat = [x.reshape(*self.weights.shape, -1) for x in self.samples.values()]
        return np.concatenate(flat, axis=2, dtype=float)

    @property
    def labels(self) -> list[str]:
        """A name for each scalar in the parameters, such as "rate" or "beta[2]"."""
        return self.problem.space.labels

    def total(self, field: str) -> int:
        """A count, summed over all steps and runs."""
        return round(sum(run.records[field].sum(dtype=float) for run in self.runs))

    @contextmanager
    def running(self) -> Iterator[None]:
        """Wrap compiled code that runs this fit's model."""
        with precision(self.dtype), self.problem.model.watching():
            yield

    def natural(self, position: Float[np.ndarray, "particles dim"]) -> dict[str, np.ndarray]:
        """Natural units from positions."""
        return natural_units(self.problem.space, position, self.dtype)

    def target(self, num_particles: int) -> Target:
        """The informative rows, padded to a capacity that doubles. Refuses what cannot fit."""
        data = self.data if self.informative.all() else self.data[self.informative]
        keeps_rows = self.method.takes_all_rows or self.problem.model.keeps_rows
        capacity = padded_capacity(data, keeps_rows)
        rows = capacity if keeps_rows else 1
        cells = num_particles * max(rows * data.num_channels, self.problem.space.dim)
        if cells > MOST_CELLS:
            held = f"{rows} rows (with padding) of " if keeps_rows else ""
            raise ValueError(
                f"`num_particles` = {num_particles:,} is too many for {held}{data.num_channels} "
                f"channel(s) and {self.problem.space.dim} parameter(s): one array would hold "
                f"{cells:,} numbers, and the limit is {MOST_CELLS:,}. Use fewer particles"
                + (
                    " or rows. Only `TemperedSMCS` and `BlackBox` keep all rows."
                    if keeps_rows
                    else "."
                )
            )
        target = Target(self.problem, data, capacity=capacity, devices=self.devices, check=False)
        return with_model(target, self.model)


def with_model(target: Target, model: AbstractModel) -> Target:
    """The same target, for its model under other settings."""
    return replaced(target, model=model)


def padded_capacity(data: Observations, keeps_rows: bool) -> int:
    """Room for the rows: a power of two, so that growing data seldom cause a recompilation."""
    # Ample padding is only free if the particles keep nothing for each row.
    ample = min(16 if keeps_rows else 1024, _PADDING_CELLS // data.num_channels)
    return max(1 << max(len(data) - 1, 0).bit_length(), ample)


def natural_units(
    prior: Prior, position: Float[np.ndarray, "particles dim"], dtype: str
) -> dict[str, np.ndarray]:
    """Each parameter's values at these positions."""
    with precision(dtype):
        return jax.device_get(_constrain(prior, position))


def has_values(data: Observations) -> Bool[np.ndarray, " rows"]:
    """Which rows are not missing altogether."""
    return ~np.isnan(data.values.reshape(len(data), data.num_channels)).all(axis=1)


@contextmanager
def precision(dtype: str) -> Iterator[None]:
    """Compute in this floating-point type, whatever the user's JAX settings."""
    with jax.enable_x64(dtype == "float64"), jax.default_matmul_precision("highest"):
        yield


_constrain = bounded_jit(0)(Prior.constrain)
