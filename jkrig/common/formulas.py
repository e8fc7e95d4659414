"""A report shows a user's function as it was written, where that is one expression."""

import ast
import inspect
from collections.abc import Callable
from functools import lru_cache

_LONGEST = 400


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
    for node, body in nodes:
        start, end = (body.lineno, body.col_offset), (body.end_lineno, body.end_col_offset)
        inside = [own for own in spans if start <= (own[0], own[2]) and (own[1], own[3]) <= end]
        is_own = (
            node.lineno == code.co_firstlineno and getattr(node, "name", "<lambda>") == code.co_name
        )
        if is_own and inside and len(found := ast.unparse(body)) <= _LONGEST:
            return found
    return ""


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
