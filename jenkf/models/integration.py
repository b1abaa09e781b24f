"""Solving an ODE from row to row for a block of particles.

Time is cut into *legs* that end at a row or a jump. Within a leg, time is counted from its
start, so clocks like 1.7e9 lose nothing. Where rows are closer together than every particle's
step, one leg spans several of them and they are interpolated.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import diffrax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jenkf.arguments import check_integer, check_number
from jenkf.models.base import Index, Parameters, Values, Visitor
from jenkf.models.runge_kutta import Progress, RungeKutta
from jenkf.models.stages import MOST_UNROLLED_COMPONENTS, Field, PerParticle, States
from jenkf.numerics.weights import Scalar

_MOST_ROWS_IN_A_STEP = 8


class Leg(NamedTuple):
    """The solution at `now`, and the next row to visit."""

    now: Scalar
    row: Index
    progress: Progress
    hit_step_limit: Bool[Array, " particles"]
    gathered: Any


class Integrator(NamedTuple):
    """A diffrax solver and its settings."""

    solver: diffrax.AbstractSolver
    rtol: float
    atol: float
    jumps: tuple[float, ...]
    max_steps: int

    @classmethod
    def checked(
        cls, solver: Any, rtol: float, atol: float, jumps: Sequence[float], max_steps: int
    ) -> "Integrator":
        """Refuse bad settings, and give a fixed-step solver an error estimate."""
        solver = diffrax.Tsit5() if solver is None else solver
        if not isinstance(solver, diffrax.AbstractSolver):
            raise TypeError(f"`solver` must be like diffrax.Kvaerno5(), not {solver!r}.")
        if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
            solver = diffrax.HalfSolver(solver)
        try:
            times = np.unique(np.asarray(jumps, dtype=float))
        except (TypeError, ValueError):
            raise TypeError(f"`jumps` must be a sequence of times, not {jumps!r}.") from None
        if not np.isfinite(times).all():
            raise ValueError(f"`jumps` must be finite, not {jumps!r}.")
        return cls(
            solver,
            check_number("rtol", rtol, at_least=0),
            check_number("atol", atol, above=0),
            tuple(times.tolist()),
            check_integer("max_steps", max_steps, at_least=1),
        )

    def for_ensemble(self, states: int) -> RungeKutta | None:
        """The solver in its fast form for a system of this size, where it has one."""
        solver = self.solver
        if isinstance(solver, diffrax.AbstractERK) or (
            isinstance(solver, diffrax.AbstractESDIRK) and states <= MOST_UNROLLED_COMPONENTS
        ):
            return RungeKutta(solver, self.rtol, self.atol, self.max_steps)
        return None

    def begin(self, now: Scalar, row: Index, y: States, step: PerParticle, gathered: Any) -> Leg:
        """Set out from the states `y` at time `now`."""
        method = self.for_ensemble(len(y))
        progress = Progress.at(y, step, jnp.zeros_like(step), method.num_stages if method else 0)
        return Leg(now, row, progress, jnp.zeros(len(step), bool), gathered)

    def solve(
        self,
        field: Field,
        parameters: Parameters,
        leg: Leg,
        times: Float[Array, " capacity"],
        stop: Index,
        visit: Visitor,
    ) -> Leg:
        """Visit the states, particles last, at each row before `stop`."""
        method = self.for_ensemble(len(leg.progress.y))
        interpolates = method is not None and method.is_explicit

        def advance(leg: Leg) -> Leg:
            step, alive = leg.progress.step, ~jnp.isnan(leg.progress.y[0])
            shortest = jnp.min(jnp.where(alive, step, jnp.inf)) if interpolates else 0.0
            end, last = self._plan(leg, shortest, times, stop)
            span, together = end - leg.now, (end > times[leg.row]) & interpolates
            progress = leg.progress._replace(
                step=jnp.where(step > 0, step, span),
                remaining=span * alive,
            )

            def local_field(p: Values, elapsed: Scalar, y: Float[Array, " state"]) -> Array:
                return field(p, self._inside(leg.now + elapsed, leg.now, end), y)

            if method:
                progress = method.integrate(local_field, parameters, progress, span, together)
            else:
                progress = self._each_alone(local_field, parameters, progress)
            unfinished = progress.remaining > 0
            refused = together & jnp.any(unfinished)
            hit_limit = unfinished & ~together
            progress = progress._replace(y=jnp.where(hit_limit[None, :], jnp.nan, progress.y))

            def visit_row(row: Index, gathered: Any) -> Any:
                y = progress.y
                if method and interpolates:
                    # With no branch in the way, XLA interpolates only the observed components.
                    between = method.interpolate(progress, span, (times[row] - leg.now) / span)
                    y = jnp.where(times[row] < end, between, y)
                return visit(gathered, row, y)

            last = jnp.where(refused, leg.row, last)
            gathered = lax.fori_loop(leg.row, last, visit_row, leg.gathered)
            now = jnp.where(refused, leg.now, end)
            return Leg(now, last, progress, leg.hit_step_limit | hit_limit, gathered)

        return lax.while_loop(lambda leg: leg.row < stop, advance, leg)

    def _plan(
        self, leg: Leg, step: Scalar | float, times: Float[Array, " capacity"], stop: Index
    ) -> tuple[Scalar, Index]:
        """Where the next leg ends, and the first row that it does not reach."""
        jumps = jnp.asarray([*self.jumps, np.inf], times.dtype)
        jump = jnp.min(jnp.where(jumps > leg.now, jumps, jnp.inf))
        # An offset from `now` cannot round up to a step that has just been refused.
        reach = jnp.maximum(times[leg.row] - leg.now, step)
        rows = leg.row + jnp.arange(_MOST_ROWS_IN_A_STEP, dtype=leg.row.dtype)
        ahead = times[jnp.minimum(rows, len(times) - 1)]
        count = jnp.sum((rows < stop) & (ahead - leg.now <= reach) & (ahead <= jump))
        return jnp.where(count > 0, ahead[count - 1], jump), leg.row + count.astype(leg.row.dtype)

    def _inside(self, t: Scalar, start: Scalar, end: Scalar) -> Scalar:
        """Keep `t` off the ends of a leg, so the field is seen from the right side of a jump."""
        if not self.jumps:
            return t
        info = jnp.finfo(t.dtype)
        margin = 2 * info.eps * jnp.maximum(jnp.abs(start), jnp.abs(end))
        return jnp.clip(t, start + margin, end - margin)

    def _each_alone(self, field: Field, parameters: Parameters, progress: Progress) -> Progress:
        """One `diffeqsolve` per particle, which serves any solver."""

        def solve(p: Values, y: Float[Array, " state"], span: Scalar) -> tuple[Array, Scalar]:
            # Without a floor, a particle that blows up would spend every allowed step.
            floor = 1e-3 * jnp.finfo(y.dtype).eps * span
            solution = diffrax.diffeqsolve(
                diffrax.ODETerm(lambda t, y, _: field(p, jnp.asarray(t), y)),
                self.solver,
                t0=jnp.zeros_like(span),
                t1=span,
                dt0=None,
                y0=y,
                stepsize_controller=diffrax.PIDController(
                    rtol=self.rtol, atol=self.atol, dtmin=floor, force_dtmin=False
                ),
                max_steps=self.max_steps,
                adjoint=diffrax.ForwardMode(),
                throw=False,
            )
            end = jnp.where(span > 0, solution.ys[0], y)  # type: ignore[index]
            solved = (solution.result == diffrax.RESULTS.successful) | (span == 0)
            out_of_steps = solution.result == diffrax.RESULTS.max_steps_reached
            good = solved & jnp.all(jnp.isfinite(end))
            return jnp.where(good, end, jnp.nan), jnp.where(out_of_steps, span, 0.0)

        y, remaining = parameters.map(solve, progress.y, progress.remaining, axis=-1)
        return progress._replace(y=y, remaining=remaining)
