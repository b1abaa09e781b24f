"""`jax.jit` with a bound on how many compiled programs stay in memory.

JAX keeps thousands, and each of ours holds hundreds of memory-mapped kernels. A process that
fitted some dozens of different problems would pass Linux's limit on mappings, and be killed.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jenkf.numerics.fusion import IS_AVAILABLE

# The first splits each short sum into three kernels; long sums go to a library anyway. The rest
# analyse our deeply nested loops over and over, and find nothing that matters.
_SKIPPED_PASSES = (
    "tree_reduction_rewriter",
    "simplify-while-loops",
    "while-loop-trip-count-annotator",
    "while-loop-constant-sinking",
    "simplify-conditional",
    "reshape-mover",
)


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
            return jax.jit(traced, compiler_options=_compiler_options())

        @functools.wraps(fn)
        def call(*arguments: Any) -> Any:
            dynamic = [None if i in static else x for i, x in enumerate(arguments)]
            leaves, structure = jax.tree.flatten(dynamic)
            constants, shapes = tuple(arguments[i] for i in static), tuple(map(np.shape, leaves))
            return program(structure, constants, shapes, jax.config.read("jax_enable_x64"))(*leaves)

        return call

    return decorate


def _compiler_options() -> dict[str, Any]:
    """A fit is hundreds of small kernels, which a CPU compiles for longer than it runs them.

    These settings nearly halve that time, and do not measurably slow the benchmarks.
    """
    if jax.default_backend() != "cpu" or not IS_AVAILABLE:
        return {}
    options: dict[str, Any] = {"xla_backend_optimization_level": 1}
    if jax.local_device_count() == 1:
        options["xla_disable_hlo_passes"] = ",".join(_SKIPPED_PASSES)
    else:
        # Each device has a core. Were it to hand work to other threads too, all of XLA's threads
        # could end up waiting for one another.
        options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
        options["xla_cpu_multi_thread_eigen"] = False
        options["xla_cpu_experimental_ynn_fusion_type"] = ""
    if jax.__version_info__[:2] == (0, 10):
        options["xla_cpu_use_fusion_emitters"] = False
    return options
