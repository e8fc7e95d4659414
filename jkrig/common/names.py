"""This module words the messages about names that a user has mistyped."""

from collections.abc import Iterable
from difflib import get_close_matches


def nearest(name: str, known: Iterable[str], cutoff: float = 0.6) -> str | None:
    """Give the name that was probably meant. Case is ignored, which matters in short names."""
    folded = {own.casefold(): own for own in known}
    close = get_close_matches(name.casefold(), folded, n=1, cutoff=cutoff)
    return folded[close[0]] if close else None


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    known = list(known)
    close = nearest(str(name), known)
    hint = f"did you mean {close!r}?" if close else f"the known ones are {known}"
    return f"unknown {kind} {name!r}; {hint}"


def require_flag(name: str, given: object) -> None:
    """Reject all but True and False, since Python would take the text "no" or "False" for true."""
    if given not in (True, False):
        raise ValueError(f"{name} must be True or False, not {given!r}")
