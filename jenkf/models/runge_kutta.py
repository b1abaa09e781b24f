"""An explicit diffrax solver, run for a block of particles at once.

Particles lie on the last axis, so every operation is a long contiguous loop. Each has its own
step size and error control: one that blows up fails alone. The few that need many more steps
than the rest are taken out and finished in a narrow block, where steps are cheap.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jenkf.models.base import Parameters, Values
from jenkf.numerics.weights import Scalar

States = Float[Array, "state particles"]
Slopes = Float[Array, "stages state particles"]
PerParticle = Float[Array, " particles"]
Field = Callable[[Values, Scalar, Float[Array, " state"]], Float[Array, " state"]]

_STRAGGLERS = 8
# Gathering the stragglers costs about as much as a few steps, so short tails are not worth it.
_STEPS_BEFORE_GATHERING = 16
_MOST_UNROLLED_COMPONENTS = 32


class Progress(NamedTuple):
    """How far each particle has come through a leg. A failed one has a NaN state."""

    y: States
    step: PerParticle
    remaining: PerParticle
    slopes: Slopes


class RungeKutta(NamedTuple):
    """An embedded explicit Runge-Kutta method and its tolerances."""

    solver: diffrax.AbstractERK
    rtol: float
    atol: float
    max_steps: int

    @property
    def tableau(self) -> diffrax.ButcherTableau:
        """The solver's coefficients."""
        return cast(diffrax.ButcherTableau, self.solver.tableau)

    @property
    def num_stages(self) -> int:
        """The number of evaluations of the field in one step."""
        return self.tableau.num_stages

    def integrate(
        self,
        field: Field,
        parameters: Parameters,
        progress: Progress,
        span: Scalar,
        together: Bool[Array, ""],
    ) -> Progress:
        """Step until nothing of `span` remains, or `max_steps` is spent.

        `field(p, elapsed, y)` sees the time since the start of the leg. With `together`, one step
        is tried, and taken by all particles or by none, so that it can be interpolated.
        """
        limit = jnp.where(together, 1, self.max_steps)

        def run(
            parameters: Parameters, progress: Progress, taken: Int[Array, ""], leave: int
        ) -> tuple[Progress, Int[Array, ""]]:
            def unfinished(loop: tuple[Progress, Array]) -> Array:
                progress, taken = loop
                active = jnp.sum(progress.remaining > 0)
                few = jnp.where(taken < _STEPS_BEFORE_GATHERING, 0, leave)
                return (active > few) & (taken < limit)

            def step(loop: tuple[Progress, Array]) -> tuple[Progress, Array]:
                return self._step(field, parameters, loop[0], span, together), loop[1] + 1

            return lax.while_loop(unfinished, step, (progress, taken))

        if parameters.size < 8 * _STRAGGLERS:
            return run(parameters, progress, jnp.array(0), 0)[0]
        progress, taken = run(parameters, progress, jnp.array(0), _STRAGGLERS)

        def finish_stragglers(own: tuple[States, PerParticle, PerParticle]) -> tuple:
            _, slow = lax.top_k(lax.stop_gradient(own[2] > 0).astype(jnp.float32), _STRAGGLERS)
            few = parameters._replace(free=jax.tree.map(lambda x: x[slow], parameters.free))
            slopes = jnp.zeros((*progress.slopes.shape[:2], _STRAGGLERS), progress.slopes.dtype)
            y, step, remaining = (x[..., slow] for x in own)
            done, _ = run(few, Progress(y, step, remaining, slopes), taken, 0)
            return tuple(x.at[..., slow].set(new) for x, new in zip(own, done[:3], strict=True))

        needed = jnp.any(progress.remaining > 0) & (taken < limit)
        y, step, remaining = lax.cond(needed, finish_stragglers, lambda own: own, progress[:3])
        return Progress(y, step, remaining, progress.slopes)

    def interpolate(self, progress: Progress, span: Scalar, fraction: Scalar) -> States:
        """The states at a fraction of a step that all particles have just taken together."""
        # The solver's interpolant is linear in the slopes, so unit slopes give its weights.
        final = jnp.asarray(self.tableau.b_sol, span.dtype)
        unit = jnp.eye(self.num_stages, dtype=span.dtype)
        interpolant = self.solver.interpolation_cls(t0=0.0, t1=1.0, y0=0 * final, y1=final, k=unit)
        weights = span * (interpolant.evaluate(fraction) - final)
        return progress.y + sum(weights[i] * progress.slopes[i] for i in range(self.num_stages))

    def _step(
        self,
        field: Field,
        parameters: Parameters,
        progress: Progress,
        span: Scalar,
        together: Bool[Array, ""],
    ) -> Progress:
        y, proposed, remaining, _ = progress
        tableau = self.tableau
        precision = jnp.finfo(y.dtype)
        size = jnp.where(together, remaining, jnp.minimum(proposed, remaining))
        elapsed = span - remaining
        slopes = self._slopes(field, parameters, progress, elapsed, size)

        y_new = _combine(y, size, tableau.b_sol, slopes)
        rtol = max(self.rtol, 4 * float(precision.eps))
        tolerance = self.atol + rtol * jnp.maximum(jnp.abs(y), jnp.abs(y_new))
        # Adding 0 * y_new makes an overflow count as an error.
        scaled = _combine(0 * y_new, size, tableau.b_error, slopes) / tolerance
        error = lax.stop_gradient(_mean_over_state(scaled**2))
        error = jnp.where(jnp.isnan(error), jnp.inf, error)

        active = remaining > 0
        accurate = error <= 1
        exponent = -0.5 / cast(int, self.solver.error_order(None))
        growth = 0.9 * jnp.exp(exponent * jnp.log(error.astype(jnp.float32)))
        resized = size * jnp.clip(growth, 0.2, 10.0).astype(y.dtype)
        # A step cut short by the end of the leg says little about the next one.
        resized = jnp.where(accurate & (size < proposed), jnp.maximum(resized, proposed), resized)
        stuck = active & ~accurate & (resized < precision.eps * (elapsed + 1e-6 * span))
        accept = active & accurate & (~together | jnp.all(accurate | ~active))
        return Progress(
            y=jnp.where(stuck[None, :], jnp.nan, jnp.where(accept[None, :], y_new, y)),
            step=jnp.where(active, resized, proposed),
            remaining=jnp.where(stuck, 0.0, jnp.where(accept, remaining - size, remaining)),
            slopes=slopes,
        )

    def _slopes(
        self,
        field: Field,
        parameters: Parameters,
        progress: Progress,
        elapsed: PerParticle,
        size: PerParticle,
    ) -> Slopes:
        """All stages of one step, in a loop, so that the field is compiled only once."""
        tableau = self.tableau
        nodes = jnp.asarray(np.append(tableau.c1, tableau.c), size.dtype)
        inputs = [
            partial(_combine, progress.y, size, row) for row in [np.zeros(0), *tableau.a_lower]
        ]
        # A field is mostly a stack of scalar formulas. Taking the stack apart again lets XLA
        # drop it and write each component with one vectorised loop.
        pieces = len(progress.y) if len(progress.y) <= _MOST_UNROLLED_COMPONENTS else 1

        def stage(index: Int[Array, ""], slopes: Slopes) -> Slopes:
            t, y = elapsed + nodes[index] * size, lax.switch(index, inputs, slopes)
            parts = parameters.map(lambda *args: jnp.split(field(*args), pieces), t, y, axis=-1)
            for component, part in enumerate(parts):
                corner = (index, component, 0)
                slopes = lax.dynamic_update_slice(
                    slopes, part[None], corner, allow_negative_indices=False
                )
            return slopes

        return lax.fori_loop(0, self.num_stages, stage, progress.slopes)


def _combine(y: States, size: PerParticle, weights: np.ndarray, slopes: Slopes) -> States:
    terms = [float(weight) * slopes[i] for i, weight in enumerate(weights) if weight]
    return y + size[None, :] * sum(terms[1:], terms[0]) if terms else y


def _mean_over_state(values: States) -> PerParticle:
    if len(values) > _MOST_UNROLLED_COMPONENTS:
        return jnp.mean(values, axis=0)
    return sum(values[1:], values[0]) / len(values)
