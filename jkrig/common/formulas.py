"""A report shows a user's function as it was written, where that is one expression."""

import ast
import inspect
import re
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from numbers import Real

_LONGEST, _MOST_CONSTANTS = 400, 50


def as_written(function: Callable) -> str:
    """Give a study file's formula, or the body of a lambda or of a lone `return`; or else ""."""
    if isinstance(text := getattr(function, "text", None), str):
        return text
    try:
        code, lines = function.__code__, inspect.findsource(function)[0]
        nodes = _functions("".join(lines))
    except (AttributeError, OSError, TypeError, SyntaxError):  # It has no source, as at a prompt.
        return ""
    # Several may begin on one line, and only this one holds its code.
    spans = [own for own in code.co_positions() if None not in own and own[2:] != (0, 0)]
    most, found = 1, ""
    for node, body in nodes:
        start, end = (body.lineno, body.col_offset), (body.end_lineno, body.end_col_offset)
        inside = sum(start <= (own[0], own[2]) and (own[1], own[3]) <= end for own in spans)
        is_own = (
            node.lineno == code.co_firstlineno and getattr(node, "name", "<lambda>") == code.co_name
        )
        # A lambda around this one holds its code as well, and comes earlier among the nodes.
        if is_own and inside >= most:
            most, found = inside, ast.unparse(body)
    return found if len(found) <= _LONGEST else ""


def in_plain_names(function: Callable) -> str:
    """Give the formula as it reads in a sentence: `x['w'] * x['d']` becomes "w × d"."""
    text = as_written(function)
    if text and (code := getattr(function, "__code__", None)) and code.co_argcount:
        argument = code.co_varnames[int(inspect.ismethod(function))]
        text = re.sub(rf"(?<![\w.]){argument}\['([^\W\d]\w*)'\]", r"\1", text)
        text = re.sub(r"(?<![\w.])(?:jnp|np|math)\.(?=\w)", "", text)
    return text.replace(" * ", " × ").replace(" ** ", "^")


def constants_of(function: Callable) -> dict[str, Real | dict]:
    """Give the numbers, and the tables of numbers, that a formula reads besides its argument."""
    if not as_written(function):
        return {}
    found = getattr(function, "columns", {})  # A study file's formula has these.
    if inspect.isfunction(function):
        with suppress(ValueError):  # A name that it reads may not be bound yet.
            outer = inspect.getclosurevars(function)
            found = {**outer.globals, **outer.nonlocals}
    return {name: own for name, own in found.items() if _are_numbers(own)}


def _are_numbers(value: object) -> bool:
    entries = list(value.values()) if isinstance(value, dict) else [value]
    return 0 < len(entries) <= _MOST_CONSTANTS and all(isinstance(own, Real) for own in entries)


@lru_cache(8)
def _functions(source: str) -> list[tuple[ast.Lambda | ast.FunctionDef, ast.expr]]:
    found: list[tuple[ast.Lambda | ast.FunctionDef, ast.expr]] = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Lambda):
            found.append((node, node.body))
        elif isinstance(node, ast.FunctionDef):
            first, *others = node.body[bool(ast.get_docstring(node)) :] or node.body
            found += (
                [(node, first.value)]
                if isinstance(first, ast.Return) and first.value and not others
                else []
            )
    return found
