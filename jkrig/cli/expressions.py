"""Arithmetic in study files. It is parsed and walked, never executed."""

import ast
import operator
from collections.abc import Callable, Mapping, Sequence

import jax.numpy as jnp
from jax import Array

from jkrig.common.names import unknown

Formula = Callable[[Mapping[str, Array]], Array | float]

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


def formula(text: object, names: Sequence[str] | None) -> Formula:
    """A function of values by name. `names` lists those allowed, if they are known yet."""

    def build(node: ast.expr) -> Formula:
        match node:
            case ast.Constant(value=int() | float() as number):
                return lambda _: float(number)
            case ast.Name(id="pi") if "pi" not in (names or ()):
                return lambda _: jnp.pi
            case ast.Name(id=name):
                if names is not None and name not in names:
                    raise ValueError(f"{text!r} has an {unknown('name', name, names)}")
                return lambda values: values[name]
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return apply(_OPERATORS[type(op)], [left, right])
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return apply(_OPERATORS[type(op)], [operand])
            case ast.Call(ast.Name(id=name), arguments, []) if name in _FUNCTIONS:
                if len(arguments) == (2 if name in ("min", "max") else 1):
                    return apply(_FUNCTIONS[name], arguments)
        raise ValueError(
            f"{text!r}: {ast.unparse(node)!r} is not allowed; use numbers, names, + - * / ** "
            f"and {', '.join(_FUNCTIONS)}"
        )

    def apply(function: Callable, arguments: list[ast.expr]) -> Formula:
        parts = [build(argument) for argument in arguments]
        return lambda values: function(*(part(values) for part in parts))

    try:
        built = build(ast.parse(str(text).strip().replace("^", "**"), mode="eval").body)
    except (SyntaxError, RecursionError) as error:
        raise ValueError(f"{text!r} is not a formula: {error.args[0]}") from None

    def evaluate(values: Mapping[str, Array]) -> Array | float:
        return built(values)

    evaluate.__name__ = "formula"
    return evaluate
