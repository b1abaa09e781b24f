"""Scoring any number of positions on a fit's rows, from the host, by one compiled program."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jenkf.models.base import Index, Memory
from jenkf.numerics.trees import concatenate, take
from jenkf.problem import Target
from jenkf.problem.evaluation import Residuals, Tally
from jenkf.run.fit import Fit, padded_capacity, precision
from jenkf.run.programs import bounded_jit

Positions = Float[np.ndarray, "points dim"]
PerPoint = Float[np.ndarray, " points"]

# Points in a block, and the most blocks in a call. Short blocks waste few runs on padding. A model
# outside JAX skips the padding, and gets long blocks that keep its workers busy.
_LAYOUT, _LAYOUT_OUTSIDE_JAX = (8, 16), (256, 1)
# One group of a population is scored for whole ensembles too.
_GROUP_LAYOUT, _GROUP_LAYOUT_OF_ODE, _GROUP_LAYOUT_WHOLE = (200, 5), (40, 25), (1000, 1)
_MOST_CELLS_IN_A_CALL = 2**24
# Room for more residuals than there are would take longer to fill than a small model takes to run.
_FEW_ROWS = 128


class Scored(NamedTuple):
    """Each position's log prior and log likelihood, its residuals, and the model's memory."""

    log_prior: PerPoint
    log_likelihood: PerPoint
    residuals: Residuals
    memory: Memory

    @property
    def log_density(self) -> PerPoint:
        """The sum of the two logs."""
        return self.log_prior + self.log_likelihood


class Scorer:
    """Scores positions, and counts what that costs. A population is scored a group at a time.

    Args:
        fit: Its rows, model and precision are used.
        capacity: For one group of a population: the room for its rows, which all groups share.

    Attributes:
        num_rows: The rows with a value.
        batch: How many positions one call takes.
        tally: The cost so far.
        traceback: That of a simulator's first exception.
    """

    def __init__(self, fit: Fit, capacity: int | None = None) -> None:
        self.fit, self.num_rows, model = fit, int(fit.informative.sum()), fit.model
        self._nothing = Tally(0.0, 0.0, 0.0, 0.0, np.zeros(fit.space.dim), 0.0)  # type: ignore[arg-type]
        self.tally, self.traceback = self._nothing, fit.traceback
        if capacity is None:
            fit = dataclasses.replace(fit, devices=None)
            keeps_rows = fit.method.takes_all_rows or model.keeps_rows
            capacity = padded_capacity(self.num_rows, fit.data.num_channels, keeps_rows)
            block, blocks = _LAYOUT if model.runs_in_jax else _LAYOUT_OUTSIDE_JAX
        elif model.runs_in_jax and not fit.devices and jax.default_backend() == "cpu":
            block, blocks = _GROUP_LAYOUT_OF_ODE if model.follows_time else _GROUP_LAYOUT
        else:
            block, blocks = _GROUP_LAYOUT_WHOLE
        with precision(fit.dtype):
            self.target = fit.target_with_room(capacity)
        few = self.num_rows <= _FEW_ROWS and not fit.space.per_group
        self._window = min(capacity, _FEW_ROWS) if few else capacity
        room, devices = max(1, _MOST_CELLS_IN_A_CALL // self.target.values.size), fit.devices or [0]
        block = -(-min(block, room) // len(devices)) * len(devices)
        self._layout = (int(np.clip(room // block, 1, blocks)), block)
        self._run = _run.pinned()
        self.batch = block * self._layout[0]

    def __call__(self, position: Positions, rows: int | None = None) -> Scored:
        """On the first `rows` rows; by default, on all."""
        parts = list(self.parts(position, rows))
        return parts[0] if len(parts) == 1 else concatenate(parts)

    def charge(self, other: Fit) -> None:
        """Count the work of another fit, which was made in passing."""
        costs: dict[str, Any] = {name: other.total(name) for name in ("evaluations", "failures")}
        self.tally = added(self.tally, self._nothing._replace(**costs))

    def spent(self) -> Tally:
        """The tally, which then starts from nothing again."""
        tally, self.tally = self.tally, self._nothing
        return tally

    def parts(self, position: Positions, rows: int | None = None) -> Iterator[Scored]:
        """The same, a batch at a time, for callers that keep only a part of it."""
        for first in range(0, len(position), self.batch):
            own = position[first : first + self.batch]
            padded = own[np.minimum(np.arange(self.batch), len(own) - 1)].astype(self.fit.dtype)
            counts = np.array([len(own), self.num_rows if rows is None else rows], np.int32)
            with self.fit.running():
                found, tally = self._run(
                    self.target, padded.reshape(*self._layout, -1), counts, self._window
                )
                tally.runs.block_until_ready()  # Unlike a transfer, this wait lets Ctrl-C through.
            found, tally = jax.tree.map(np.asarray, (found, tally))
            self.tally = added(self.tally, tally)
            self.traceback = self.traceback or self.target.model.first_traceback
            yield found if len(own) == self.batch else take(found, slice(len(own)))


def added(first: Tally, second: Tally) -> Tally:
    """`Tally.plus`, on the host."""
    total: Any = (np.add(a, b, dtype=float) for a, b in zip(first, second, strict=True))
    position = first.failed_position if first.failures else second.failed_position
    return Tally(*total)._replace(failed_position=position)


@bounded_jit(3)
def _run(
    target: Target, position: Float[Array, "blocks block dim"], counts: Array, window: int
) -> tuple[Scored, Tally]:
    """Score the first `counts[0]` positions on the first `counts[1]` rows."""
    (blocks, block, dim), (count, rows) = position.shape, counts

    def add_block(index: Index, kept: tuple[Any, Tally]) -> tuple[Any, Tally]:
        wanted: Bool[Array, " block"] = index * block + jnp.arange(block, dtype=index.dtype) < count
        found = target.evaluate(position[index], 0 * rows, rows, window, wanted=wanted)
        store = lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, index * block, 0)  # noqa: E731
        outputs = (found.log_new, found.residuals, found.memory)
        return jax.tree.map(store, kept[0], outputs), kept[1].plus(found.tally)

    flat = position.reshape(blocks * block, dim)
    memory = jax.tree.map(jnp.zeros_like, jax.eval_shape(target.start, flat))
    empty = (jnp.zeros(len(flat)), target.empty_residuals(len(flat), window), memory)
    start = (empty, Tally.empty(dim))
    outputs, tally = lax.fori_loop(jnp.int32(0), -(-count // block), add_block, start)
    return Scored(target.prior.log_density(flat), *outputs), tally  # type: ignore[arg-type]
