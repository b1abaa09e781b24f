"""Cross-fitting: each half of the ensemble is moved by a fit to the other half.

A map or proposal fitted to the very particles that it moves flatters them, which biases the
evidence upwards. Resampling keeps siblings side by side, so the halves are contiguous.
"""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Shaped

Tree = TypeVar("Tree")


def split(
    values: Shaped[Array, " particles *rest"], fill: float | None = None
) -> Shaped[Array, "2 half *rest"]:
    """Stack the halves. An odd ensemble is padded with `fill`, or else with its last particle."""
    if len(values) % 2:
        last = values[-1:] if fill is None else jnp.full_like(values[-1:], fill)
        values = jnp.concatenate([values, last])
    return values.reshape(2, len(values) // 2, *values.shape[1:])


def join(halves: Shaped[Array, "2 half *rest"], size: int) -> Shaped[Array, " particles *rest"]:
    """Undo `split`."""
    return halves.reshape(-1, *halves.shape[2:])[:size]


def fitting_stride(num_particles: int, dim: int) -> int:
    """The stride of a subsample that is ample for fitting a Gaussian to each half."""
    return max(1, num_particles // (2 * max(1000, 10 * dim**2)))


def swap(fits: Tree) -> Tree:
    """Hand each half the other's fit."""
    return jax.tree.map(lambda leaf: leaf[::-1], fits)
