"""What jenkf asks of XLA beyond its documented interface, and the one switch for all of it."""

import os
from typing import Any

import jax

# These attributes and options are XLA's own, so they go to tested versions alone.
_IS_TESTED = (0, 10) <= jax.__version_info__[:2] <= (0, 12)
IS_TUNED = _IS_TESTED and os.environ.get("JENKF_PLAIN_XLA") != "1"

ONE_KERNEL = {"xla_cpu_small_call": "true", "inlineable": "false"}
"""The attributes that make the CPU backend emit a call as a single function."""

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


def compiler_options() -> dict[str, Any]:
    """A fit is hundreds of small kernels, which a CPU compiles for longer than it runs them.

    These settings nearly halve that time, and do not measurably slow the benchmarks.
    """
    if jax.default_backend() != "cpu" or not IS_TUNED:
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
