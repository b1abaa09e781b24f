"""Running a function of particles block by block, and device by device."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from jenkf.models.base import Blocks
from jenkf.numerics.fusion import as_one_kernel

AXIS = "particles"


def map_blocks(fn: Callable[[Any], Any], particles: Any, blocks: Blocks, mesh: Mesh | None) -> Any:
    """`fn(particles)`, a block at a time. All leaves have particles on axis 0."""
    if mesh is not None:
        spec = PartitionSpec(AXIS)
        on_device = partial(map_blocks, fn, blocks=blocks, mesh=None)
        sharded = jax.shard_map(
            on_device, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False
        )
        return sharded(particles)

    if blocks.in_one_kernel is not None:
        results = as_one_kernel(partial(_map, fn, blocks.in_one_kernel), particles)
        if results is not None:
            return results
    total = len(jax.tree.leaves(particles)[0])
    fewest = -(-total // (blocks.size or total))
    count = next((n for n in range(fewest, 2 * fewest) if total % n == 0), fewest)
    return _map(fn, -(-total // count), particles)


def _map(fn: Callable[[Any], Any], size: int, particles: Any) -> Any:
    """The last block is filled up with copies of the last particle."""
    total = len(jax.tree.leaves(particles)[0])
    if total <= size:
        return fn(particles)
    count = -(-total // size)

    def cut(leaf: jax.Array) -> jax.Array:
        padding = [(0, count * size - total)] + [(0, 0)] * (leaf.ndim - 1)
        padded = jnp.pad(leaf, padding, mode="edge") if padding[0][1] else leaf
        return padded.reshape(count, size, *leaf.shape[1:])

    results = lax.map(fn, jax.tree.map(cut, particles))
    return jax.tree.map(lambda leaf: leaf.reshape(count * size, *leaf.shape[2:])[:total], results)
