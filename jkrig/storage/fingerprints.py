"""Digests of a simulator's code, by which a resumed study knows whether it has been edited.

Comments, docstrings and the layout of Python make no difference. Libraries are known by name only.
"""

import ast
import dis
import hashlib
import inspect
import os
import site
import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from numbers import Number
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType

import numpy as np

Fingerprints = dict[str, str]  # By what a message calls each part

_LIBRARIES = sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()
_DEEPEST = 6  # Levels of containers and attributes, beyond which only a value's type counts


def digest(*parts: object) -> str:
    own = hashlib.sha256()
    for part in parts:
        own.update(part if isinstance(part, bytes) else ascii(part).encode())
    return own.hexdigest()[:32]


def of_file(path: Path, seen: frozenset[Path] = frozenset()) -> str:
    """A Python script's includes the modules that it imports from its own folder."""
    if path.suffix == ".py":
        with suppress(SyntaxError, ValueError):
            tree, seen = ast.parse(path.read_bytes()), seen | {path}
            beside = (path.parent.joinpath(*name.split(".")) for name in _imports(tree))
            modules = {own for stem in beside for own in (Path(f"{stem}.py"), stem / "__init__.py")}
            imported = [of_file(own, seen) for own in sorted(modules - seen) if own.is_file()]
            return digest(_without_docstrings(tree), imported)
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:32]


def _imports(tree: ast.AST) -> Iterator[str]:
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module or ''}.{alias.name}" for alias in node.names)
            yield node.module or ""


def _without_docstrings(tree: ast.AST) -> str:
    for node in ast.walk(tree):
        documented = ast.Module | ast.ClassDef | ast.FunctionDef
        if isinstance(node, documented) and ast.get_docstring(node) is not None:
            del node.body[0]
    return ast.unparse(tree)


def of_function(function: object, name: str) -> Fingerprints:
    """Of a function or another callable, the user's functions that it calls, and what they read."""
    return _Walk(function, name).found


class _Walk:
    def __init__(self, root: object, name: str) -> None:
        self.found: Fingerprints = {}
        self.seen: set[int] = set()
        # A simulator that is installed as a package is the user's all the same.
        self.package = str(getattr(root, "__module__", "")).partition(".")[0]
        self.named(name, root)

    def named(self, name: str, value: object) -> None:
        """A part that has a digest of its own, so that a message can name it."""
        own = digest(*self.parts(value, 0))
        self.found[name] = digest(self.found[name], own) if name in self.found else own

    def is_users(self, value: object) -> bool:
        module = value if isinstance(value, ModuleType) else inspect.getmodule(value)
        package = getattr(module, "__name__", "__main__").partition(".")[0]
        path = getattr(module, "__file__", None)
        if package == "__main__" or path is None:
            return package == "__main__"
        installed = path.startswith(_LIBRARIES)
        own = package == self.package and package not in ("functools", "jax", "numpy")
        return own or not (installed or package == "jkrig")

    def parts(self, value: object, depth: int) -> Iterator[object]:
        if isinstance(value, Number | str | bytes | os.PathLike | range | None):
            yield value
        elif isinstance(value, ModuleType):
            yield value.__name__
        elif depth > _DEEPEST:
            yield type(value).__name__
        elif isinstance(value, FunctionType | type):
            yield from self.of_definition(value)
        elif hasattr(type(value), "__array__"):
            array = np.asarray(value)
            yield array.shape, array.dtype.str
            yield from (
                self.parts(array.tolist(), depth) if array.dtype == object else [array.tobytes()]
            )
        else:
            yield type(value).__name__
            for part in self.contents(value):
                yield from self.parts(part, depth + 1)

    def contents(self, value: object) -> list:
        if isinstance(value, Mapping):
            return [part for item in list(value.items()) for part in item]
        if isinstance(value, list | tuple):
            return list(value)
        if isinstance(value, set | frozenset):  # Its order differs between processes.
            return sorted(digest(*self.parts(part, _DEEPEST)) for part in value)
        if isinstance(value, partial):
            return [value.func, *self.each_named(dict(enumerate(value.args, 1)) | value.keywords)]
        if isinstance(value, MethodType):
            return [value.__func__, value.__self__]
        if self.is_users(type(value)) and id(value) not in self.seen:
            self.seen.add(id(value))
            return [type(value), *self.each_named(getattr(value, "__dict__", {}))]
        # JAX's transformations, caches, properties and np.vectorize hold a function.
        names = "__wrapped__", "__func__", "fget", "pyfunc"
        return [getattr(value, name) for name in names if callable(getattr(value, name, None))]

    def each_named(self, values: Mapping) -> list[str]:
        for name, value in list(values.items()):
            self.named(f"`{name}`" if isinstance(name, str) else f"argument {name}", value)
        return list(map(str, values))

    def of_definition(self, value: FunctionType | type) -> Iterator[object]:
        if not self.is_users(value):
            yield value.__name__
            yield from self.parts(getattr(value, "__wrapped__", None), 1)
        elif id(value) not in self.seen:
            self.seen.add(id(value))
            if isinstance(value, FunctionType):
                yield from _instructions(value.__code__)
                self.each_named(self.read_by(value))
                return
            for kind in filter(self.is_users, value.__mro__):
                special = "__call__", "__init__"
                self.each_named(
                    {n: v for n, v in vars(kind).items() if n[:2] != "__" or n in special}
                )

    def read_by(self, function: FunctionType) -> dict[str, object]:
        """Its defaults, and the variables and modules' attributes that it names."""
        code = function.__code__
        operations = [own for part in _codes(code) for own in dis.get_instructions(part)]
        names = [own.argval for own in operations if own.opname in ("LOAD_GLOBAL", "LOAD_NAME")]
        read = {name: function.__globals__[name] for name in names if name in function.__globals__}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # The variable has no value yet.
                read[name] = cell.cell_contents
        parameters = code.co_varnames[: code.co_argcount][::-1]
        read |= zip(parameters, (function.__defaults__ or ())[::-1], strict=False)
        read |= function.__kwdefaults__ or {}
        attributes = [name for part in _codes(code) for name in part.co_names]
        modules = [(n, own) for n, own in read.items() if isinstance(own, ModuleType)]
        for name, module in modules:
            for attribute in attributes if self.is_users(module) else ():
                if attribute in vars(module) and f"{name}.{attribute}" not in read:
                    read[f"{name}.{attribute}"] = own = vars(module)[attribute]
                    if isinstance(own, ModuleType) and own.__name__.startswith(
                        f"{module.__name__}."
                    ):
                        modules.append((f"{name}.{attribute}", own))
        return read


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)


def _instructions(code: CodeType) -> Iterator[object]:
    """What the code does, free of line numbers and of the places of its constants."""
    for part in _codes(code):
        operations = [own for own in dis.get_instructions(part) if own.opname != "NOP"]
        offsets = [own.offset for own in operations]
        for own in operations:
            argument = own.argval
            if own.opcode in dis.hasjrel:
                argument = int(np.searchsorted(offsets, argument))
            elif isinstance(argument, frozenset):
                argument = sorted(map(ascii, argument))
            yield own.opname, None if isinstance(argument, CodeType) else argument
