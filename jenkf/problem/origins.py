"""Whose code a module or class is, which decides how far a `snapshot` looks into it."""

import enum
import functools
import sys
import sysconfig

_LIBRARIES = frozenset({
    "diffrax", "equinox", "jax", "jaxlib", "jaxtyping", "jenkf", "lineax", "matplotlib", "numpy",
    "numpyro", "optax", "optimistix", "pandas", "scipy",
})  # fmt: skip
_IS_MADE_AT_RUN_TIME = 1 << 9  # CPython's flag for a heap type.


class Origin(enum.IntEnum):
    """From the least likely to change in a session to the most.

    Attributes:
        PYTHON: The standard library.
        LIBRARY: jenkf and what it builds on.
        INSTALLED: Any other installed package, which may hold the user's model.
        USER: Scripts, notebooks and source trees.
    """

    PYTHON = enum.auto()
    LIBRARY = enum.auto()
    INSTALLED = enum.auto()
    USER = enum.auto()


@functools.cache
def of_module(name: str | None) -> Origin:
    """The origin of the module of this name."""
    package = (name or "").partition(".")[0]
    file = getattr(sys.modules.get(package), "__file__", None) or ""
    if package in _LIBRARIES:
        return Origin.LIBRARY
    if package != "__main__" and ("site-packages" in file or "dist-packages" in file):
        return Origin.INSTALLED
    # A user's own `wave.py` or `queue.py` may hide Python's.
    hidden = file.endswith(".py") and not file.startswith(sysconfig.get_path("stdlib"))
    return Origin.PYTHON if package in sys.stdlib_module_names and not hidden else Origin.USER


def of_class(kind: type) -> Origin:
    """The origin of a class. One from `exec` or `make_dataclass` claims to be Python's."""
    module = kind.__module__
    if module in ("abc", "builtins", "types") and kind.__flags__ & _IS_MADE_AT_RUN_TIME:
        return Origin.PYTHON if hasattr(sys.modules[module], kind.__name__) else Origin.USER
    return of_module(module)
