"""Having JAX read each NumPy constant anew while it traces.

JAX remembers the converted form of a NumPy array by the array's identity, for as long as any
trace holds it, and heeds neither the precision in force nor the array's contents. An array that
was once used in float32 then enters a float64 program rounded, or stops its compilation; and
one that was changed in place enters with its old values. No public setting prevents this, so
while jenkf traces, JAX's conversion is handed a copy of each array.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jax._src import dtypes

_local = threading.local()
_lock = threading.Lock()
_tracing = 0


@contextlib.contextmanager
def fresh_constants() -> Iterator[None]:
    """Within this, and in this thread, a NumPy array is traced as it is now."""
    outer = getattr(_local, "copies", None)
    _local.copies = {}
    _count_tracing(+1)
    try:
        yield
    finally:
        _count_tracing(-1)
        _local.copies = outer


def _count_tracing(change: int) -> None:
    """The first to begin puts the hook in place, and the last to end takes it away."""
    global _tracing
    with _lock:
        _tracing += change
        convert: Any = getattr(dtypes, "canonicalize_value", None)
        if convert is None:
            return
        if (_tracing, change) == (1, +1):
            dtypes.canonicalize_value = functools.partial(_convert_copy, convert)
        elif _tracing == 0:
            dtypes.canonicalize_value = convert.args[0]


def _convert_copy(convert: Callable[[Any], Any], value: Any) -> Any:
    copies = getattr(_local, "copies", None)
    if copies is None or type(value) is not np.ndarray:
        return convert(value)
    # One copy for all uses of an array, so that the program holds it only once.
    copy = copies.get(id(value))
    if copy is None or _contents(copy) != _contents(value):
        copy = copies[id(value)] = value.copy()
    return convert(copy)


def _contents(values: np.ndarray) -> tuple[Any, ...]:
    return values.shape, values.dtype, values.tobytes()
