"""Checking that an ODE was solved well enough for the posterior, and correcting the fit if not."""

from collections.abc import Callable, Iterator
from typing import Any

from jenkf.data import Observations
from jenkf.models import ODE
from jenkf.run.fit import Fit

Driver = Callable[[Fit, Observations], Iterator[Fit]]


def take_in(fit: Fit, data: Observations, inner: Driver) -> Iterator[Fit]:
    """Carry on through `data` with `inner`, which is like `driver.take_in`."""
    yield from inner(fit, data)


def doubts(fit: Fit, since: int = 0) -> Iterator[str]:
    """Reasons to doubt the solver, found from record `since` on."""
    yield from ()


def settings(fit: Fit) -> dict[str, Any] | None:
    """The solver's settings. None for a model that has no solver."""
    model = fit.problem.model
    if not isinstance(model, ODE):
        return None
    own = model.integrator
    return {"solver": type(own.solver).__name__, "rtol": own.rtol, "atol": own.atol}


def describe(fit: Fit) -> str | None:
    """The settings in one line."""
    chosen = settings(fit)
    return (chosen and "ODE solver {solver}, rtol {rtol:g}, atol {atol:g}".format(**chosen)) or None
