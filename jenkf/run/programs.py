"""`jax.jit` that follows changes in the user's functions, and keeps few programs in memory.

A program is kept for one `Revision` of the functions among its arguments.

JAX keeps thousands, and each of ours holds hundreds of memory-mapped kernels. A process that
fitted some dozens of different problems would pass Linux's limit on mappings, and be killed.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jenkf.numerics.xla import compiler_options
from jenkf.problem.revisions import Revision


@dataclasses.dataclass
class _Program:
    """It `has_side_effects` until a call, with its tracing and callbacks, changes no revision."""

    run: Callable[..., Any]
    has_side_effects: bool = True


def bounded_jit(*static: int, most: int = 12) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile a function of positional arguments, keeping the `most` programs used last.

    Args:
        static: The positions of the arguments that are constants of a program.
        most: How many programs to keep.
    """

    def decorate(fn: Callable[..., Any]) -> Callable[..., Any]:
        @functools.lru_cache(maxsize=most)
        def program(structure: Any, constants: tuple[Any, ...], *signature: Any) -> _Program:
            def of_leaves(*leaves: Any) -> Any:
                arguments = jax.tree.unflatten(structure, leaves)
                for position, constant in zip(static, constants, strict=True):
                    arguments[position] = constant
                with Revision(arguments).tracing():
                    return fn(*arguments)

            # JAX's caches hold a function weakly, so they let go of it when this one does.
            of_leaves.__name__ = fn.__name__
            return _Program(jax.jit(of_leaves, compiler_options=compiler_options()))

        @functools.wraps(fn)
        def call(*arguments: Any) -> Any:
            dynamic = [None if i in static else x for i, x in enumerate(arguments)]
            leaves, structure = jax.tree.flatten(dynamic)
            constants, shapes = tuple(arguments[i] for i in static), tuple(map(np.shape, leaves))
            revision, x64 = Revision(arguments), jax.config.read("jax_enable_x64")
            chosen = program(structure, constants, shapes, x64, revision.numbers)
            outputs = chosen.run(*leaves)
            if chosen.has_side_effects and revision.numbers:
                jax.block_until_ready(outputs)
                jax.effects_barrier()
                chosen.has_side_effects = revision.absorb_side_effects()
            return outputs

        return call

    return decorate
