"""This module reads categorical inputs. A model holds each label as its index in a list."""

import unicodedata
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np
from jaxtyping import PyTree

from jkrig.common.names import unknown
from jkrig.kriging.columns import Categories, Labels, Names, keys_of
from jkrig.numerics.precision import is_traced

# Each label has a length of its own, and a search for more lengths than this would take hours.
MOST_LABELS = 200
_GAPS = ("", "nan", "None", "<NA>", "NaT")


class Declared(list):
    """A `Declared` column holds labels, even numeric ones, as a pandas category does."""

    dtype = "category"


def composed(label: object) -> str:
    """Return a label's text in one spelling, since macOS stores an accent apart from its letter."""
    return unicodedata.normalize("NFC", str(label))


def place_of(label: object, known: Sequence[object]) -> int | None:
    """Find a label's index by its text. The exact spelling is tried first.

    A stored list may hold both the composed and the decomposed spelling of an accent.
    """
    for spell in (str, composed):
        if spell(label) in (texts := list(map(spell, known))):
            return texts.index(spell(label))
    return None


def _is_text(column: PyTree) -> bool:
    return not is_traced(column) and np.asarray(column).dtype.kind in "OUST"


def _as_number(text: str) -> float | None:
    with suppress(ValueError):
        return float(text)
    return None


def _texts(column: PyTree) -> np.ndarray:
    return np.asarray(column, dtype=object).astype(str)


def _columns(X: PyTree, names: Names) -> list[PyTree] | None:
    """Give the columns of a table that may hold text, and None for any other input."""
    if hasattr(X, "iloc") and np.ndim(X) == 2:
        return [X.iloc[:, place] for place in range(X.shape[1])]
    if isinstance(X, Mapping) or hasattr(X, "columns"):
        return [X[name] for name in names or ()]
    if hasattr(X, "iloc"):
        return [X]
    with suppress(ValueError):
        if _is_text(X) and 0 < (rows := np.asarray(X, dtype=object)).ndim < 3 and len(rows):
            return list(rows.reshape(len(rows), -1).T)
    return None


def categories_of(X: PyTree, names: Names) -> Categories:
    """Give the labels of each column of a training table that is text or a pandas category."""
    found = tuple(
        _labels(repr(names[place]) if names else str(place), column)
        for place, column in enumerate(_columns(X, names) or ())
    )
    return found if any(found) else None


def _labels(name: str, column: PyTree) -> tuple[str, ...] | None:
    declared = str(getattr(column, "dtype", "")) == "category"
    if not declared and not _is_text(column):
        return None
    texts = _texts(column).ravel()
    labels = sorted({composed(text): text for text in sorted(set(texts.tolist()))}.values())
    words = [text for text in labels if text not in _GAPS and _as_number(text) is None]
    if not declared and (not words or set(words) <= {"True", "False"}):
        return None
    # "None" may well be a label, as of a coating, so only a true None is a gap.
    cells = np.asarray(column, dtype=object).ravel()
    for row in np.flatnonzero(np.isin(texts, _GAPS)):
        if not isinstance(cells[row], str) or not cells[row]:
            raise ValueError(f"column {name} of X has no label in row {row}, counting from 0")
    if not declared and (numbers := sorted(set(labels) - {*words, *_GAPS})):
        raise ValueError(
            f"column {name} of X mixes numbers such as {numbers[0]} with text such as "
            f"{words[0]!r:.40}; correct it, or give it as a pandas category if all are labels"
        )
    if len(labels) > MOST_LABELS or len(labels) == len(texts) > 2:
        raise ValueError(
            f"column {name} of X has {len(labels)} labels in {len(texts)} rows, as names of rows "
            f"do; leave it out. A category repeats its labels, and has at most {MOST_LABELS}"
        )
    plain = Counter(label.strip().casefold() for label in labels)
    if alike := [label for label in labels if plain[label.strip().casefold()] > 1]:
        warnings.warn(
            f"column {name} of X has the labels {alike}, which count as unlike", stacklevel=6
        )
    return tuple(labels)


def _places(where: str, column: PyTree, labels: tuple[str, ...]) -> PyTree:
    if is_traced(column):
        return column
    distinct, inverse = np.unique(texts := _texts(column), return_inverse=True)
    places = [place_of(text, labels) for text in distinct]
    if None in places:
        text = str(distinct[places.index(None)])
        raise ValueError(f"{where} has an {unknown('label', text, labels)}")
    return np.array(places, float)[inverse].reshape(texts.shape)


def encoded(role: str, table: PyTree, labels: Labels) -> PyTree:
    """Replace the table's labels by their indices. An array of numbers holds indices already."""
    if not (categories := labels.categories) or is_traced(table) and not hasattr(table, "keys"):
        return table
    if labels.inputs and (keys := keys_of(table)):
        own = dict(zip(labels.inputs, categories, strict=True))
        return {
            key: _places(f"column {key!r} of {role}", table[key], known)
            if (known := own[key])
            else table[key]
            for key in keys
            if key in own
        }
    cells = np.array(table, dtype=object)
    columns = cells[..., None] if len(categories) == 1 and cells.ndim < 2 else cells
    if columns.shape[-1:] != (len(categories),):
        return table  # The caller reports the wrong shape.
    for place, known in ((place, known) for place, known in enumerate(categories) if known):
        where, column = f"column {place} of {role}", columns[..., place]
        if hasattr(table, "iloc") or _is_text(table):
            column[...] = _places(where, column, known)
        elif not np.isin(column.astype(float), np.arange(len(known))).all():
            raise ValueError(f"{where} must hold one of {list(known)}, or its place in that list")
    return cells
