"""Fingerprints are digests of a simulator's code, by which a resumed study detects an edit.

Comments, docstrings and the layout of Python make no difference. A library's code is known by name
only, but the values in its objects count.
"""

import ast
import hashlib
import inspect
import os
import random
import site
import sysconfig
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from importlib.util import find_spec
from numbers import Number
from pathlib import Path
from types import BuiltinMethodType, FunctionType, MethodType, ModuleType

import numpy as np

from jkrig.storage.bytecode import imported_by, instructions, read_by

Fingerprints = dict[str, str]  # The keys are what messages call each part.

_LIBRARIES = sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()
_DEEPEST = 6  # Below this depth of containers and attributes, only a value's type counts.
# Up to so many entries of a variable get a digest each, so a volatile one hides no other's edit.
_ENTRIES = 256
_GENERATORS = random.Random, np.random.Generator, np.random.RandomState, np.random.BitGenerator
_LATELY = 30 * 86400  # A number within so many seconds of now counts as a reading of the clock.


def digest(*parts: object) -> str:
    own = hashlib.sha256()
    for part in parts:
        own.update(part if isinstance(part, bytes) else ascii(part).encode())
    return own.hexdigest()[:32]


def of_file(path: Path, seen: frozenset[Path] = frozenset()) -> str:
    """Give a file's digest. A Python script's covers the modules it imports from its folder."""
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
    """Give digests of a callable, of the user's functions that it calls, and of what they read."""
    walk = _Walk(function)
    walk.visit(name, function, 0)
    return walk.found


def _lasting(value: object) -> object:
    """Give a plain value, less what is new in every process: the time, or a scratch folder."""
    if isinstance(value, float) and value % 1 and abs(value - time.time()) < _LATELY:
        return "the time"
    if isinstance(value, str | os.PathLike):
        value = os.fspath(value)
        with suppress(ValueError, OSError):
            folder, *rest = Path(value).relative_to(root := tempfile.gettempdir()).parts
            # `mkdtemp` gives a folder this mode.
            if os.stat(Path(root, folder)).st_mode & 0o777 == 0o700:
                return "a scratch folder", rest
    return value


class _Walk:
    def __init__(self, root: object) -> None:
        self.found: Fingerprints = {}
        self.seen: dict[int, object] = {}  # The objects are kept, so that no id is used again.
        # A simulator that is installed as a package is the user's all the same.
        self.package = str(getattr(root, "__module__", "")).partition(".")[0]

    def add(self, name: str, *parts: object) -> None:
        self.found[name] = digest(self.found.get(name), *parts)

    def is_new(self, value: object) -> bool:
        new, self.seen[id(value)] = id(value) not in self.seen, value
        return new

    def is_users(self, value: object) -> bool:
        module = value if isinstance(value, ModuleType) else inspect.getmodule(value)
        package = getattr(module, "__name__", "__main__").partition(".")[0]
        path = getattr(module, "__file__", None)
        if package == "__main__" or path is None:
            return package == "__main__"
        installed = path.startswith(_LIBRARIES)
        own = package == self.package and package not in ("functools", "jax", "numpy")
        return own or not (installed or package == "jkrig")

    def visit(self, name: str, value: object, depth: int) -> None:
        """Add the value to the digest of this name, or its entries to digests of their own."""
        if isinstance(value, Number | str | bytes | os.PathLike | range | None):
            self.add(name, _lasting(value))
        elif isinstance(value, ModuleType):
            path = getattr(value, "__file__", None) if self.is_users(value) else None
            self.add(name, value.__name__, path and os.path.isfile(path) and of_file(Path(path)))
        elif isinstance(value, FunctionType | type):
            self.visit_definition(name, value)
        elif depth > _DEEPEST or isinstance(value, _GENERATORS):
            self.add(name, type(value).__name__)
        elif (array := _as_array(value)) is not None and _is_bulk(array):
            self.add(name, array.shape, array.dtype.str, array.tobytes())
        else:
            entries = self.entries(value)
            self.add(name, type(value).__name__, list(entries))
            apart = depth < 2 and len(entries) <= _ENTRIES and name.endswith("`")
            for key, entry in entries.items():
                self.visit(f"{name[:-1]}{key}`" if apart else name, entry, depth + 1)

    def entries(self, value: object) -> dict[str, object]:
        """Give what a value holds, keyed by what Python would write after its name."""
        if (array := _as_array(value)) is not None:
            value = array.ravel().tolist()
        if isinstance(value, Mapping):
            items = list(value.items())
            if all(isinstance(key, str | int) for key, _ in items):
                return {f"[{key!r}]": entry for key, entry in items}
            return {"": items}
        if isinstance(value, list | tuple):
            return {f"[{place}]": entry for place, entry in enumerate(value)}
        if isinstance(value, set | frozenset):  # Its order differs between processes.
            return {"": sorted(ascii(own) for own in value if isinstance(own, str | Number))}
        if isinstance(value, partial):
            return {".func": value.func, ".args": value.args, ".keywords": value.keywords}
        if isinstance(value, MethodType | BuiltinMethodType):
            return {"": (getattr(value, "__func__", value.__name__), value.__self__)}
        # JAX's transformations, caches, properties and np.vectorize hold a function.
        for held in ("__wrapped__", "__func__", "fget", "pyfunc"):
            if inspect.getattr_static(value, held, None) and callable(getattr(value, held)):
                return {"": getattr(value, held)}
        return {"": type(value)} | _state(value) if self.is_new(value) else {}

    def visit_definition(self, name: str, value: FunctionType | type) -> None:
        if not self.is_users(value):
            self.add(name, value.__name__)
            if wrapped := getattr(value, "__wrapped__", None):
                self.visit(name, wrapped, 1)
        elif self.is_new(value):
            if isinstance(value, FunctionType):
                self.add(name, *instructions(value.__code__))
                self.visit_imports(value)
                parts = read_by(value, self.is_users)
            else:
                parts = {
                    f"{kind.__name__}.{key}": own
                    for kind in filter(self.is_users, value.__mro__)
                    for key, own in vars(kind).items()
                    if key[:2] != "__" or key in ("__call__", "__init__")
                }
            for key, own in parts.items():
                self.visit(f"`{key}`", own, 0)

    def visit_imports(self, function: FunctionType) -> None:
        """Add the user's modules that the function imports as it runs, even if not yet loaded."""
        for module in imported_by(function):
            with suppress(ImportError, ValueError):
                path = getattr(find_spec(module), "origin", None) or ""
                if os.path.isfile(path) and not path.startswith(_LIBRARIES) and module != "jkrig":
                    self.add(f"the module {module}", of_file(Path(path)))


def _as_array(value: object) -> np.ndarray | None:
    # A tensor that has a gradient, for one, refuses to convert.
    with suppress(TypeError, ValueError, RuntimeError):
        return np.asarray(value) if hasattr(type(value), "__array__") else None
    return None


def _is_bulk(array: np.ndarray) -> bool:
    return array.size > _ENTRIES and array.dtype != object


def _state(value: object) -> dict[str, object]:
    """Give what pickle would keep of an object: its attributes, and the arguments that make it."""
    try:
        arguments, state = [*value.__reduce_ex__(4), None][1:3]
    except Exception:  # Any error may come, and a lock or an open file has no such state.
        arguments, state = (), getattr(value, "__dict__", None)
    # An object with slots gives those as a second dict.
    parts = state if isinstance(state, tuple) else (state,)
    named = {f".{k}": own for part in parts if isinstance(part, dict) for k, own in part.items()}
    return named | {".*": (arguments, [part for part in parts if not isinstance(part, dict)])}
