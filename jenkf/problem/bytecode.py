"""Which outside names a function's code reads, and how far into each it reaches."""

import dis
import functools
from collections.abc import Iterator
from types import CodeType
from typing import Any, Literal, NamedTuple


class Step(NamedTuple):
    """`.key` or `[key]`."""

    is_attribute: bool
    key: Any


class Path(NamedTuple):
    """An expression such as `config.doses["oral"]`. All that lies beyond its end may be read."""

    scope: Literal["global", "local", "module"]
    name: str
    steps: tuple[Step, ...] = ()


@functools.lru_cache(maxsize=4096)
def paths(code: CodeType) -> tuple[Path, ...]:
    """The paths from globals, imports, closure cells and the first argument, inner code's too."""
    outside = {*code.co_freevars, *code.co_varnames[: min(code.co_argcount, 1)]}
    found = (path for path in _paths(code) if path.scope != "local" or path.name in outside)
    return tuple(dict.fromkeys(found))


def _paths(code: CodeType) -> Iterator[Path]:
    instructions = [i for i in dis.get_instructions(code) if i.opname != "EXTENDED_ARG"]
    cells = {*code.co_cellvars, *code.co_freevars}
    for index, instruction in enumerate(instructions):
        operation, name = instruction.opname, instruction.argval
        if operation == "IMPORT_NAME":
            yield Path("module", name)
        elif operation in ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS"):
            yield Path("global", name, _steps(instructions, index + 1))
        elif "LOAD" in operation and "DEREF" in operation:
            yield Path("local", name, _steps(instructions, index + 1))
        elif "LOAD_FAST" in operation:
            # One instruction may load two names. A cell is only loaded so for inner code.
            *others, last = name if isinstance(name, tuple) else (name,)
            yield from (Path("local", other) for other in others if other not in cells)
            if last not in cells:
                yield Path("local", last, _steps(instructions, index + 1))
    if "super" in code.co_names and code.co_argcount:
        yield Path("local", code.co_varnames[0])
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _paths(constant)
        elif isinstance(constant, str) and "globals" in code.co_names:
            yield Path("global", constant)


def _steps(instructions: list[dis.Instruction], index: int) -> tuple[Step, ...]:
    first, *rest = instructions[index : index + 2]
    if first.opname in ("LOAD_ATTR", "LOAD_METHOD"):
        return (Step(True, first.argval), *_steps(instructions, index + 1))
    is_subscript = bool(rest) and (rest[0].opname == "BINARY_SUBSCR" or rest[0].argrepr == "[]")
    if first.opname in ("LOAD_CONST", "LOAD_SMALL_INT") and is_subscript:
        return (Step(False, first.argval), *_steps(instructions, index + 2))
    return ()
