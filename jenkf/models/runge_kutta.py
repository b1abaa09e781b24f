"""A diffrax Runge-Kutta solver, run for a block of particles at once.

Particles lie on the last axis, so every operation is a long contiguous loop. Each has its own
step size and error control: one that blows up fails alone. In a wide block, the few that need
many more steps than the rest are taken out and finished in a narrow one, where steps are cheap.
"""

from typing import NamedTuple, cast

import diffrax
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from jenkf.models.base import Parameters
from jenkf.models.stages import Field, PerParticle, Slopes, States, Step
from jenkf.numerics.gaussian import sum_rows
from jenkf.numerics.weights import Scalar

_STRAGGLERS = 8
# Gathering the stragglers costs about as much as a few steps, so short tails are not worth it.
_STEPS_BEFORE_GATHERING = 16
# The share of a step by which steps are stretched if that saves one.
_STRETCH = 0.1


class Progress(NamedTuple):
    """How far each particle has come through a leg.

    Attributes:
        y: The states; NaN for a particle that has failed.
        step: The length of the next step to try.
        remaining: The time left in the leg.
        slopes: Those of the last step that was tried.
    """

    y: States
    step: PerParticle
    remaining: PerParticle
    slopes: Slopes

    @classmethod
    def at(cls, y: States, step: PerParticle, remaining: PerParticle, stages: int) -> "Progress":
        """Before any step."""
        return cls(y, step, remaining, jnp.zeros((stages, *y.shape), y.dtype))


class RungeKutta(NamedTuple):
    """An embedded Runge-Kutta method, explicit or diagonally implicit, and its tolerances."""

    solver: diffrax.AbstractERK | diffrax.AbstractESDIRK
    rtol: float
    atol: float
    max_steps: int

    @property
    def tableau(self) -> diffrax.ButcherTableau:
        """The solver's coefficients."""
        return cast(diffrax.ButcherTableau, self.solver.tableau)

    @property
    def num_stages(self) -> int:
        """The number of slopes in one step."""
        return self.tableau.num_stages

    @property
    def is_explicit(self) -> bool:
        """Whether it is. Only then can a step be interpolated to the solver's accuracy."""
        return isinstance(self.solver, diffrax.AbstractERK)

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
                active = jnp.sum(progress.remaining > 0, dtype=jnp.int32)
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
            y, step, remaining = (x[..., slow] for x in own)
            done, _ = run(few, Progress.at(y, step, remaining, self.num_stages), taken, 0)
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
        y, proposed, remaining = progress[:3]
        precision, active = jnp.finfo(y.dtype), remaining > 0
        # Equal steps to the end of the leg are refused less often than long ones and a stub.
        count = jnp.maximum(jnp.ceil(remaining / proposed - _STRETCH), 1.0)
        size = jnp.where(together, remaining, remaining / count)
        step = Step(self.tableau, field, parameters, span - remaining, y, size)
        rtol = max(self.rtol, 4 * float(precision.eps))
        if self.is_explicit:
            slopes, solved = step.explicit(progress.slopes), jnp.ones_like(active)
        else:
            slopes, solved = step.implicit(progress.slopes, rtol, self.atol, active)

        y_new = step.combine(y, self.tableau.b_sol, slopes)
        tolerance = self.atol + rtol * jnp.maximum(jnp.abs(y), jnp.abs(y_new))
        # Adding 0 * y_new makes an overflow count as an error.
        scaled = step.combine(0 * y_new, self.tableau.b_error, slopes) / tolerance
        error = lax.stop_gradient(sum_rows(scaled**2) / len(scaled))
        error = jnp.where(solved & ~jnp.isnan(error), error, jnp.inf)

        accurate = error <= 1
        exponent = -0.5 / cast(int, self.solver.error_order(None))
        growth = 0.9 * jnp.exp(exponent * jnp.log(error.astype(jnp.float32)))
        resized = size * jnp.clip(growth, 0.2, 10.0).astype(y.dtype)
        # A step cut short by the end of the leg says little about the next one.
        cut_short = accurate & (size < proposed / 2)
        resized = jnp.where(cut_short, jnp.maximum(resized, proposed), resized)
        stuck = active & ~accurate & (resized < precision.eps * (step.t + 1e-6 * span))
        accept = active & accurate & (~together | jnp.all(accurate | ~active))
        return Progress(
            y=jnp.where(stuck[None, :], jnp.nan, jnp.where(accept[None, :], y_new, y)),
            step=jnp.where(active, resized, proposed),
            remaining=jnp.where(stuck, 0.0, jnp.where(accept, remaining - size, remaining)),
            slopes=slopes,
        )
