"""A simulator outside JAX, reached from compiled code through a host callback."""

import concurrent.futures
import dataclasses
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jenkf.errors import SamplerError
from jenkf.models.base import (
    AbstractModel,
    Index,
    Outcome,
    Parameters,
    Schedule,
    Time,
    Values,
    Visitor,
    unknown_parameter,
    user_function,
)

Simulator = Callable[[np.ndarray, Values], Any]

_MOST_TASKS = 256


class Answers(NamedTuple):
    """A simulator's memory: each particle's predictions for its first `known` rows."""

    predictions: Float[Array, "particles capacity *channels"]
    known: Int[Array, " particles"]


@dataclasses.dataclass(eq=False)
class Mailbox:
    """Carries what cannot travel through compiled code from the callback to the caller.

    Attributes:
        traceback: That of the first call that raised.
        fatal: An error that ends the run. While it is set, the simulator is not called.
    """

    traceback: str | None = None
    fatal: BaseException | None = None


class _Raised(NamedTuple):
    traceback: str
    missing_key: str | None


class BlackBox(AbstractModel):
    """A deterministic simulator in plain Python: SciPy, a compiled library, another program.

    Each call asks for all the times known so far, and the answers are kept, so a batch of rows
    costs no more calls than one row. A call that raises counts as a failed run.

    Args:
        fn: `fn(times, p)` gives one row per time, shaped like the data. It sees NumPy values.
        executor: Any `concurrent.futures.Executor`, to make the calls in parallel. For
            processes, `fn` must be importable. Dask's is `client.get_executor()`.

    Example:
        >>> decay = jenkf.BlackBox(lambda times, p: np.exp(-p["rate"] * times))
    """

    fn: Simulator = eqx.field(static=True)
    executor: concurrent.futures.Executor | None = eqx.field(static=True)
    mailbox: Mailbox = eqx.field(static=True, repr=False)
    keeps_rows: ClassVar[bool] = True
    runs_in_jax: ClassVar[bool] = False

    def __init__(
        self, fn: Simulator, *, executor: concurrent.futures.Executor | None = None
    ) -> None:
        self.fn = user_function(fn, "fn", "(times, p)")
        if executor is not None and not isinstance(executor, concurrent.futures.Executor):
            raise TypeError(
                f"`executor` must be a concurrent.futures.Executor, not {type(executor).__name__}. "
                "For Dask, pass client.get_executor()."
            )
        self.executor = executor
        self.mailbox = Mailbox()

    def example(self, t: Time, p: Values, row_shape: tuple[int, ...]) -> Array:
        return jnp.zeros(row_shape)

    def start(self, parameters: Parameters, shape: tuple[int, ...]) -> Answers:
        size = parameters.size
        return Answers(jnp.zeros((size, *shape)), jnp.zeros(size, jnp.int32))

    def reserve(self, memory: Answers, capacity: int) -> Answers:
        size, room, *row_shape = memory.predictions.shape
        if room == capacity:
            return memory
        empty = np.broadcast_to(
            np.zeros((), memory.predictions.dtype), (size, capacity, *row_shape)
        )
        return Answers(empty, np.zeros(size, np.int32))  # type: ignore[arg-type]

    def skipping(self, memory: Answers, skipped: Bool[Array, " particles"]) -> Answers:
        return memory._replace(known=jnp.where(skipped, memory.predictions.shape[1], memory.known))

    def row_shape(self, times: np.ndarray, p: Values) -> tuple[int, ...]:
        return np.shape(self.fn(times.copy(), p))[1:]

    @contextmanager
    def watching(self) -> Iterator[None]:
        self.mailbox.fatal = self.mailbox.traceback = None
        try:
            yield
        except KeyboardInterrupt as interrupt:
            self.mailbox.fatal = interrupt  # The callback may be running on in another thread.
            raise
        if self.mailbox.fatal is not None:
            raise self.mailbox.fatal

    @property
    def first_traceback(self) -> str | None:
        return self.mailbox.traceback

    def walk(
        self,
        parameters: Parameters,
        memory: Answers,
        schedule: Schedule,
        rows: tuple[Index, Index],
        visit: Visitor,
        gathered: Any,
    ) -> tuple[Any, Outcome]:
        kept = jnp.asarray(memory.predictions)
        wanted = jnp.asarray(memory.known < rows[1])

        def ask() -> Array:
            # Callbacks run without the caller's float64 setting, so floats travel as words.
            floats = (parameters.free, parameters.fixed_arrays(), schedule.times)
            words = jax.tree.map(
                lambda x: lax.bitcast_convert_type(x[..., None], jnp.uint32), floats
            )
            shape = jax.eval_shape(lambda: lax.bitcast_convert_type(kept, jnp.uint32))
            host = partial(self._on_host, parameters.fixed_numbers(), kept.shape, kept.dtype)
            count = schedule.length.astype(jnp.int32)
            answer = jax.pure_callback(host, shape, words, count, wanted, vmap_method="sequential")
            fresh = lax.bitcast_convert_type(answer, kept.dtype)
            return jnp.where(wanted.reshape(-1, *[1] * (kept.ndim - 1)), fresh, kept)

        predictions = lax.cond(jnp.any(wanted), ask, lambda: kept)
        gathered = lax.fori_loop(*rows, lambda i, g: visit(g, i, predictions[:, i]), gathered)
        known = jnp.where(wanted, schedule.length, memory.known).astype(jnp.int32)
        outcome = Outcome(
            Answers(predictions, known), wanted * schedule.length, jnp.zeros_like(wanted)
        )
        return gathered, outcome

    def _on_host(
        self,
        numbers: Values,
        shape: tuple[int, ...],
        dtype: np.dtype,
        words: Any,
        count: Array,
        wanted: Array,
    ) -> np.ndarray:
        predictions = np.full(shape, np.nan, dtype)
        # An exception must not cross into XLA, which would report it as an internal error.
        try:
            if self.mailbox.fatal is None:
                free, arrays, times = jax.tree.map(partial(_from_words, dtype=dtype), words)
                chosen = np.flatnonzero(np.asarray(wanted))
                sets = [numbers | arrays | {k: x[i] for k, x in free.items()} for i in chosen]
                times = times[: int(np.asarray(count))]
                answers = self._call_all(times, sets)
                predictions[chosen, : len(times)] = self._collect(answers, times, sets, shape[2:])
        except BaseException as error:
            self.mailbox.fatal = error
        return (
            predictions[..., None].view(np.uint32)
            if dtype.itemsize > 4
            else predictions.view(np.uint32)
        )

    def _call_all(self, times: np.ndarray, sets: list[Values]) -> list[Any]:
        if self.executor is None:
            return [_call(self.fn, times, p) for p in sets if self.mailbox.fatal is None]
        size = -(-len(sets) // _MOST_TASKS)
        futures: list[concurrent.futures.Future] = []
        try:
            for first in range(0, len(sets), size or 1):
                futures.append(
                    self.executor.submit(_call_each, self.fn, times, sets[first:][:size])
                )
            return [answer for future in futures for answer in self._wait(future)]
        except Exception as error:
            raise SamplerError(
                f"The executor could not run the simulator ({type(error).__name__}: {error}). "
                "If a worker died, start a new executor. For processes, `fn` must be importable."
            ) from error
        finally:
            for future in futures:
                future.cancel()

    def _wait(self, future: concurrent.futures.Future) -> list[Any]:
        while not concurrent.futures.wait([future], timeout=0.2).done:
            if self.mailbox.fatal is not None:
                raise KeyboardInterrupt
            if future.cancelled():
                break
        return future.result()

    def _collect(
        self, answers: list[Any], times: np.ndarray, sets: list[Values], row_shape: tuple[int, ...]
    ) -> np.ndarray:
        shape = (len(times), *row_shape)
        allowed = {shape} if np.prod(row_shape) > 1 else {(len(times),), (len(times), 1)}
        predictions = np.full((len(sets), *shape), np.nan)
        for index, answer in enumerate(answers):
            if isinstance(answer, _Raised):
                self.mailbox.traceback = self.mailbox.traceback or answer.traceback
            elif answer.shape in allowed:
                predictions[index] = answer.reshape(shape)
            elif answer.size and np.isfinite(answer).any():
                raise ValueError(
                    f"The simulator `fn` gave a prediction of shape {answer.shape} for "
                    f"{len(times)} times, but the data need {shape}: one row per time. "
                    "If a run stops early, raise an exception to count it as failed."
                )
        keys = {answer.missing_key if isinstance(answer, _Raised) else None for answer in answers}
        if len(keys) == 1 and None not in keys:
            raise unknown_parameter(KeyError(*keys), list(sets[0]))
        return predictions


def _from_words(words: Array, dtype: np.dtype) -> np.ndarray:
    array = np.ascontiguousarray(words)
    shape = array.shape[: -2 if dtype.itemsize > 4 else -1]
    return array.view(dtype).reshape(shape).astype(float)


def _call(fn: Simulator, times: np.ndarray, p: Values) -> np.ndarray | _Raised:
    try:
        answer = fn(times.copy(), p)
        if answer is None:
            raise TypeError("The simulator `fn` returned None. Return one row per time.")
        return np.array(answer, dtype=float)
    except Exception as error:
        missing = str(error.args[0]) if isinstance(error, KeyError) and error.args else None
        return _Raised(traceback.format_exc(), missing)


def _call_each(fn: Simulator, times: np.ndarray, sets: list[Values]) -> list[Any]:
    return [_call(fn, times, p) for p in sets]
