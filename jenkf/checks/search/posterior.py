"""The posterior of all rows so far, as a function that NumPy code can call on any points.

The search adapts its effort as it goes, so it is steered from the host, and only the model runs are
compiled. It works on *points*: positions in the frame that makes the prior about N(0, I).
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jenkf.models.base import Index, Memory
from jenkf.problem import Target
from jenkf.run import compiled
from jenkf.run.fit import Fit, precision
from jenkf.run.programs import bounded_jit

Points = Float[np.ndarray, "points dim"]
PerPoint = Float[np.ndarray, " points"]
PerValue = Float[np.ndarray, "points rows channels"]

# Particles in a block, and the most blocks in a call. Short blocks waste few runs on padding. A
# model outside JAX skips the padding, and gets long blocks that keep its workers busy.
_LAYOUT = (8, 16)
_LAYOUT_OUTSIDE_JAX = (256, 1)
_MOST_CELLS_IN_A_CALL = 2**24
# Room for more residuals than there are would take longer to fill than a small model takes to run.
_FEW_ROWS = 128


class Scores(NamedTuple):
    """What the model made of some points.

    Attributes:
        log_density: Log prior plus log likelihood, as a density of points.
        log_prior: Its first term.
        deviation: Predictive mean minus data.
        log_variance: Of `deviation`. Zero where the noise is known.
        log_likelihood: Row by row, unless the noise is Gaussian.
    """

    log_density: PerPoint
    log_prior: PerPoint
    deviation: PerValue
    log_variance: PerValue
    log_likelihood: Float[np.ndarray, "points rows"] | None

    def standardised(self) -> PerValue:
        """The deviations in units of the noise."""
        return self.deviation * np.exp(-self.log_variance / 2)

    def heights(self) -> PerPoint:
        """The log density; or where it is zero, that under Gaussian noise, which leads out."""
        if self.log_likelihood is None:
            return self.log_density.copy()
        misfit = np.sum(self.standardised() ** 2 + self.log_variance, axis=(1, 2))
        stand_in = np.nan_to_num(self.log_prior - misfit / 2, nan=-np.inf, neginf=-np.inf)
        stand_in[np.isnan(self.log_likelihood).any(axis=1)] = -np.inf
        return np.where(self.log_density > -np.inf, self.log_density, stand_in)


def take(tree: Any, index: Any) -> Any:
    """Index every array in a tree."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def put(tree: Any, index: Any, values: Any) -> None:
    """Set part of every array in a tree."""
    jax.tree.map(lambda leaf, new: leaf.__setitem__(index, new), tree, values)


def concatenate(trees: list[Any]) -> Any:
    """Join trees along the first axis of their arrays."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)


class Posterior:
    """Scores points on a fit's rows, and counts what that costs.

    Attributes:
        num_rows: The rows with a value.
        evaluations: Spent so far.
        failures: Model runs that failed so far.
        step_limit_failures: Those among them that ran out of solver steps.
    """

    def __init__(self, fit: Fit, rng: np.random.Generator) -> None:
        self.fit, self.rng, self.dim = fit, rng, fit.problem.space.dim
        self.num_rows = int(fit.informative.sum())
        self.evaluations = self.failures = self.step_limit_failures = 0.0
        with precision(fit.dtype):
            self.target = dataclasses.replace(fit, devices=None).target(1)
        block, blocks = _LAYOUT if self.target.model.runs_in_jax else _LAYOUT_OUTSIDE_JAX
        capacity = self.target.capacity
        self._window = min(capacity, _FEW_ROWS) if self.num_rows <= _FEW_ROWS else capacity
        room = max(1, _MOST_CELLS_IN_A_CALL // self.target.values.size)
        self._layout = (min(block, room), int(np.clip(room // block, 1, blocks)))

        self._spare = self._prior_positions()
        # Clipped, so that a heavy tail does not set the scale.
        clipped = np.clip(self._spare, *np.quantile(self._spare, [0.01, 0.99], axis=0))
        self._centre = clipped.mean(axis=0)
        root = (clipped - self._centre) / len(clipped) ** 0.5
        floor = np.diag(1e-6 * root.std(axis=0) + 1e-150)
        self._factor = np.linalg.qr(np.concatenate([root, floor]), mode="r")
        self.log_volume = float(np.log(np.abs(np.diag(self._factor))).sum())

    @property
    def runs(self) -> float:
        """The cost so far, in model runs over all rows."""
        return self.evaluations / self.num_rows

    def points(self, position: Any) -> Points:
        """From positions in unconstrained space."""
        return (np.asarray(position, float) - self._centre) @ np.linalg.inv(self._factor)

    def positions(self, points: Points) -> Points:
        """Undo `points`."""
        return self._centre + points @ self._factor

    def draw_prior(self, count: int) -> Points:
        """New draws from the prior."""
        while len(self._spare) < count:
            self._spare = np.concatenate([self._spare, self._prior_positions()])
        drawn, self._spare = self._spare[:count], self._spare[count:]
        return self.points(drawn)

    def log_density(self, points: Points) -> PerPoint:
        """Log prior plus log likelihood; `-inf` where the model fails."""
        parts = self._calls(self.positions(points), self.num_rows)
        return np.concatenate([part.log_density for part in parts], dtype=float) + self.log_volume

    def heights(self, points: Points) -> PerPoint:
        """`Scores.heights`, for more points than all their scores would have room for."""
        parts = np.array_split(points, -(-len(points) // np.prod(self._layout)))
        return np.concatenate([self.score(part).heights() for part in parts])

    def score(self, points: Points, rows: int | None = None) -> Scores:
        """All that is known of some points, on the first `rows` rows."""
        rows = rows or self.num_rows

        def converted(part: _Outputs) -> Scores:
            deviation = part.deviation[:, :rows].astype(float)
            known, gaussian = part.variance is None, part.log_likelihood is None
            return Scores(
                part.log_density.astype(float) + self.log_volume,
                part.log_prior.astype(float) + self.log_volume,
                deviation,
                np.zeros_like(deviation) if known else np.log(part.variance[:, :rows], dtype=float),
                None if gaussian else part.log_likelihood[:, :rows].astype(float),
            )

        return concatenate([converted(part) for part in self._calls(self.positions(points), rows)])

    def particles(self, position: Points) -> tuple[PerPoint, Memory]:
        """The log densities of positions, and the model's memory after the last row."""
        parts = self._calls(position, self.num_rows)
        return concatenate([jax.tree.map(np.copy, (p.log_density, p.memory)) for p in parts])

    def _prior_positions(self) -> Points:
        """The program that began the fit makes these too, so nothing is compiled for them."""
        method, key = self.fit.method, self.rng.integers(2**32, size=2, dtype=np.uint32)
        if method.initial_proposal is not None:
            method = eqx.tree_at(lambda m: m.initial_proposal, method, None)
        with precision(self.fit.dtype):
            state, _ = compiled.start(key, method, self.target, self.fit.num_particles)
        return np.asarray(state.particles.position, float)

    def _calls(self, position: Points, rows: int) -> Any:
        (block, blocks), size = self._layout, np.prod(self._layout)
        for first in range(0, len(position), size):
            own = position[first : first + size]
            padded = own[np.minimum(np.arange(size), len(own) - 1)].astype(self.fit.dtype)
            with self.fit.running():
                outputs, costs = _run(
                    self.target,
                    padded.reshape(blocks, block, -1),
                    np.array([len(own), rows], np.int32),
                    self._window,
                )
                costs.block_until_ready()  # Unlike a transfer, this wait lets Ctrl-C through.
            evaluations, failures, limited = np.asarray(costs, float)
            self.evaluations += evaluations
            self.failures += failures
            self.step_limit_failures += limited
            yield take(jax.tree.map(np.asarray, outputs), slice(len(own)))


class _Outputs(NamedTuple):
    log_density: Any
    log_prior: Any
    deviation: Any
    variance: Any
    log_likelihood: Any
    memory: Memory


@bounded_jit(3)
def _run(
    target: Target, position: Float[Array, "blocks block dim"], counts: Array, window: int
) -> tuple[_Outputs, Float[Array, " 3"]]:
    """Score the first `counts[0]` positions on the first `counts[1]` rows."""
    (blocks, block, _), (count, rows) = position.shape, counts

    def on_block(index: Index) -> tuple[_Outputs, Float[Array, " 3"]]:
        own = position[index]
        wanted: Bool[Array, " block"] = index * block + jnp.arange(block, dtype=index.dtype) < count
        evaluation = target.evaluate(own, 0 * rows, rows, window, wanted=wanted)
        log_prior, residuals, tally = (
            target.prior.log_density(own),
            evaluation.residuals,
            evaluation.tally,
        )
        outputs = _Outputs(log_prior + evaluation.log_new, log_prior, *residuals, evaluation.memory)
        return outputs, jnp.stack([tally.evaluations, tally.failures, tally.step_limit_failures])

    def add_block(index: Index, kept: tuple[_Outputs, Array]) -> tuple[_Outputs, Array]:
        outputs, costs = on_block(index)
        store = lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, index * block, 0)  # noqa: E731
        return jax.tree.map(store, kept[0], outputs), kept[1] + costs

    memory = jax.eval_shape(target.start, position.reshape(blocks * block, -1))
    residuals, zeros = target.empty_residuals(blocks * block, window), jnp.zeros(blocks * block)
    memory = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), memory)
    empty = _Outputs(zeros, zeros, *residuals, memory)
    return lax.fori_loop(jnp.int32(0), -(-count // block), add_block, (empty, jnp.zeros(3)))
