"""Running a function of particles block by block, and device by device."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh, PartitionSpec

AXIS = "particles"


def map_blocks(
    fn: Callable[[Any], Any], particles: Any, most: int | None, mesh: Mesh | None
) -> Any:
    """`fn(particles)`, for at most `most` at a time. All leaves have particles on axis 0."""
    if mesh is not None:
        spec = PartitionSpec(AXIS)
        on_device = lambda own: map_blocks(fn, own, most, None)  # noqa: E731
        sharded = jax.shard_map(
            on_device, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False
        )
        return sharded(particles)

    total = len(jax.tree.leaves(particles)[0])
    if most is None or total <= most:
        return fn(particles)
    fewest = -(-total // most)
    count = next((n for n in range(fewest, 2 * fewest) if total % n == 0), fewest)
    size = -(-total // count)

    def cut(leaf: jax.Array) -> jax.Array:
        padding = [(0, count * size - total)] + [(0, 0)] * (leaf.ndim - 1)
        padded = jnp.pad(leaf, padding, mode="edge") if padding[0][1] else leaf
        return padded.reshape(count, size, *leaf.shape[1:])

    results = lax.map(fn, jax.tree.map(cut, particles))
    return jax.tree.map(lambda leaf: leaf.reshape(count * size, *leaf.shape[2:])[:total], results)
