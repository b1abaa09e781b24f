"""The present value of everything that a function can read, found without calling it.

The walk follows the names in the function's code to globals, closure cells and attributes, and on
through the functions among them. Where the code names a part, as in `config.rate`, only that part
counts; where it hands an object on, all of it does. Taking in too much costs a compilation, and
too little gives a wrong answer, so doubt is settled for more.
"""

import argparse
import array
import collections
import contextlib
import functools
import marshal
import sys
import types
import weakref
import zlib
from collections.abc import Callable, Hashable, Iterable, Mapping, MappingView
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd

from jenkf.problem import bytecode, origins
from jenkf.problem.origins import Origin

Snapshot = tuple[Hashable, ...]

_PLAIN = frozenset({type(None), bool, int, float, complex, str, bytes})
_SEQUENCES = (list, tuple, set, frozenset, collections.deque, collections.UserList, MappingView)
_MAPPINGS = (dict, types.MappingProxyType, collections.UserDict, collections.ChainMap)
_RECORDS = (
    types.SimpleNamespace, argparse.Namespace, eqx.Module, functools.cached_property,
    functools.partialmethod,
)  # fmt: skip
_ABSENT = object()


def snapshot(fn: Callable[..., Any]) -> Snapshot:
    """A value that differs once anything that `fn` reads has changed, in place too."""
    walk = _Walk()
    walk.pending.append(_as_called(fn))
    while walk.pending:
        walk.visit(walk.pending.pop())
    return tuple(walk.found)


class _Identity:
    """Stands for an object that cannot be looked into, and keeps it alive only if it must."""

    def __init__(self, thing: Any) -> None:
        self.address = id(thing)
        try:
            self.get: Callable[[], Any] = weakref.ref(thing)
        except TypeError:
            self.get = lambda: thing

    def __hash__(self) -> int:
        return self.address

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.get() is other.get() is not None


class _Walk:
    """A visit adds what an object holds to `found`, and what it points to to `pending`."""

    def __init__(self) -> None:
        self.found: list[Hashable] = []
        self.pending: list[Any] = []
        # Holding the objects keeps their addresses from being used again meanwhile.
        self._seen: dict[Any, tuple[int, Any]] = {}

    def visit(self, thing: Any) -> None:
        kind = type(thing)
        if kind in _PLAIN:
            self.found.append(marshal.dumps(thing, 2))
            return
        key = (id(thing.__func__), id(thing.__self__)) if kind is types.MethodType else id(thing)
        if key in self._seen:
            self.found.append(self._seen[key][0])
            return
        self._seen[key] = (len(self._seen), thing)
        parts = list(self._parts(thing))
        self.found.append((kind.__qualname__, len(parts)))
        if len(parts) > 8 and _PLAIN.issuperset(map(type, parts)):
            self.found.append(zlib.crc32(marshal.dumps(parts, 2)))
        else:
            self.pending.extend(parts)

    def _parts(self, thing: Any) -> Iterable[Any]:
        kind = type(thing)
        if kind is types.FunctionType:
            return self._of_function(thing, _ABSENT)
        if kind is types.MethodType:
            if type(thing.__func__) is types.FunctionType:
                return self._of_function(thing.__func__, thing.__self__)
            return thing.__func__, thing.__self__
        if issubclass(kind, types.ModuleType | type):
            return self._of_namespace(thing)
        if issubclass(kind, np.ndarray | np.generic | bytearray | array.array | memoryview):
            return *self._of_array(np.asarray(thing)), *_attributes(thing)
        if isinstance(thing, jax.Array) and _is_readable(thing):
            is_key = jax.dtypes.issubdtype(thing.dtype, jax.dtypes.prng_key)
            with jax.ensure_compile_time_eval():
                return self._of_array(np.asarray(jax.random.key_data(thing) if is_key else thing))
        if issubclass(kind, pd.DataFrame):
            return thing.columns, *(column for _, column in thing.items())
        if issubclass(kind, pd.Series):
            return thing.index, thing.to_numpy()
        if issubclass(kind, pd.Index):
            return (thing.to_numpy(),)
        if issubclass(kind, functools.partial):
            return _as_called(thing.func), thing.args, thing.keywords
        if kind is property:
            return (thing.fget,)
        if kind in (staticmethod, classmethod):
            return (thing.__func__,)
        if kind in (types.BuiltinMethodType, types.MethodWrapperType):
            return thing.__qualname__, thing.__self__
        return self._of_instance(thing)

    def _of_function(self, fn: types.FunctionType, owner: Any) -> Iterable[Any]:
        code = fn.__code__
        self.found.append(code)
        local = {}
        for name, cell in zip(code.co_freevars, fn.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # The cell is still empty.
                local[name] = cell.cell_contents
        yield from (fn.__defaults__, fn.__kwdefaults__, *_attributes(fn))
        if origins.of_module(fn.__globals__.get("__name__")) <= Origin.LIBRARY:
            # Its globals are fixed, but it may wrap a function or hold data of the user's.
            yield from (*local.values(), owner)
            return
        if owner is not _ABSENT and code.co_argcount:
            local[code.co_varnames[0]] = owner
        else:
            yield owner
        scopes: Any = {"global": fn.__globals__, "local": local, "module": sys.modules}
        for path in bytecode.paths(code):
            start = scopes[path.scope].get(path.name, _ABSENT)
            yield None if start is _ABSENT else _follow(start, path.steps)

    def _of_namespace(self, space: Any) -> Iterable[Any]:
        is_class = isinstance(space, type)
        origin = origins.of_class(space) if is_class else origins.of_module(space.__name__)
        if origin < Origin.USER:
            self.found.append(_Identity(space))
        if origin <= Origin.LIBRARY:
            return
        for name, value in list(vars(space).items()):
            is_setting = type(value) in _PLAIN or type(value) is np.ndarray
            # Of an installed package, all the code would be too much to follow.
            if (is_setting or origin is Origin.USER) and (
                not name.startswith("__") or type(value) is types.FunctionType
            ):
                yield from (name, value)
        yield from space.__bases__ if is_class else ()

    def _of_array(self, values: np.ndarray) -> Iterable[Any]:
        self.found.append((values.shape, values.dtype))
        if values.dtype.hasobject:
            return values.ravel().tolist()
        self.found.append(zlib.crc32(values.ravel().view(np.uint8)))  # type: ignore[arg-type]
        return ()

    def _of_instance(self, thing: Any) -> Iterable[Any]:
        kind, origin = type(thing), origins.of_class(type(thing))
        if issubclass(kind, _MAPPINGS):
            yield from (list(thing.keys()), list(thing.values()))
        elif issubclass(kind, _SEQUENCES):
            yield from thing
        elif _is_closed(thing, origin):
            by_value = origin is Origin.PYTHON and kind.__hash__ not in (None, object.__hash__)
            self.found.append(repr(thing) if by_value else _Identity(thing))
            return
        elif kind.__new__ is not object.__new__ and not issubclass(kind, _RECORDS):
            self.found.append(_Identity(thing))  # It may hold more than its attributes.
        yield from _attributes(thing)
        if origin > Origin.LIBRARY:
            yield kind


def _is_closed(thing: Any, origin: Origin) -> bool:
    """Loggers, files, executors, figures and results are busy, and lead everywhere."""
    if issubclass(type(thing), _RECORDS) or "__wrapped__" in _dictionary(thing):
        return False
    package = type(thing).__module__.partition(".")[0]
    return (
        origin is Origin.PYTHON
        or package in ("jenkf", "matplotlib")
        or isinstance(thing, jax.Array)
    )


def _is_readable(values: Any) -> bool:
    return not isinstance(values, jax.core.Tracer) and not values.is_deleted()


def _dictionary(thing: Any) -> Mapping[str, Any]:
    return vars(thing) if type(thing).__dictoffset__ else {}


def _attributes(thing: Any) -> Iterable[Any]:
    """The names and values in an object's dictionary and slots."""
    for name, value in list(_dictionary(thing).items()):
        if name not in ("__doc__", "__annotations__", "__signature__"):
            yield from (name, value)
    for base in type(thing).__mro__:
        if vars(base).get("__slots__"):
            for name, slot in vars(base).items():
                if type(slot) is types.MemberDescriptorType:
                    yield getattr(thing, name, None)


def _as_called(fn: Any) -> Any:
    """An object that is only called is read only as far as its `__call__` reads it."""
    call = _in_class(type(fn), "__call__")
    return types.MethodType(call, fn) if type(call) is types.FunctionType else fn


def _follow(thing: Any, steps: tuple[bytecode.Step, ...]) -> Any:
    """The end of a path, or the last object on it that can be reached without running any code."""
    for is_attribute, key in steps:
        part = _attribute(thing, key) if is_attribute else _item(thing, key)
        if part is _ABSENT:
            break
        thing = part
        if type(part) is types.MethodType:
            break
    return thing


def _item(thing: Any, key: Any) -> Any:
    if type(thing) in (dict, list, tuple, pd.DataFrame):
        with contextlib.suppress(LookupError, TypeError):
            return thing[key]
    return _ABSENT


def _attribute(thing: Any, name: str) -> Any:
    """A property comes as a bound method, so that what it reads is followed too."""
    if isinstance(thing, types.ModuleType):
        fixed = origins.of_module(vars(thing).get("__name__")) <= Origin.LIBRARY
        return _ABSENT if fixed else vars(thing).get(name, _ABSENT)
    is_class = isinstance(thing, type)
    kind = thing if is_class else type(thing)
    shared = _in_class(kind, name)
    if type(shared) in (staticmethod, classmethod):
        return shared.__get__(None, kind)
    if is_class:
        return shared
    if type(shared) is property:
        return types.MethodType(shared.fget, thing) if shared.fget else _ABSENT
    if type(shared) is types.MemberDescriptorType:
        return getattr(thing, name, _ABSENT)
    if name in (own := _dictionary(thing)) and not hasattr(type(shared), "__set__"):
        return own[name]
    if type(shared) is types.FunctionType:
        return types.MethodType(shared, thing)
    return _ABSENT if hasattr(type(shared), "__get__") else shared


def _in_class(kind: type, name: str) -> Any:
    return next((vars(base)[name] for base in kind.__mro__ if name in vars(base)), _ABSENT)
