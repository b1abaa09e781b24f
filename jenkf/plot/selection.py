"""Which parameters or channels to draw, and their true values."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jenkf.results.result import Result

MOST_PANELS = 12


def choose(
    labels: Sequence[str], wanted: Any, argument: str, owners: Sequence[str] | None = None
) -> tuple[list[int], str | None]:
    """The indices of the `wanted` labels, and a note if the default leaves some out.

    Args:
        labels: All that can be drawn.
        wanted: A name or position, a list of them, or None for the first `MOST_PANELS`.
        argument: What the user calls `wanted`.
        owners: For each label, a name that selects it along with its siblings.
    """
    if wanted is None:
        note = f"The first {MOST_PANELS} of {len(labels)} {argument}. Choose with {argument}=[...]."
        return list(range(len(labels)))[:MOST_PANELS], note if len(labels) > MOST_PANELS else None
    keys = list(zip(range(len(labels)), labels, owners or labels, strict=True))
    chosen: list[int] = []
    for name in [wanted] if isinstance(wanted, str) or not np.iterable(wanted) else wanted:
        found = [key[0] for key in keys if name in key]
        if not found:
            listed = ", ".join(labels[:20]) + ", ..." * (len(labels) > 20)
            raise ValueError(f"`{argument}` has {name!r}, which is not one of {listed}.")
        chosen += found
    if not chosen:
        raise ValueError(f"`{argument}` is empty. Name at least one, or leave it out.")
    return list(dict.fromkeys(chosen)), None


def scalars(result: Result) -> list[tuple[str, tuple[int, ...]]]:
    """For each row of the summary, its parameter's name and its index in that parameter."""
    shapes = result.problem.space.shapes
    return [(name, index) for name, shape in shapes.items() for index in np.ndindex(shape)]


def choose_parameters(result: Result, parameters: Any) -> tuple[list[int], str | None]:
    """As `choose`, for rows of the summary. An array's name stands for all its elements."""
    owners = [name for name, _ in scalars(result)]
    return choose(result._fit.labels, parameters, "parameters", owners)


def true_values(result: Result, truth: Mapping[str, Any] | None) -> np.ndarray:
    """One value for each row of the summary; NaN where none is given."""
    truth = {} if truth is None else truth
    if not isinstance(truth, Mapping):
        raise TypeError(f"`truth` must be a dict of parameters, not {type(truth).__name__}.")
    space = result.problem.space
    for name, value in truth.items():
        if name not in space.shapes and name not in space.fixed:
            raise ValueError(
                f"`truth` has {name!r}, but the parameters are {', '.join(space.shapes)}."
            )
        array, shape = np.asarray(value), space.shapes.get(name, np.shape(value))
        if array.shape != shape or array.dtype.kind not in "biuf" or np.isinf(array).any():
            raise ValueError(f"`truth[{name!r}]` must be finite, of shape {shape}, not {value!r}.")
    values = [
        np.asarray(truth[name])[i] if name in truth else np.nan for name, i in scalars(result)
    ]
    return np.array(values, dtype=float)
