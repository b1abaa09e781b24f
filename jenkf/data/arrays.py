"""Turn array-likes into float arrays, with errors that name the argument and the row."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float


def as_array(data: Any, argument: str) -> np.ndarray:
    """Convert to a NumPy array of any type, in which masked entries are None."""
    if np.ma.is_masked(data):
        return np.where(data.mask, np.array(None), data.data.astype(object))
    try:
        return np.asarray(data)
    except ValueError as error:
        raise ValueError(f"`{argument}` has rows of unequal length; make them equal.") from error


def as_floats(data: Any, argument: str) -> Float[np.ndarray, "..."]:
    """Copy to float64, with NaN for None, `pd.NA` and masked entries."""
    array = as_array(data, argument)
    if array.dtype.kind in "biuf":
        return array.astype(np.float64)
    if array.dtype.kind in "cmM":
        raise TypeError(f"`{argument}` must hold real numbers, not {array.dtype}.")
    # One string in a list turns all its numbers into text, which would hide the culprit.
    cells = np.asarray(data, dtype=object) if array.dtype.kind in "US" else array
    floats = np.full(cells.shape, np.nan)
    for index, cell in np.ndenumerate(cells):
        if cell is None or cell is pd.NA:
            continue
        if not hasattr(cell, "__float__") or isinstance(cell, str | np.complexfloating):
            raise TypeError(
                f"`{argument}` must hold numbers, but has {cell!r}{_place(index)}. "
                "Convert it to a number; `read_table` does that for files."
            )
        floats[index] = cell
    return floats


def refuse(bad: Bool[np.ndarray, "..."], array: np.ndarray, argument: str, mend: str) -> None:
    """Raise a `ValueError` that shows the first entry of `array` where `bad` holds, if any."""
    if bad.any():
        index = tuple(np.argwhere(bad)[0])
        raise ValueError(f"`{argument}` is {array[index]}{_place(index)}. {mend}")


def _place(index: tuple[int, ...]) -> str:
    parts = [f"{axis} {i}" for axis, i in zip(("row", "column"), index, strict=False)]
    return f" in {', '.join(parts)}" if parts else ""
