"""Checks of plain arguments, with errors that name the argument."""

import math
import numbers
from typing import Any

import jax
import numpy as np


def _unwrapped(value: Any) -> Any:
    return value.item() if isinstance(value, np.ndarray | jax.Array) and not value.ndim else value


def check_integer(name: str, value: Any, *, at_least: int) -> int:
    """`value` as an int, if it is a whole number that is large enough."""
    value = _unwrapped(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"`{name}` must be an integer, not {value!r}.")
    if value < at_least:
        raise ValueError(f"`{name}` must be at least {at_least}, not {value}.")
    return int(value)


def check_number(
    name: str,
    value: Any,
    *,
    above: float = -math.inf,
    at_least: float = -math.inf,
    at_most: float = math.inf,
) -> float:
    """`value` as a float, if it is finite and within the bounds."""
    value = _unwrapped(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"`{name}` must be a number, not {value!r}.")
    number = float(value)
    if not (math.isfinite(number) and number > above and at_least <= number <= at_most):
        bounds = {"above": above, "at least": at_least, "at most": at_most}
        wanted = [
            "finite",
            *(f"{k} {bound:g}" for k, bound in bounds.items() if math.isfinite(bound)),
        ]
        raise ValueError(f"`{name}` must be {' and '.join(wanted)}, not {value}.")
    return number


def check_flag(name: str, value: Any) -> bool:
    """`value`, if it is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"`{name}` must be True or False, not {value!r}.")
    return bool(value)


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> str:
    """`value`, if it is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"`{name}` must be {' or '.join(map(repr, choices))}, not {value!r}.")
    return value


def key_words(key: Any) -> np.ndarray:
    """The two 32-bit words of a Threefry key, from an int or any JAX key. Compiles nothing."""
    if isinstance(key, jax.Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.key_data(key)
    if getattr(key, "dtype", None) == np.uint32 and key.shape in ((2,), (4,)):
        return np.asarray(key)[:2]
    key = _unwrapped(key)
    if isinstance(key, bool) or not isinstance(key, numbers.Integral):
        raise TypeError(f"`key` must be an int or one JAX key, not {key!r}.")
    return np.array(divmod(int(key) % 2**64, 2**32), dtype=np.uint32)


def as_key(words: Any) -> jax.Array:
    """The JAX key with these `key_words`."""
    return jax.random.wrap_key_data(words, impl="threefry2x32")
