"""A snapshot is a strategy's state as JSON and arrays: a cache that only the same code reads.

Records are rebuilt from their fields, and only as classes that jkrig has loaded already. The
user's own functions and classes are stored as their places within the problem. So a file never
names code to import or to run.
"""

import hashlib
import json
import sys
from collections import deque
from collections.abc import Mapping
from enum import Enum
from functools import cache
from pathlib import Path

import jax
import numpy as np
from jaxtyping import PyTree

from jkrig.numerics.frozen import Frozen
from jkrig.numerics.precision import with_float64
from jkrig.numerics.types import Json
from jkrig.sampling.inputs import RandomInputs
from jkrig.sampling.joint.expansions import Expansion
from jkrig.storage.archive import read_arrays, write_arrays

FILE = "state.npz"
_PACKAGE = Path(__file__).parent.parent
_SEQUENCES = {"tuple": tuple, "list": list}
_BASES = tuple, list, dict, str  # A record that extends one of these is stored as its contents.
Given = dict[str, object]  # It holds the user's objects, by their place within the problem.


@cache
def _release() -> str:
    """Give a digest of jkrig's source, since any change to it may change what a state means."""
    sources = (path.read_bytes() for path in sorted(_PACKAGE.rglob("*.py")))
    return hashlib.sha256(b"".join(sources)).hexdigest()


def _is_ours(kind: type) -> bool:
    return kind.__module__.startswith("jkrig.")


def _given(root: object) -> Given:
    """Find the random inputs, and the functions and foreign classes reachable from `root`."""
    found: Given = {}
    queue, seen = deque([("", root)]), set()
    while queue:
        place, node = queue.popleft()
        if id(node) in seen:
            continue
        seen.add(id(node))
        parts: Mapping = {}
        if isinstance(node, RandomInputs):
            found["random inputs"], parts = (
                node,
                dict(enumerate((*node.makers, *(own.make for own in node.joints)))),
            )
        elif isinstance(node, Expansion):
            found[place], parts = node, {"make": getattr(node, "make", None)}
        elif isinstance(node, Frozen):
            found[place], parts = node, {"function": node.function}
        elif isinstance(node, tuple | list):
            parts = dict(enumerate(node))
        elif isinstance(node, Mapping):
            parts = node
        elif any(map(_is_ours, type(node).__mro__)):
            parts = getattr(node, "__dict__", {})
            found |= {} if _is_ours(type(node)) else {place: type(node)}
        elif callable(node):
            found[place] = node
        queue.extend((f"{place}/{key}", part) for key, part in parts.items())
    return found


def _code(given: Given) -> list[str]:
    """Give digests of jkrig's source and of the user's JAX functions, on which a state rests."""
    return [_release(), *(own.digest for own in given.values() if isinstance(own, Frozen))]


class _Writer:
    def __init__(self, given: Given) -> None:
        self.places = {id(value): place for place, value in given.items()}
        self.arrays: dict[str, np.ndarray] = {}

    def node(self, value: PyTree) -> Json:
        kind = type(value)
        if value is None or kind in (bool, int, float, str):
            return value
        if isinstance(value, RandomInputs) or id(value) in self.places:
            return ["given", self.places.get(id(value), "random inputs")]
        if isinstance(value, Frozen):
            return ["frozen", value.digest, self.node((value.function, *value.example))]
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            return self.array(value)
        if kind is bytes:
            return ["bytes", value.hex()]
        if kind in _SEQUENCES.values():
            return [kind.__name__, *map(self.node, value)]
        if kind is dict:
            return ["dict", *map(self.node, value.items())]
        if not _is_ours(kind) and id(kind) not in self.places:
            raise TypeError(f"{kind.__name__} cannot be stored")
        name = self.places.get(id(kind), f"{kind.__module__}:{kind.__name__}")
        if isinstance(value, Enum):
            return ["record", name, value.value]
        base: PyTree = next((base for base in _BASES if isinstance(value, base)), vars)
        return ["record", name, self.node(base(value))]

    def array(self, value: PyTree) -> Json:
        """Store an array under a digest of its content, as a state holds one model many times."""
        array = np.asarray(value)
        key = hashlib.blake2b(f"{array.dtype}{array.shape}".encode() + array.tobytes())
        self.arrays[name := key.hexdigest()[:24]] = array
        device, scalar = isinstance(value, jax.Array), isinstance(value, np.generic)
        return ["device" if device else "scalar" if scalar else "array", name]


class _Reader:
    def __init__(self, given: Given, arrays: dict[str, np.ndarray]) -> None:
        self.given, self.arrays = given, arrays

    def node(self, stored: Json) -> PyTree:
        match stored:
            case ["given", place]:
                return self.given[place]
            case ["frozen", digest, parts]:
                if (frozen := Frozen(*self.node(parts))).digest != digest:
                    raise ValueError("a function of the user's has changed")
                return frozen
            case ["array", name]:
                return self.arrays[name].copy(order="K")
            case ["scalar", name]:
                return self.arrays[name][()]
            case ["device", name]:
                return jax.device_put(self.arrays[name])
            case ["bytes", digits]:
                return bytes.fromhex(digits)
            case ["dict", *items]:
                return dict(map(self.node, items))
            case ["record", name, fields]:
                return self.record(name, self.node(fields))
            case [kind, *items]:
                return _SEQUENCES[kind](map(self.node, items))
        return stored

    def record(self, name: str, fields: PyTree) -> PyTree:
        module, _, own = name.partition(":")
        kind: PyTree = self.given.get(name) or vars(sys.modules[module])[own]
        if not isinstance(kind, type) or not (name in self.given or _is_ours(kind)):
            raise TypeError(f"{name} is no record of jkrig's")
        if issubclass(kind, tuple):
            return tuple.__new__(kind, fields)
        if issubclass(kind, (Enum, *_BASES)):
            return kind(fields)
        record: object = object.__new__(kind)
        vars(record).update(fields)
        return record


def write_snapshot(path: Path, value: object, owner: object) -> None:
    """Write `value`. Raise TypeError if it has an object that is neither jkrig's nor `owner`'s."""
    writer = _Writer(given := _given(owner))
    text = json.dumps({"code": _code(given), "value": writer.node(value)})
    write_arrays(path, writer.arrays | {"header": np.frombuffer(text.encode(), np.uint8)})


@with_float64
def read_snapshot(path: Path, owner: object) -> PyTree | None:
    """Read the stored value, or give None if the file is missing, damaged, or from other code."""
    try:
        with open(path, "rb") as file:
            arrays = read_arrays(file)
        header = json.loads(arrays["header"].tobytes())
        reader = _Reader(given := _given(owner), arrays)
        return reader.node(header["value"]) if header["code"] == _code(given) else None
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        return None
