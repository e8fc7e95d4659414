"""An `Error` says how measurements scatter about the true response."""

from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import numpy as np
import numpyro.distributions as dist
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from jkrig.problem.uncertain.families import parameter_in_words
from jkrig.problem.uncertain.wording import law_in_words
from jkrig.sampling.marginals.forms import Marginal
from jkrig.sampling.marginals.reading import checked_marginal, is_distribution

UNKNOWN = "unknown"
_LEAST_VALUES = 3  # Fewer measurements cannot tell their own error.
# An unknown deviation lies anywhere between these shares of the measurements' size, in its
# logarithm.
_UNKNOWN_RANGE = 1e-6, 1.0


@dataclass(frozen=True, eq=False)
class Error:
    """The normal error of a response's measurements.

    Its variance is deviation² + (share × response)².

    Args:
        deviation: A number; an array, as the measurements are; "unknown"; or a distribution, which
            is then the prior of an unknown one.
        share: Likewise, for an error in proportion to the response, as 0.05.
        correlation: A matrix, of all of the response's measurements in row order, or of the entries
            of one curve.

    Example:
        >>> problem = jkrig.Problem(lambda p: {"y": p["a"]}, uncertain={"a": dist.Normal(10, 9)})
        >>> found = jkrig.calibrate(problem, {"y": 10.0}, errors={"y": jkrig.Error(share=0.01)})
        >>> round(found.std["a"], 2)
        0.1
    """

    deviation: PyTree = None
    _: KW_ONLY
    share: PyTree = None
    correlation: ArrayLike | None = None

    def __post_init__(self) -> None:
        if self.deviation is None and self.share is None:
            raise ValueError(f"an Error needs a deviation or a share, which may be {UNKNOWN!r}")


class Size(NamedTuple):
    """A `Size` is a deviation or a share: known for each measurement, or one unknown number."""

    known: np.ndarray
    prior: Marginal | None
    words: str


class Scatter(NamedTuple):
    """A `Scatter` is a checked `Error`, of the measurements that are no gaps."""

    deviation: Size
    share: Size
    correlation: np.ndarray | None

    @property
    def words(self) -> str:
        sizes = {"deviation": self.deviation.words, "share": self.share.words}
        parts = [f"{kind} {words}" for kind, words in sizes.items() if words]
        return ", ".join(parts + ["correlated"] * (self.correlation is not None))


def scatter_of(name: str, given: PyTree, values: np.ndarray) -> Scatter:
    error = given if isinstance(given, Error) else Error(given)
    size = np.sqrt(np.nanmean(values**2)) or 1.0
    deviation = _size(f"the error of {name!r}", error.deviation, values, size)
    share = _size(f"the error's share of {name!r}", error.share, values, 1.0)
    if np.any(share.known >= 1):
        raise ValueError(f"the error's share of {name!r} must be below 1, as 0.05 for 5 %")
    exact = deviation.known + share.known * np.abs(values[~np.isnan(values)]) == 0
    if exact.any() and not (deviation.prior or share.prior and np.all(values != 0)):
        raise ValueError(
            f"a measurement of {name!r} would have no error at all; give it a deviation above 0"
        )
    correlation = error.correlation
    return Scatter(
        deviation, share, None if correlation is None else _matrix(name, correlation, values)
    )


def _size(role: str, given: PyTree, values: np.ndarray, unit: float) -> Size:
    seen = ~np.isnan(values)
    none = np.zeros(seen.sum())
    if given is None:
        return Size(none, None, "")
    if isinstance(given, str):
        if given != UNKNOWN:
            raise ValueError(
                f"{role} must be numbers, a distribution or {UNKNOWN!r}, not {given!r}"
            )
        if seen.sum() < _LEAST_VALUES:
            raise ValueError(
                f"{role} cannot be learnt from fewer than {_LEAST_VALUES} measurements; give it, "
                "or a distribution for it, in `errors`"
            )
        logs = dist.Uniform(*np.log(unit * np.array(_UNKNOWN_RANGE)))
        law = dist.TransformedDistribution(logs, dist.transforms.ExpTransform())
        return Size(none, checked_marginal(role, law), UNKNOWN)
    if is_distribution(given):
        if not (prior := checked_marginal(role, given)).from_normal(np.array(-5.0)) > 0:  # type: ignore[arg-type]
            raise ValueError(f"the prior of {role} must be of positive numbers")
        return Size(none, prior, f"{UNKNOWN}, with the prior {law_in_words(given)}")
    try:
        numbers = np.asarray(given, float)
        by_test = numbers.ndim == 1 < values.ndim and len(numbers) == len(values) > 1
        known = np.broadcast_to(
            numbers.reshape(-1, *[1] * (values.ndim - 1)) if by_test else numbers, values.shape
        )[seen]
    except (TypeError, ValueError):
        raise ValueError(
            f"{role} must be a number, or an array of the shape {values.shape}; not {given!r:.80}"
        ) from None
    if by_test and len(numbers) == values.shape[-1]:
        raise ValueError(
            f"{role} may be for each test or for each entry; give it the shape ({len(values)}, 1) "
            f"or (1, {len(values)})"
        )
    if not np.all(np.isfinite(known) & (known >= 0)):
        raise ValueError(f"{role} must be finite, and not negative")
    return Size(known, None, parameter_in_words(numbers))


def _matrix(name: str, given: ArrayLike, values: np.ndarray) -> np.ndarray:
    matrix, sizes = (
        np.array(given, float),
        sorted({values.size, values[0].size if values.ndim > 1 else values.size}),
    )
    if matrix.ndim != 2 or matrix.shape not in [(size, size) for size in sizes]:
        raise ValueError(
            f"the correlation of {name!r} must have {' or '.join(map(str, sizes))} rows and "
            f"columns, and has the shape {matrix.shape}"
        )
    is_fair = np.allclose(matrix, matrix.T) and np.allclose(np.diag(matrix), 1)
    if not (is_fair and np.linalg.eigvalsh(matrix)[0] > 1e-12):
        raise ValueError(
            f"the correlation of {name!r} must be symmetric and positive definite, with ones on "
            "its diagonal"
        )
    row, place = np.divmod(np.flatnonzero(~np.isnan(values)), len(matrix))
    return matrix[np.ix_(place, place)] * (row[:, None] == row)
