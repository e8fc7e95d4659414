"""Models and results show themselves as text, as a table in Jupyter, and as a picture."""

from collections.abc import Mapping
from functools import singledispatch
from html import escape
from textwrap import indent

import numpy as np
from jaxtyping import PyTree

_MOST_DIGITS = 12  # Where an error is almost zero, more digits would show only rounding.


@singledispatch
def draw(subject: object, **options: object) -> PyTree:
    """Draw the subject. `jkrig.plots` registers a picture for each type."""
    raise TypeError(f"{type(subject).__name__} has no plot")


def brief(value: PyTree) -> str:
    if isinstance(value, dict):
        parts = (
            (n, f"({brief(v)})" if isinstance(v, dict) else brief(v)) for n, v in value.items()
        )
        return ", ".join(f"{name} = {text}" for name, text in parts)
    if isinstance(value, str | bool | int) or value is None:
        return str(value)
    if np.ndim(value) == 0:
        return f"{float(value):.5g}"
    shown = [brief(entry) for entry in list(value)[:8]] + ["..."] * (len(value) > 8)
    return f"[{', '.join(shown)}]"


def as_typed(value: PyTree, most: int = 8) -> str:
    """Write stated numbers with all their digits. One with endless digits was computed."""
    if np.ndim(value):
        shown = [as_typed(own, most) for own in list(value)[:most]] + ["..."] * (len(value) > most)
        return f"[{', '.join(shown)}]"
    texts = brief(float(value)), f"{float(value):.{_MOST_DIGITS}g}"
    return next((text for text in texts if float(text) == value), texts[0])


def to_its_error(value: float, error: float, least: int = 5) -> str:
    """Write a value down to two digits of its error, as a yield or a large offset needs."""
    ratio = abs(value) / error if error > 0 else 0
    digits = int(np.floor(np.log10(ratio))) + 2 if 0 < ratio < np.inf else 5
    return f"{value:.{min(max(digits, least), _MOST_DIGITS)}g}"


def as_lines(record: Mapping[str, object]) -> str:
    width = max(map(len, record), default=0)
    return "\n".join(f"{name:<{width}}  {brief(value)}" for name, value in record.items())


def titled(title: str, record: Mapping[str, object]) -> str:
    return f"{title}\n{indent(as_lines(record), '  ')}"


class Displayed:
    def _summary(self) -> dict[str, object]:
        raise NotImplementedError

    def _shown(self) -> dict[str, object]:
        return self._summary()

    def __repr__(self) -> str:
        return titled(type(self).__name__, self._shown())

    def _repr_html_(self) -> str:
        rows = "".join(
            f"<tr><th>{escape(name)}</th><td style='text-align:left'>{escape(brief(v))}</td></tr>"
            for name, v in self._shown().items()
        )
        return f"<table><caption>{type(self).__name__}</caption>{rows}</table>"

    def plot(self, **options: object) -> PyTree:
        """Draw a model's slices, densities, a search's path, a front or a limit state.

        | Of | `kind` | Also takes |
        |---|---|---|
        | A model | "slices", "loo" or "curve" | `output`, `inputs`, and the point `at` |
        | A `Problem` | | `inputs` |
        | A `Result` | "path", "convergence" or "constraints" | |
        | A `Front` | | The places of two `objectives` |
        | A `Risk` | "limit_state" or "convergence" | The two `inputs` of its plane |
        | A `Spread` | "distribution" or "sobol" | `output` |
        | A `Calibrated` | "corner" or "fit" | The corner's `inputs` |
        | A `Swept` | "linear", or "log" for a probability | |
        | A `RiskOverTime` | "linear" or "log" | |

        Args:
            options: Those of the table, which choose panels. `ax` is matplotlib's `Axes` to draw
                one panel on, or a list with one for each.

        Returns:
            What it drew on: `ax`, or else a new matplotlib figure.
        """
        return draw(self, **options)
