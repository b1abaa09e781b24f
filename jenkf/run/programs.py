"""`jax.jit` with a bound on how many compiled programs stay in memory.

JAX keeps thousands, and each of ours holds hundreds of memory-mapped kernels. A process that
fitted some dozens of different problems would pass Linux's limit on mappings, and be killed.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jenkf.numerics.xla import compiler_options


def bounded_jit(*static: int, most: int = 12) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile a function of positional arguments, keeping the `most` programs used last.

    Args:
        static: The positions of the arguments that are constants of a program.
        most: How many programs to keep.
    """

    def decorate(fn: Callable[..., Any]) -> Callable[..., Any]:
        @functools.lru_cache(maxsize=most)
        def program(structure: Any, constants: tuple[Any, ...], *signature: Any) -> Any:
            # JAX's caches hold a function weakly, so they let go of it when this one does.
            def traced(*leaves: Any) -> Any:
                arguments = jax.tree.unflatten(structure, leaves)
                for position, constant in zip(static, constants, strict=True):
                    arguments[position] = constant
                return fn(*arguments)

            traced.__name__ = fn.__name__
            return jax.jit(traced, compiler_options=compiler_options())

        @functools.wraps(fn)
        def call(*arguments: Any) -> Any:
            dynamic = [None if i in static else x for i, x in enumerate(arguments)]
            leaves, structure = jax.tree.flatten(dynamic)
            constants, shapes = tuple(arguments[i] for i in static), tuple(map(np.shape, leaves))
            return program(structure, constants, shapes, jax.config.read("jax_enable_x64"))(*leaves)

        return call

    return decorate
