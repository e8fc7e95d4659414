"""This module fills inputs into a command's templates and arguments."""

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress

from jkrig.common.names import unknown
from jkrig.problem.variables import Value, is_number

_PLACEHOLDER = re.compile(r"\{\{\s*([^{}:\n]+?)\s*(?::([^{}\n]*?))?\s*\}\}")
# CalculiX and Abaqus read no more characters of a number, and would drop its exponent.
_WIDTH = 20


def _names(inputs: Iterable[str]) -> dict[str, str]:
    """Map each input's name to itself, and also from its spelling in a template read as bytes."""
    return {name.encode().decode("latin-1"): name for name in inputs} | {n: n for n in inputs}


def filled(text: str, inputs: Mapping[str, Value], *, as_bytes: bool = False) -> str:
    """Fill in the inputs. With `as_bytes` each character is a byte, and labels go in as UTF-8."""
    names = _names(inputs)

    def value(match: re.Match) -> str:
        if match[1] not in names:
            raise ValueError(unknown("input", match[1], inputs))
        given = inputs[names[match[1]]]
        own = format(given if is_number(given) else str(given), match[2] or "")
        return own.encode().decode("latin-1") if as_bytes else own

    return _PLACEHOLDER.sub(value, text)


def as_written(texts: Iterable[str], inputs: Mapping[str, Value]) -> dict[str, Value]:
    """Give the input values that a program reads from these texts, after their formats round them.

    Where an input stands in several formats the finest counts, since the others may only label a
    title or a file.
    """
    names, formats = _names(inputs), {name: set[str]() for name in inputs}
    for name, specification in (found for text in texts for found in _PLACEHOLDER.findall(text)):
        formats.get(names.get(name, name), set()).add(specification)
    return {name: _written(value, formats[name]) for name, value in inputs.items()}


def _written(value: Value, formats: set[str]) -> Value:
    if not formats or not is_number(value):
        return value
    assert isinstance(value, int | float)
    read = [_read_back(value, specification) for specification in sorted(formats)]
    return type(value)(min(read, key=lambda own: abs(own - value)))


def _read_back(value: float, specification: str) -> float:
    if isinstance(value, float):
        shorter = (float(f"{value:.{digits}g}") for digits in range(17, 0, -1))
        value = next(own for own in shorter if len(repr(own)) <= _WIDTH)
    if re.search(r"(\.\d+|[eEfFgGn])$", specification):  # Other formats keep every digit.
        with suppress(ValueError):
            return float(re.sub(r"[\s,_]", "", format(value, specification)))
    return value
