"""Messages about names that a user has mistyped."""

from collections.abc import Iterable
from difflib import get_close_matches


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    known = list(known)
    close = get_close_matches(str(name), known, n=1)
    hint = f"did you mean {close[0]!r}?" if close else f"the known ones are {known}"
    return f"unknown {kind} {name!r}; {hint}"
