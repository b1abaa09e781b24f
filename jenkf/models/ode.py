"""A model given by an ordinary differential equation."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, PyTree

from jenkf.arguments import check_integer, check_number
from jenkf.models.base import (
    AbstractModel,
    Blocks,
    Index,
    Outcome,
    Parameters,
    Schedule,
    Time,
    Values,
    Visitor,
    replaced,
    user_function,
)
from jenkf.models.integration import Integrator, Origin
from jenkf.models.linear import MOST_UNROLLED_COMPONENTS
from jenkf.models.progress import Trajectories
from jenkf.models.tolerances import Tolerances

StateFunction = Callable[[Time, Any, Values], Any]

# The implicit solver must save this many times its own work before it is worth compiling.
_PATIENCE = 4.0


class Settings(NamedTuple):
    """What can be chosen anew for an ODE, as plain numbers.

    Attributes:
        tolerances: The solver's.
        stiff: Whether stiff particles are handed to an implicit solver, which must be compiled.
    """

    tolerances: Tolerances
    stiff: bool = False

    def having(self, **tolerances: float) -> "Settings":
        """With some tolerances changed."""
        return self._replace(tolerances=self.tolerances._replace(**tolerances))


class ODE(AbstractModel):
    """A model whose predictions follow dy/dt = `vector_field(t, y, p)`.

    Each particle carries its state from row to row, so a new row costs one short solve.

    The solver needs no settings: jenkf detects stiffness, checks the solver's error, and tightens
    it where that matters. A setting that you give is kept, with a warning if it is too loose.

    Args:
        vector_field: Gives dy/dt for one particle, shaped like `y`, using `jax.numpy`.
        y0: The state at `t0`: an array, a pytree of arrays, or a function `y0(p)`. A list or
            tuple of numbers becomes a vector.
        t0: When the solution starts. No row may be earlier.
        observe: `observe(t, y, p)` gives one row's prediction. By default the whole state.
        solver: Any diffrax solver. By default `Tsit5()`, and `Kvaerno5()` for stiff particles.
        rtol: The relative error allowed in a step, for each particle. By default 1e-6 at first.
        atol: The absolute error allowed in a step. By default it follows each state's own size.
        jumps: Times at which the field is discontinuous. No step crosses one.
        max_steps: The most steps from one row or jump to the next, by default 4096 at first. A
            particle that needs more fails.

    Example:
        >>> decay = jenkf.ODE(lambda t, y, p: -p["rate"] * y, y0=lambda p: p["start"])
    """

    vector_field: StateFunction = eqx.field(static=True)
    initial_state: PyTree[ArrayLike] | None
    initial_function: Callable[[Values], Any] | None = eqx.field(static=True)
    t0: float = eqx.field(static=True)
    observe: StateFunction | None = eqx.field(static=True)
    integrator: Integrator = eqx.field(static=True)
    tolerances: Tolerances
    given: frozenset[str] = eqx.field(static=True)
    follows_time: ClassVar[bool] = True

    def __init__(
        self,
        vector_field: StateFunction,
        y0: Any,
        *,
        t0: float = 0.0,
        observe: StateFunction | None = None,
        solver: diffrax.AbstractSolver | None = None,
        rtol: float | None = None,
        atol: float | None = None,
        jumps: Sequence[float] = (),
        max_steps: int | None = None,
    ) -> None:
        self.vector_field = user_function(vector_field, "vector_field", "(t, y, p)")
        self.initial_function = user_function(y0, "y0", "(p)") if callable(y0) else None
        self.initial_state = None if callable(y0) else _constant_state(y0)
        if not isinstance(t0, numbers.Real | np.ndarray | jax.Array) or np.ndim(t0) > 0:
            raise TypeError(f"`t0` must be a number, not {t0!r}. Dates count in days from 0.")
        if not np.isfinite(t0):
            raise ValueError(f"`t0` must be finite, not {t0}.")
        self.t0 = float(t0)
        self.observe = None if observe is None else user_function(observe, "observe", "(t, y, p)")
        given: dict[str, Any] = {}
        if rtol is not None:
            given["rtol"] = check_number("rtol", rtol, at_least=0)
        if atol is not None:
            given |= {
                "atol": check_number("atol", atol, above=0),
                "depth": 0.0,
                "onset": 0.0,
                "beside": 0.0,
            }
        if max_steps is not None:
            given["max_steps"] = check_integer("max_steps", max_steps, at_least=1)
        self.tolerances = Tolerances(**given)
        self.integrator = Integrator.checked(solver, jumps, self.tolerances.max_steps)
        if self.integrator.is_implicit:
            self.tolerances = self.tolerances.for_implicit_steps()
        self.given = frozenset(given) | frozenset(() if solver is None else ("solver",))

    @property
    def settings(self) -> Settings:
        """Those in use."""
        return Settings(self.tolerances, self.integrator.stiff)

    def using(self, settings: Settings, **integrator: Any) -> "ODE":
        """The same system under other settings, and with other fields in its `Integrator`."""
        changed = self.integrator._replace(stiff=settings.stiff, **integrator)
        return replaced(self, integrator=changed, tolerances=settings.tolerances)

    @property
    def may_turn_stiff(self) -> bool:
        """Whether the implicit solver is allowed, and not yet in use."""
        return "solver" not in self.given and not self.integrator.stiff

    def impatient(self) -> "ODE":
        """The same, but a stiff particle runs out of steps early if `turned_stiff` can serve it."""
        if not self.may_turn_stiff:
            return self
        return replaced(self, tolerances=self.tolerances._replace(patience=_PATIENCE))

    def turned_stiff(self) -> "ODE":
        """The same, with the implicit solver for the particles that need it."""
        return self.using(Settings(self.tolerances.for_implicit_steps(), stiff=True))

    def y0(self, p: Values) -> PyTree[Array]:
        """The state at `t0`."""
        state = self.initial_state if self.initial_function is None else self.initial_function(p)
        return _as_state(state, jnp)

    def fully_observed(self) -> "ODE":
        """The same system, predicting its whole state."""
        return replaced(self, observe=None)

    def example(self, t: Time, p: Values, row_shape: tuple[int, ...]) -> Array:
        y, _ = ravel_pytree(self.y0(p))
        self._flat_field(p, t, y)
        return self._flat_observe(p, t, y)

    def start(self, parameters: Parameters, shape: tuple[int, ...]) -> Trajectories:
        y = parameters.map(lambda p: ravel_pytree(self.y0(p))[0])
        step, none = jnp.zeros(parameters.size, y.dtype), jnp.zeros(parameters.size, bool)
        return Trajectories(y, step, jnp.abs(y), none, none)

    def walk(
        self,
        parameters: Parameters,
        memory: Trajectories,
        schedule: Schedule,
        rows: tuple[Index, Index],
        visit: Visitor,
        gathered: Any,
    ) -> tuple[Any, Outcome]:
        def visit_states(gathered: Any, row: Index, y: Float[Array, "state particles"]) -> Any:
            t = schedule.times[row]
            seen = parameters.map(lambda p, y: self._flat_observe(p, t, y), y, axis=-1)
            # A failed solve must not pass for a prediction, whatever `observe` makes of NaN.
            seen = jnp.where(jnp.broadcast_to(jnp.isnan(y[0]), seen.shape), jnp.nan, seen)
            return visit(gathered, row, jnp.moveaxis(seen, -1, 0))

        start, stop = rows
        now = jnp.where(start == 0, self.t0, schedule.times[start - 1])
        at = jax.tree.map(jnp.transpose, memory)
        origin = Origin(now, start, at, gathered)
        at, gathered = self.integrator.solve(
            self._flat_field,
            self.tolerances,
            parameters,
            origin,
            schedule.times,
            stop,
            visit_states,
        )
        memory = jax.tree.map(jnp.transpose, at)
        evaluations = jnp.full(parameters.size, stop - start)
        return gathered, Outcome(memory, evaluations, memory.out_of_steps)

    def blocks(self, memory: Trajectories) -> Blocks:
        states, implicit = memory.y.shape[1], self.integrator.is_implicit
        if jax.default_backend() != "cpu":
            return Blocks(min(2**17, 2**27 // states**2 + 1) if implicit else 2**17)
        # A CPU solves large linear systems one by one anyway, and diffrax's too.
        if not self.integrator.is_batched:
            return Blocks(1 if implicit else 256)
        if implicit and states > MOST_UNROLLED_COMPONENTS:
            return Blocks(4)
        # The stages should stay in the cache, and all wait for the slowest in their block. Only
        # the cost of launching kernels speaks for wide blocks.
        return Blocks(256, in_one_kernel=40)

    def order(self, times: np.ndarray, after: np.ndarray | None = None) -> np.ndarray:
        if times.ndim != 1:
            raise ValueError(f"An ODE needs one time per row, but `times` has shape {times.shape}.")
        for limit, reason in (
            (self.t0, f"t0 = {self.t0:.12g}, where the ODE starts. Pass an earlier `t0` to `ODE`"),
            (after, "the last row already taken in. An ODE cannot go back: `sample` all rows anew"),
        ):
            if limit is not None and (times < limit).any():
                row = int(np.argmax(times < limit))
                raise ValueError(f"Row {row} has time {times[row]:.12g}, before {reason}.")
        return np.argsort(times, kind="stable")

    def _flat_field(self, p: Values, t: Time, y: Float[Array, " state"]) -> Float[Array, " state"]:
        state = ravel_pytree(self.y0(p))[1](y)
        slope = _as_state(self.vector_field(t, state, p), jnp)
        wanted, given = (jax.tree.map(jnp.shape, tree) for tree in (state, slope))
        if wanted != given and not (wanted in ((), (1,)) and given in ((), (1,))):
            raise ValueError(
                f"`vector_field` gives shape {given}, but `y0` has shape {wanted}. "
                "Return one derivative for each state."
            )
        return ravel_pytree(slope)[0]

    def _flat_observe(self, p: Values, t: Time, y: Float[Array, " state"]) -> Array:
        state = ravel_pytree(self.y0(p))[1](y)
        if self.observe is None:
            return state if isinstance(state, jax.Array) and state.ndim == 0 else y
        return jnp.asarray(self.observe(t, state, p), dtype=float)


def _as_state(state: Any, xp: Any) -> PyTree[Array]:
    """Floating-point leaves, with plain sequences of scalars turned into vectors."""

    def is_array(node: Any) -> bool:
        return type(node) in (list, tuple) and all(
            (type(item) is list and is_array(item))
            or (eqx.is_array_like(item) and not np.ndim(item))
            for item in node
        )

    return jax.tree.map(lambda leaf: xp.asarray(leaf, dtype=float), state, is_leaf=is_array)


def _constant_state(y0: Any) -> PyTree[np.ndarray]:
    try:
        state = _as_state(y0, np)
    except (TypeError, ValueError) as error:
        raise TypeError(f"`y0` must hold numbers, or be a function y0(p): {error}") from None
    leaves = jax.tree.leaves(state)
    if not sum(leaf.size for leaf in leaves) or not all(np.isfinite(x).all() for x in leaves):
        raise ValueError(f"`y0` must hold at least one number, all finite, not {y0!r}.")
    return state
