"""A diffrax Runge-Kutta solver, run for a block of particles at once.

Particles lie on the last axis, so every operation is a long contiguous loop. Each has its own
step size and error control: one that blows up fails alone. In a wide block, the few that need
many more steps than the rest are taken out and finished in a narrow one, where steps are cheap.
"""

from functools import partial
from typing import NamedTuple, cast

import diffrax
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from jenkf.models.base import Parameters
from jenkf.models.stages import Field, Mask, Slopes, Step
from jenkf.models.tolerances import PerParticle, States, Tolerances
from jenkf.numerics.control import when
from jenkf.numerics.gaussian import sum_rows
from jenkf.numerics.weights import Scalar

_STRAGGLERS = 8
# Gathering the stragglers costs about as much as a few steps, so short tails are not worth it.
_STEPS_BEFORE_GATHERING = 16
# The share of a step by which steps are stretched if that saves one.
_STRETCH = 0.1
# One step in this many is inspected for what keeps it short: rounding errors, or stiffness.
_INSPECTION = 8
# A particle is stiff once this many inspections in a row have found it so.
_STIFF_INSPECTIONS = 3
# A slope that grows by this factor within a step has been switched on.
_SWITCHED_ON = 1e3


class Trajectories(NamedTuple):
    """What each particle carries from row to row. In the solver, particles lie on the last axis.

    Attributes:
        y: The flat state; NaN for a particle that has failed.
        step: The length of the next step to try; 0 before the first.
        peak: The largest size of each component so far; 0 until a step has resolved it.
        stiff: Whether the explicit solver has given the particle up.
        out_of_steps: Whether it has failed for want of steps.
    """

    y: States
    step: PerParticle
    peak: States
    stiff: Mask
    out_of_steps: Mask


class Span(NamedTuple):
    """A stretch of time to be crossed, in which the field is smooth as far as is known.

    Attributes:
        field: `field(p, elapsed, y)` sees the time since the start.
        length: How long it is.
        clock: The size of the times at its ends.
        together: If so, one step is tried, and taken by all particles or by none, so that it can
            be interpolated.
    """

    field: Field
    length: Scalar
    clock: Scalar
    together: Bool[Array, ""]


class Progress(NamedTuple):
    """How far each particle has come through a span.

    Attributes:
        at: Where it stands.
        elapsed: The time since the start. For a particle that has failed, the span's length.
        rounding: The rounding error in each component of the field, or 0 before it is measured.
        strain: How many inspections in a row have found it stiff.
        accepted: Whether the last step that was tried was taken.
        slopes: Those of that step.
    """

    at: Trajectories
    elapsed: PerParticle
    rounding: States
    strain: Int[Array, " particles"]
    accepted: Mask
    slopes: Slopes

    @classmethod
    def begin(cls, at: Trajectories, length: Scalar, slopes: Slopes) -> "Progress":
        """Before any step. `slopes` is only room to work in."""
        at = at._replace(step=jnp.where(at.step > 0, at.step, length))
        elapsed, none = jnp.where(jnp.isnan(at.y[0]), length, 0.0), jnp.zeros_like(at.stiff)
        return cls(at, elapsed, jnp.zeros_like(at.y), none.astype(jnp.int32), none, slopes)


class RungeKutta(NamedTuple):
    """An embedded Runge-Kutta method, explicit or diagonally implicit, and its tolerances."""

    solver: diffrax.AbstractERK | diffrax.AbstractESDIRK
    tolerances: Tolerances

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

    def integrate(self, span: Span, parameters: Parameters, progress: Progress) -> Progress:
        """Step until the span is crossed, or `max_steps` is spent."""
        limit = self.tolerances.max_steps + span.length / self.tolerances.max_step
        limit = jnp.where(span.together, int(self.is_explicit), limit)

        def run(
            parameters: Parameters, progress: Progress, first: Int[Array, ""], leave: int
        ) -> tuple[Progress, Int[Array, ""]]:
            def unfinished(loop: tuple[Progress, Array]) -> Array:
                progress, taken = loop
                active = jnp.sum(self._active(span, progress), dtype=jnp.int32)
                few = jnp.where(taken < _STEPS_BEFORE_GATHERING, 0, leave)
                return (active > few) & (taken < limit)

            def step(loop: tuple[Progress, Array]) -> tuple[Progress, Array]:
                return self._step(span, parameters, *loop), loop[1] + 1

            return lax.while_loop(unfinished, step, (progress, first))

        if parameters.size < 8 * _STRAGGLERS:
            return run(parameters, progress, jnp.int32(0), 0)[0]
        progress, taken = run(parameters, progress, jnp.int32(0), _STRAGGLERS)
        active = self._active(span, progress)

        def finish_stragglers(progress: Progress) -> Progress:
            _, slow = lax.top_k(active.astype(jnp.float32), _STRAGGLERS)
            few = parameters._replace(free=jax.tree.map(lambda x: x[slow], parameters.free))
            done, _ = run(few, jax.tree.map(lambda x: x[..., slow], progress), taken, 0)
            return jax.tree.map(lambda x, new: x.at[..., slow].set(new), progress, done)

        return when(jnp.any(active) & (taken < limit), finish_stragglers, progress)

    def interpolate(self, progress: Progress, span: Scalar, fraction: Scalar) -> States:
        """The states at a fraction of a step that all particles have just taken together."""
        # The solver's interpolant is linear in the slopes, so unit slopes give its weights.
        final = jnp.asarray(self.tableau.b_sol, span.dtype)
        unit = jnp.eye(self.num_stages, dtype=span.dtype)
        interpolant = self.solver.interpolation_cls(t0=0.0, t1=1.0, y0=0 * final, y1=final, k=unit)
        weights = span * (interpolant.evaluate(fraction) - final)
        return progress.at.y + sum(weights[i] * progress.slopes[i] for i in range(self.num_stages))

    def _active(self, span: Span, progress: Progress) -> Mask:
        unfinished = progress.elapsed < span.length
        return unfinished & ~progress.at.stiff if self.is_explicit else unfinished

    def _step(
        self, span: Span, parameters: Parameters, progress: Progress, taken: Int[Array, ""]
    ) -> Progress:
        """Try one step, after `taken` others, and choose the length of the next."""
        at, elapsed = progress.at, progress.elapsed
        y, proposed, peak = at.y, at.step, at.peak
        rtol, active = self.tolerances.rtol, self._active(span, progress)
        remaining, longest = span.length - elapsed, jnp.minimum(proposed, self.tolerances.max_step)
        # Equal steps to the end of the span are refused less often than long ones and a stub.
        count = jnp.where(span.together, 1.0, jnp.ceil(remaining / longest - _STRETCH))
        size = remaining / jnp.maximum(count, 1.0)
        step = Step(self.tableau, span.field, parameters, elapsed, y, size)
        floor = self.tolerances.floor(peak, size[None, :] * progress.rounding)
        slopes, solved = self._slopes(step, progress, taken, floor, active)

        y_new = step.combine(y, self.tableau.b_sol, slopes)
        magnitude = jnp.maximum(jnp.abs(y), jnp.abs(y_new))
        instant = jnp.finfo(y.dtype).eps * (elapsed + 1e-6 * span.length)
        allowed = floor + rtol * magnitude + 4 * instant[None, :] * _slope_at_zero(y, slopes)
        # Adding 0 * y_new makes an overflow count as an error.
        estimate = step.combine(0 * y_new, self.tableau.b_error, slopes)
        error = lax.stop_gradient(sum_rows((estimate / allowed) ** 2) / len(y))
        error = jnp.where(solved & ~jnp.isnan(error), error, jnp.inf)

        accurate = error <= 1
        resized = self._resized(size, proposed, error)
        stuck = active & ~accurate & (resized < instant)
        accept = active & accurate & (~span.together | jnp.all(accurate | ~active))
        resolved = accept[None, :] & ((peak > 0) | (jnp.abs(estimate) <= rtol * magnitude))
        at = at._replace(
            y=jnp.where(stuck[None, :], jnp.nan, jnp.where(accept[None, :], y_new, y)),
            step=jnp.where(active, resized, proposed),
            peak=lax.stop_gradient(jnp.where(resolved, jnp.maximum(peak, magnitude), peak)),
        )
        done = stuck | accept & (count <= 1)
        elapsed = jnp.where(done, span.length, jnp.where(accept, elapsed + size, elapsed))
        progress = progress._replace(at=at, elapsed=elapsed, accepted=accept, slopes=slopes)
        due = taken % _INSPECTION == _INSPECTION - 1
        inspect = partial(self._inspect, span, step, slopes, allowed, active)
        # Only what an inspection changes goes through the branch, which copies it.
        found = (progress.rounding, progress.strain)
        rounding, strain = lax.cond(due, inspect, lambda *same: same, *found)
        at = at._replace(stiff=at.stiff | self._gives_up(span, progress, strain))
        return progress._replace(at=at, rounding=rounding, strain=strain)

    def _slopes(
        self, step: Step, progress: Progress, taken: Int[Array, ""], floor: States, active: Mask
    ) -> tuple[Slopes, Mask]:
        """The step's slopes, and the particles for which they could be found."""
        slopes = progress.slopes
        if not self.is_explicit:
            return step.implicit(slopes, self.tolerances.rtol, floor, active)
        first = jnp.int32(0)
        if self.tableau.fsal:  # The last slope of a step is the first of the next.
            known = jnp.where(progress.accepted[None, :], slopes[-1], slopes[0])
            slopes = lax.dynamic_update_index_in_dim(slopes, known, 0, 0)
            first = jnp.minimum(taken, 1)
        return step.explicit(slopes, first), jnp.ones_like(active)

    def _resized(self, size: PerParticle, proposed: PerParticle, error: PerParticle) -> PerParticle:
        exponent = -0.5 / cast(int, self.solver.error_order(None))
        growth = 0.9 * jnp.exp(exponent * jnp.log(error.astype(jnp.float32)))
        resized = size * jnp.clip(growth, 0.2, 10.0).astype(size.dtype)
        # A step cut short by the end of the span says little about the next one.
        cut_short = (error <= 1) & (size < proposed / 2)
        return jnp.where(cut_short, jnp.maximum(resized, proposed), resized)

    @property
    def _tells_stiffness(self) -> bool:
        return self.is_explicit and list(self.tableau.c[-2:]) == [1, 1]

    def _inspect(
        self,
        span: Span,
        step: Step,
        slopes: Slopes,
        allowed: States,
        active: Mask,
        rounding: States,
        strain: Int[Array, " particles"],
    ) -> tuple[States, Int[Array, " particles"]]:
        """Update `rounding` and `strain` from the step just tried."""
        # Two roundings can agree by chance, so an earlier finding fades only gradually.
        rounding = jnp.maximum(step.rounding(slopes[0], span.clock), rounding / 16)
        if self._tells_stiffness:
            # A step that follows the fastest mode accurately is well below its time scale.
            strain = jnp.where(active & (step.stiffness(slopes, allowed) > 1), strain + 1, 0)
        return lax.stop_gradient(rounding), strain

    def _gives_up(self, span: Span, progress: Progress, strain: Int[Array, " particles"]) -> Mask:
        """The stiff particles that have too far to go for an explicit solver."""
        patience, most = self.tolerances.patience, self.tolerances.max_steps
        # An implicit solver's work on a span, counted in explicit steps.
        work = 50 + len(progress.at.y) ** 2 / 4
        steps = jnp.where(patience < jnp.inf, jnp.minimum(patience * work, most / 2), jnp.inf)
        far = span.length - progress.elapsed > steps * progress.at.step
        return (strain >= _STIFF_INSPECTIONS) & progress.accepted & far


def _slope_at_zero(y: States, slopes: Slopes) -> States:
    """The slope of each component that may be leaving zero or reaching it, and else 0.

    Where an input sets in or a store runs dry, no step is short enough for relative accuracy. It
    must do to find that moment as closely as time can be told.
    """
    first, last = jnp.abs(slopes[0]), jnp.abs(slopes[-1])
    falling = (slopes[0] < 0) != (y < 0)
    return jnp.where(last > _SWITCHED_ON * first, last, jnp.where(falling, first, 0.0))
