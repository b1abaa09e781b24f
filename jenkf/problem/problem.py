"""A prior, a model and noise, together."""

import copy
import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp

from jenkf.data import Observations
from jenkf.models import AbstractModel
from jenkf.models.base import Parameters, Values
from jenkf.problem.entries import as_stated
from jenkf.problem.likelihood import Likelihood, check_support
from jenkf.problem.noise import AbstractNoise, Row
from jenkf.problem.prior import Prior
from jenkf.problem.revisions import Revision


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """Everything about an inference but the data.

    Attributes:
        prior: A dict of continuous NumPyro distributions, scalar or array-valued, and of plain
            numbers, which are held fixed. Its keys are those of `p` in your functions.
        model: A `Function`, `ODE` or `BlackBox`.
        noise: A `Gaussian`, `LogNormal` or `Likelihood`.
        space: The prior in the unconstrained space that the methods work in.

    Example:
        >>> problem = jenkf.Problem(
        ...     prior={"slope": dist.Normal(0, 1), "offset": 2.0},
        ...     model=jenkf.Function(lambda t, p: p["offset"] + p["slope"] * t),
        ...     noise=jenkf.Gaussian(0.1),
        ... )
    """

    prior: Mapping[str, Any]
    model: AbstractModel
    noise: AbstractNoise
    space: Prior = dataclasses.field(init=False, repr=False)
    _sound_shapes: set[Any] = dataclasses.field(init=False, repr=False, default_factory=set)

    def __post_init__(self) -> None:
        for name, kind, choices in (
            ("model", AbstractModel, "Function(fn), ODE(vector_field, y0) or BlackBox(fn)"),
            ("noise", AbstractNoise, "Gaussian(sd), LogNormal(sd) or Likelihood(fn)"),
        ):
            if not isinstance(given := getattr(self, name), kind):
                raise TypeError(f"`{name}` must be jenkf's {choices}, not {type(given).__name__}.")
        object.__setattr__(self, "space", Prior(self.prior))
        object.__setattr__(self, "prior", dict(self.prior))

    def check(self, data: Observations) -> None:
        """Refuse data that do not fit. This traces the user's functions, but compiles nothing."""
        self.noise.check(data)
        revision = Revision(self.model, self.noise)
        shapes = (data.times.shape[1:], data.values.shape[1:], revision.numbers)
        if not len(data) or shapes in self._sound_shapes:
            return

        def probe(p: Values, row: Row) -> None:
            prediction = self.model.example(row.t, p, data.values.shape[1:])
            self.noise.compare(row, prediction, p)
            if isinstance(self.noise, Likelihood):
                check_support(self.noise.distribution(row.t, prediction, p), data)

        def trace() -> None:
            free = {name: jnp.zeros((1, *shape)) for name, shape in self.space.shapes.items()}
            channels = jnp.zeros(data.num_channels)
            row = Row(jnp.zeros(data.times.shape[1:]), channels, channels)
            Parameters(free, self.space.fixed).map(lambda p: probe(p, row))

        try:
            with revision.tracing():
                jax.eval_shape(trace)
        except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
            raise TypeError(
                "JAX cannot trace the `model` or `noise`. Use `jax.numpy` instead of NumPy or "
                "`math`, and `jnp.where` instead of `if`; or wrap plain Python in `BlackBox`."
            ) from error
        revision.absorb_side_effects()
        # Tracing takes as long as a small fit. Only a Likelihood's check reads the values too.
        if not isinstance(self.noise, Likelihood):
            self._sound_shapes.add(shapes)


def revision_of(problem: Problem) -> tuple[int, ...]:
    """A mark that differs once anything that the model or noise reads may have changed.

    It runs none of their code, and holds only within this process. A simulator that counts its
    calls changes it with every run.
    """
    return Revision(problem.model, problem.noise, on_host=True).numbers


def on_stated_supports(problem: Problem) -> Problem:
    """The same problem, with each parameter mapped onto the `support` that its prior states.

    Files of format version 1 hold such positions. The density is the same, and zero wherever that
    support is too wide.
    """
    entries = {name: as_stated(entry) for name, entry in problem.space.entries.items()}
    twin = copy.copy(problem)
    object.__setattr__(twin, "space", Prior(entries | problem.space.fixed))
    return twin


def check_arguments(problem: Any, data: Any) -> None:
    """Refuse anything but a `Problem` and `Observations`."""
    if not isinstance(problem, Problem):
        raise TypeError(f"`problem` must be a jenkf.Problem, not {type(problem).__name__}.")
    if not isinstance(data, Observations):
        raise TypeError(
            f"`data` must be jenkf.Observations, not {type(data).__name__}. Build it with "
            "Observations(times, values) or read_table(path, time=...)."
        )
