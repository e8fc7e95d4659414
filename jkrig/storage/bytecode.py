"""This module tells from bytecode what a function does and reads, as notebooks keep no source."""

import dis
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from types import CodeType, FunctionType, ModuleType

import numpy as np

_LOADS = "LOAD_GLOBAL", "LOAD_NAME", "LOAD_DEREF"


def _bodies(code: CodeType) -> Iterator[list[dis.Instruction]]:
    """Yield the instructions of the code, and those of each function within it."""
    yield [own for own in dis.get_instructions(code) if own.opname not in ("NOP", "EXTENDED_ARG")]
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _bodies(constant)


def instructions(code: CodeType) -> Iterator[object]:
    """Yield what the code does, free of line numbers and of the places of its constants."""
    for body in _bodies(code):
        offsets = [own.offset for own in body]
        for own in body:
            argument = own.argval
            if own.opcode in dis.hasjrel:
                argument = int(np.searchsorted(offsets, argument))
            elif isinstance(argument, frozenset):
                argument = sorted(map(ascii, argument))
            yield own.opname, None if isinstance(argument, CodeType) else argument


def imported_by(function: FunctionType) -> list[str]:
    """List the top-level modules that the function imports as it runs."""
    every = (own for body in _bodies(function.__code__) for own in body)
    return [own.argval.partition(".")[0] for own in every if own.opname == "IMPORT_NAME"]


def read_by(function: FunctionType, is_users: Callable[[ModuleType], bool]) -> dict[str, object]:
    """Give a function's defaults and the variables it reads; of `a.b`, only that attribute."""
    code, variables = function.__code__, dict(function.__globals__)
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # The variable has no value yet.
            variables[name] = cell.cell_contents
    parameters = code.co_varnames[: code.co_argcount][::-1]
    read = dict(zip(parameters, (function.__defaults__ or ())[::-1], strict=False))
    read |= function.__kwdefaults__ or {}
    for body in _bodies(code):
        for place, own in enumerate(body):
            is_local = own.opname == "LOAD_DEREF" and own.argval not in code.co_freevars
            if own.opname in _LOADS and own.argval in variables and not is_local:
                name, value = own.argval, variables[own.argval]
                if not isinstance(value, ModuleType) or is_users(value):
                    name, value = _selected(name, value, body[place + 1 :])
                read[name] = value
    return read


def _selected(name: str, value: object, rest: Sequence[dis.Instruction]) -> tuple[str, object]:
    """Give the attribute or dict entry that the next instructions take of a value, if any."""
    match [own.opname for own in rest[:2]]:
        case ["LOAD_ATTR" | "LOAD_METHOD", *_] if not isinstance(value, type):
            if (key := rest[0].argval) in (attributes := getattr(value, "__dict__", {})):
                return _selected(f"{name}.{key}", attributes[key], rest[1:])
        case ["LOAD_CONST", "BINARY_SUBSCR"] if isinstance(value, dict):
            if (key := rest[0].argval) in value:
                return _selected(f"{name}[{key!r}]", value[key], rest[2:])
    return name, value
