"""Running the model forwards at given parameters: likelihoods, synthetic data and forecasts."""

from collections.abc import Callable, Mapping, Sequence, Sized
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jenkf.arguments import as_key, key_words
from jenkf.data import Observations
from jenkf.errors import SamplerError
from jenkf.models import ODE, AbstractModel
from jenkf.models.base import Index, Memory, Parameters, Schedule
from jenkf.problem import AbstractNoise, LogNormal, Problem
from jenkf.problem.blocks import map_blocks
from jenkf.problem.noise import Row
from jenkf.problem.prior import Prior
from jenkf.problem.problem import check_arguments
from jenkf.run import accuracy
from jenkf.run.accuracy import Solution
from jenkf.run.fit import MOST_CELLS, has_values, precision
from jenkf.run.programs import bounded_jit
from jenkf.run.verification import Measure, Standards, verified

Draws = dict[str, Float[np.ndarray, "draws ..."]]

# The error allowed in a log-likelihood: absolute, and as a share of it.
_LOG_LIKELIHOOD_ERROR = (1e-3, 1e-6)


def log_likelihood(problem: Problem, data: Observations, p: Mapping[str, Any]) -> float:
    """The log density of the data at one set of parameters; `-inf` if the model fails there.

    Args:
        problem: The model and noise. The prior only supplies names, shapes and fixed values.
        data: The observations.
        p: Each free parameter in natural units. Fixed ones may be overridden.
    """
    check_arguments(problem, data)
    free = _one_draw(problem, p)
    with precision("float64"):
        problem.check(data)
        problem.model.order(data.times)
        data = data[has_values(data)]
        if not len(data):
            return 0.0
        values = data.values.reshape(len(data), -1)
        rows = (data.times, values, None if data.sd is None else data.sd.reshape(values.shape))

        def score(predicted: np.ndarray) -> float:
            total = float(_score(problem.space, problem.noise, free, rows, predicted))
            return total if total < np.inf else -np.inf

        def measure(rough: np.ndarray, fine: np.ndarray) -> float:
            found, exact = score(rough), score(fine)
            absolute, relative = _LOG_LIKELIHOOD_ERROR
            size = min(abs(found), abs(exact))
            return 0.0 if found == exact else abs(found - exact) / (absolute + relative * size)

        shape = data.values.shape[1:]
        return score(predictions(problem, problem.model, free, data.times, shape, measure))


def simulate(
    problem: Problem,
    p: Mapping[str, Any],
    times: Any,
    *,
    key: Any,
    sd: Any = None,
    names: Sequence[str] | None = None,
) -> Observations:
    """Synthetic data: the model's predictions at `p`, with noise.

    Args:
        problem: The model and noise.
        p: Each free parameter in natural units. Fixed ones may be overridden.
        times: When to observe, in any order.
        key: An int or a JAX key.
        sd: The data's own `sd`, as for `Observations`. Needed if the noise has none.
        names: For the channels.

    Raises:
        SamplerError: If the model fails at `p`.
    """
    if not np.iterable(times) or not isinstance(times, Sized):
        raise TypeError(f"`times` must be a list or array of times, not {times!r}.")
    blank = Observations(times, np.zeros(len(times)))
    check_arguments(problem, blank)
    free, words, model = _one_draw(problem, p), key_words(key), problem.model
    own = problem.space.fixed | {name: x[0] for name, x in free.items()}
    row_shape = model.row_shape(blank.times, own)
    with precision("float64"):
        predicted = predictions(problem, model, free, blank.times, row_shape)
        data = Observations(blank.times, np.ones(predicted.shape[1:]), sd=sd)
        values = add_noise(problem, free, data, predicted, words)[0]
    if not np.isfinite(values).all():
        row = np.argmax(~np.isfinite(values).all(axis=1))
        raise SamplerError(f"The model or noise fails for this `p`, first at row {row}.")
    values = values[:, 0] if predicted.ndim == 2 and values.shape[1] == 1 else values
    return Observations(blank.times, values, sd=sd, names=names, origin=blank.origin)


def predictions(
    problem: Problem,
    model: AbstractModel,
    free: Draws,
    times: np.ndarray,
    row_shape: tuple[int, ...],
    measure: Measure | None = None,
    landmarks: np.ndarray | None = None,
) -> Float[np.ndarray, "draws times ..."]:
    """Each draw's predictions at `times`, which may come in any order. NaN where a run fails.

    An ODE's are checked against a far stricter solve, by `measure` or else value by value. That
    steps over no input as wide as the gaps between `times`, or between the times in `landmarks`.
    """
    solve = solver(problem, free, times, row_shape)
    with model.watching():
        if not isinstance(model, ODE):
            return solve(model).values
        grids = (times,) if landmarks is None else (times, landmarks)
        for_values = Standards.for_values(relative=isinstance(problem.noise, LogNormal))
        standards = for_values if measure is None else Standards(measure, measure, measure)
        return verified(model, solve, standards, accuracy.fine_step(model, *grids))


def solver(
    problem: Problem, free: Draws, times: np.ndarray, row_shape: tuple[int, ...]
) -> Callable[[AbstractModel], Solution]:
    """A function that runs the problem's model, or a variant of it, once for each draw."""
    if not len(times):
        raise ValueError("`times` is empty. Give at least one time.")
    order = problem.model.order(times)
    capacity = max(16, 1 << (len(times) - 1).bit_length())
    draws = len(next(iter(free.values())))
    if draws * capacity * np.prod(row_shape) > MOST_CELLS:
        raise ValueError(
            f"{draws:,} draws at {len(times):,} times would pass the limit of {MOST_CELLS:,} "
            "numbers in one array. Lower `num_draws`, or ask for fewer `times`."
        )
    padded = times[order[np.minimum(np.arange(capacity), len(times) - 1)]]
    schedule = Schedule(padded, np.int32(len(times)))  # type: ignore[arg-type]

    def solve(model: AbstractModel) -> Solution:
        predicted, out_of_steps = _walk(problem.space, row_shape, model, free, schedule)
        return Solution(np.asarray(predicted)[:, np.argsort(order)], np.asarray(out_of_steps))

    return solve


def add_noise(
    problem: Problem, free: Draws, rows: Observations, predicted: np.ndarray, key: np.ndarray
) -> Float[np.ndarray, "draws times channels"]:
    """Noisy versions of `predicted`, at the times and with the `sd` of `rows`."""
    if problem.noise.uses_data_sd and rows.sd is None:
        raise ValueError("The noise takes its level from the data, so pass `sd` for these times.")
    sd = None if rows.sd is None else rows.sd.reshape(len(rows), -1)
    return np.array(_draw(problem.space, problem.noise, free, rows.times, sd, predicted, key))


def _one_draw(problem: Problem, p: Mapping[str, Any]) -> Draws:
    if not isinstance(p, Mapping):
        raise TypeError(
            f"`p` must be a dict from parameter names to values, not {type(p).__name__}."
        )
    prior = problem.space
    shapes = prior.shapes | {name: np.shape(value) for name, value in prior.fixed.items()}
    unknown, absent = [n for n in p if n not in shapes], [n for n in prior.shapes if n not in p]
    if unknown or absent:
        fault = f"has {unknown}, which the prior lacks" if unknown else f"lacks {absent}"
        raise ValueError(f"`p` {fault}. The parameters are {', '.join(shapes)}.")
    free = {}
    for name, given in p.items():
        value = np.asarray(given)
        if (
            value.dtype.kind not in "biuf"
            or value.shape != shapes[name]
            or not np.isfinite(value).all()
        ):
            raise ValueError(
                f"`p[{name!r}]` must be finite, of shape {shapes[name]}, not {given!r}."
            )
        if name in prior.shapes or not np.array_equal(value, prior.fixed[name]):
            free[name] = value[None].astype(float)
    return free


@bounded_jit(0, 1)
def _walk(
    prior: Prior, row_shape: tuple[int, ...], model: AbstractModel, free: Draws, schedule: Schedule
) -> tuple[Float[Array, "draws capacity ..."], Bool[Array, " draws"]]:
    capacity = len(schedule.times)
    everyone = Parameters(jax.tree.map(jnp.asarray, free), prior.fixed)
    memory = model.start(everyone, (capacity, *row_shape))

    def keep(kept: Array, row: Index, predicted: Array) -> Array:
        return lax.dynamic_update_index_in_dim(kept, predicted.astype(kept.dtype), row, 0)

    def on_block(block: tuple[dict[str, Array], Memory]) -> tuple[Array, Array]:
        parameters = Parameters(block[0], prior.fixed)
        example = parameters.map(lambda p: model.example(schedule.times[0], p, row_shape))
        kept = jnp.zeros((capacity, *example.shape))
        rows = (jnp.zeros_like(schedule.length), schedule.length)
        kept, outcome = model.walk(parameters, block[1], schedule, rows, keep, kept)
        return jnp.swapaxes(kept, 0, 1), outcome.hit_step_limit

    return map_blocks(on_block, (free, memory), model.blocks(memory), None)


@bounded_jit(0)
def _score(prior: Prior, noise: AbstractNoise, free: Draws, rows: tuple, predicted: Array) -> Array:
    def total(p: dict[str, Any], predicted: Array) -> Array:
        return jnp.sum(jax.vmap(lambda row, g: noise.compare(Row(*row), g, p)[0])(rows, predicted))

    return Parameters(free, prior.fixed).map(total, predicted)[0]  # type: ignore[arg-type]


@bounded_jit(0)
def _draw(
    prior: Prior,
    noise: AbstractNoise,
    free: Draws,
    times: Array,
    sd: Array | None,
    predicted: Array,
    key: Array,
) -> Array:
    def for_draw(p: dict[str, Any], keys: Array, predicted: Array) -> Array:
        return jax.vmap(lambda k, t, s, g: noise.draw(k, Row(t, g, s), g, p))(
            keys, times, sd, predicted
        )

    keys = jax.random.split(as_key(key), predicted.shape[:2])
    return Parameters(free, prior.fixed).map(for_draw, keys, predicted)  # type: ignore[arg-type]
