"""The formulas in study files are parsed and walked, never executed."""

import ast
import operator
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jkrig.common import limits
from jkrig.common.names import unknown

Built = Callable[[Mapping[str, Array]], Array | float]
# Each column of a `choice` has its variable's name, and a number for each of its values.
Columns = dict[str, tuple[str, dict]]

_OPERATORS: dict[type, Callable] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_FUNCTIONS: dict[str, Callable] = {
    name: getattr(jnp, name) for name in ("abs", "sqrt", "exp", "log", "sin", "cos", "tan")
} | {"min": jnp.minimum, "max": jnp.maximum}
_REDUCTIONS: dict[str, Callable] = {n: getattr(jnp, n) for n in ("min", "max", "sum", "mean")}
# This matches a number (so that its exponent is no name), a name in backticks, or a plain name.
_WORD = re.compile(r"(?:\d|\.\d)[\w.]*|`([^`]*)`|([^\W\d][\w\u0300-\u036f]*)")


def _entry(array: PyTree, place: int) -> Array:
    # JAX would take the last entry for one beyond the end.
    if not np.ndim(array) or place >= len(array):
        raise IndexError(f"an array of the shape {np.shape(array)} has no entry [{place}]")
    return array[place]


class _Parser:
    def __init__(
        self,
        text: str,
        names: Sequence[str] | None,
        labelled: Sequence[str],
        columns: Columns,
        has_arrays: bool,
    ) -> None:
        self.has_arrays = has_arrays or names is None
        self.text, self.names, self.labelled, self.columns = text, names, labelled, columns
        self.shown = repr(text if len(text) < 80 else f"{text[:76]}...")
        self.words: dict[str, str] = {}
        self.reads: set[str] = set()

    def tree(self) -> ast.expr:
        limits.require_within(len(self.text), limits.FORMULA_LENGTH, self.shown, "characters")
        source = " ".join(_WORD.sub(self._hidden, self.text).replace("^", "**").split())
        try:
            tree = ast.parse(source, mode="eval").body
        except (SyntaxError, ValueError) as error:
            raise ValueError(f"{self.shown} is not a formula: {error.args[0]}") from None
        except (RecursionError, MemoryError):
            tree, depth = ast.Constant(0), limits.FORMULA_LENGTH
        else:
            level, depth = list[ast.AST]([tree]), 0
            while level := [part for node in level for part in ast.iter_child_nodes(node)]:
                depth += 1
        limits.require_within(depth, limits.FORMULA_NESTING, self.shown, "levels of operations")
        return tree

    def _hidden(self, match: re.Match) -> str:
        """Replace a name by a key, since Python's parser would refuse `lambda` and change µ."""
        if match.lastindex is None:
            return match[0]
        self.words[key := f"_{len(self.words)}_"] = match[match.lastindex]
        return key

    def _quoted(self, node: ast.expr) -> str:
        own = "it"
        with suppress(RecursionError):
            own = re.sub(r"_\d+_", lambda key: self.words.get(key[0], ""), ast.unparse(node))
        return f"{self.shown}: {own!r:.80}"

    def _variable(self, name: str) -> Built:
        names = self.names
        if names is not None and name not in names:  # Keyboards differ in their µ and Ω.
            plain = unicodedata.normalize("NFKC", name)
            alike = [own for own in names if unicodedata.normalize("NFKC", own) == plain]
            if len(alike) != 1:
                raise ValueError(f"{self.shown} has an {unknown('name', name, names)}")
            name = alike[0]
        self.reads.add(name)
        if name in self.labelled:
            raise ValueError(
                f"{self.shown}: {name!r} is a label; give its choice a column of numbers, such as "
                "price = [1.0, 2.5], and use that name"
            )
        if name in self.columns:
            variable, by_value = self.columns[name]
            return lambda values: by_value[values[variable]]
        return lambda values: values[name]

    def build(self, node: ast.expr) -> Built | float:
        """Build a formula. Constant parts are evaluated now, so that their faults show at once."""
        function: Callable
        match node:
            case ast.Constant(value=int() | float() as number):
                return self._constant(node, float, [number])
            case ast.Name(id=key) if key in self.words:
                is_pi = self.words[key] == "pi" and "pi" not in (self.names or ())
                return np.pi if is_pi else self._variable(self.words[key])
            case ast.Subscript(array, ast.Constant(value=int() as place)):
                function, arguments = partial(_entry, place=place), [array]
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                function, arguments = _OPERATORS[type(op)], [left, right]
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                function, arguments = _OPERATORS[type(op)], [operand]
            case ast.Call(ast.Name(id=key), arguments, []) if (
                name := self.words.get(key, "")
            ) in _FUNCTIONS and len(arguments) == (2 if name in ("min", "max") else 1):
                function = _FUNCTIONS[name]
            case ast.Call(ast.Name(id=key), [_] as arguments, []) if (
                self.has_arrays and (name := self.words.get(key, "")) in _REDUCTIONS
            ):
                function = _REDUCTIONS[name]
            case _:
                raise ValueError(
                    f"{self._quoted(node)} is not allowed; use numbers, names, + - * / ** "
                    f"and {', '.join(_FUNCTIONS)}"
                    + "; of an array, min, max, sum, mean and an entry, as a[0]"
                    * self.has_arrays
                )
        parts = list(map(self.build, arguments))
        if not any(map(callable, parts)):
            return self._constant(node, function, parts)
        if function is operator.truediv and parts[1] == 0:
            raise ValueError(f"{self._quoted(node)} divides by zero")
        return lambda values: function(*[p(values) if callable(p) else p for p in parts])

    def _constant(self, node: ast.expr, function: Callable, parts: list) -> float:
        with suppress(
            ArithmeticError, TypeError, IndexError
        ):  # A complex root raises the TypeError.
            if np.isfinite(value := float(function(*parts))):
                return value
        raise ValueError(f"{self._quoted(node)} is no finite, real number")


@dataclass(frozen=True, eq=False)
class Formula:
    """A `Formula` is a function of values by name, which knows how it was written."""

    text: str
    reads: frozenset[str]
    built: Built | float
    # A report shows these: the columns of a `choice` that it reads, and for the excess of another
    # formula over a limit, that formula's text with the limit's sign and value.
    columns: Mapping[str, dict] = field(default_factory=dict, compare=False)
    excess_of: tuple[str, int, float] | None = None
    __name__ = "formula"

    def __call__(self, values: Mapping[str, Array]) -> Array | float:
        return self.built(values) if callable(self.built) else self.built


def formula(
    text: object,
    names: Sequence[str] | None,
    labelled: Sequence[str] = (),
    columns: Columns | None = None,
    has_arrays: bool = False,
) -> Formula:
    """Parse a function of values by name. `names` lists those allowed, if they are known yet."""
    parser = _Parser(str(text), names, labelled, columns or {}, has_arrays)
    built = parser.build(parser.tree())
    read = {name: own[1] for name, own in parser.columns.items() if name in parser.reads}
    return Formula(str(text), frozenset(parser.reads), built, read)
