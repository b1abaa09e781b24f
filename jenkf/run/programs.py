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

from jenkf.numerics.xla import compiler_options
from jenkf.problem.revisions import Revision


@dataclasses.dataclass
class _Program:
    """It `has_side_effects` until a call, with its tracing and callbacks, changes no revision."""

    run: Callable[..., Any]
    has_side_effects: bool = True


class Compiled:
    """A function of positional arguments, and the programs that it was last compiled to."""

    def __init__(self, fn: Callable[..., Any], static: tuple[int, ...], most: int) -> None:
        functools.update_wrapper(self, fn)
        self._fn, self._static = fn, static
        self._program = functools.lru_cache(maxsize=most)(self._new_program)

    def __call__(self, *arguments: Any) -> Any:
        return self._run(Revision(arguments), arguments)

    def pinned(self) -> Callable[..., Any]:
        """For many short calls with the same user functions, which are looked at only once."""
        first: list[Revision] = []

        def call(*arguments: Any) -> Any:
            first[:] = first or [Revision(arguments)]
            return self._run(first[0], arguments)

        return call

    def _run(self, revision: Revision, arguments: tuple[Any, ...]) -> Any:
        dynamic = [None if i in self._static else x for i, x in enumerate(arguments)]
        leaves, structure = jax.tree.flatten(dynamic)
        constants = tuple(arguments[i] for i in self._static)
        shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)
        x64 = jax.config.read("jax_enable_x64")
        chosen = self._program(structure, constants, shapes, x64, revision.numbers)
        outputs = chosen.run(*leaves)
        if chosen.has_side_effects and revision.numbers:
            jax.block_until_ready(outputs)
            jax.effects_barrier()
            chosen.has_side_effects = revision.absorb_side_effects()
        return outputs

    def _new_program(self, structure: Any, constants: tuple[Any, ...], *signature: Any) -> _Program:
        def of_leaves(*leaves: Any) -> Any:
            arguments = jax.tree.unflatten(structure, leaves)
            for position, constant in zip(self._static, constants, strict=True):
                arguments[position] = constant
            with Revision(arguments).tracing():
                return self._fn(*arguments)

        # JAX's caches hold a function weakly, so they let go of it when this one does.
        of_leaves.__name__ = self._fn.__name__
        return _Program(jax.jit(of_leaves, compiler_options=compiler_options()))


def bounded_jit(*static: int, most: int = 12) -> Callable[[Callable[..., Any]], Compiled]:
    """Compile a function of positional arguments, keeping the `most` programs used last.

    Args:
        static: The positions of the arguments that are constants of a program.
        most: How many programs to keep.
    """
    return lambda fn: Compiled(fn, static, most)
