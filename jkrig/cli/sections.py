"""These helpers check the structure of a study file's sections."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from jkrig.common.names import unknown
from jkrig.numerics.types import Json


@contextmanager
def within(place: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError, ArithmeticError, FileNotFoundError) as error:
        raise ValueError(f"{place}: {error}") from None


def keys(table: Json, allowed: Sequence[str] | None = None, required: Sequence[str] = ()) -> dict:
    if not isinstance(table, dict):
        raise ValueError(f"a table of keys and values is needed here, not {table!r}")
    for key in table:
        if allowed is not None and key not in allowed:
            raise ValueError(unknown("key", key, allowed))
    if missing := [key for key in required if key not in table]:
        raise ValueError(f"the key {missing[0]!r} is missing")
    return dict(table)


def listed(value: Json) -> list:
    return value if isinstance(value, list) else [value]
