"""Points that are each uniform on the unit cube, and together cover it more evenly than chance.

Whatever is valid for independent uniforms, particle by particle, stays valid for these, and
averages over the particles come out more accurate.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, UInt32
from scipy.stats import qmc

_BITS = 32


def even_uniforms(
    key: PRNGKeyArray, sets: int, dim: int, size: int, shuffle: bool
) -> Float[Array, "sets dim size"]:
    """Sobol sequences under random digital shifts, strictly inside (0, 1).

    With `shuffle` they come in random order, so that they bear no relation to an earlier call's.
    """
    # Too few points cover some pairs of the later coordinates badly; those are left to chance.
    even = min(dim, int(1.5 * size**0.5))
    counts = np.cumsum([sets * even, size * shuffle, sets * (dim - even) * size])
    shifts, ranks, rest = jnp.split(jax.random.bits(key, (counts[-1],), jnp.uint32), counts[:2])

    index = jnp.arange(size, dtype=jnp.uint32)
    if shuffle:
        _, index = jax.lax.sort_key_val(ranks, index)
    words = shifts.reshape(sets, even, 1)
    for bit, direction in enumerate(_directions(even, (size - 1).bit_length())):
        words ^= direction[None, :, None] * ((index >> bit) & 1)[None, None, :]
    words = jnp.concatenate([words, rest.reshape(sets, dim - even, size)], axis=1)
    points = (words.astype(float) + 0.5) / 2.0**_BITS
    margin = jnp.finfo(points.dtype).eps
    return jnp.clip(points, margin, 1 - margin)


@functools.cache
def _directions(dim: int, count: int) -> list[UInt32[np.ndarray, " dim"]]:
    """In SciPy's Gray code order, point 2^k differs from the one before it by direction k."""
    engine, directions = qmc.Sobol(dim, bits=_BITS, seed=0), []
    for bit in range(count):
        engine.reset()
        if bit:
            engine.fast_forward(2**bit - 1)
        before, after = (engine.random(2) * 2.0**_BITS).astype(np.uint32)
        directions.append(before ^ after)
    return directions
