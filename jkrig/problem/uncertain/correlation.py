"""This module reads correlations, as pairs or as a matrix, and of whichever kind."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from jkrig.common.names import unknown
from jkrig.problem.variables import is_number
from jkrig.sampling.joint import nataf
from jkrig.sampling.marginals.forms import Marginal

KINDS = {"normal": "of their normals", "pearson": "Pearson's", "spearman": "Spearman's"}
_ROUNDED = 1e-6  # A matrix in float32 is symmetric to within this.
_MOVED = 0.01  # A design may move the normals' correlation by this much.


@dataclass(frozen=True, eq=False)
class Correlation:
    """Correlations of a stated kind. A plain dict, matrix or data frame is of the kind "normal".

    Args:
        values: A dict with a value for each pair of names, a data frame, or a matrix.
        kind: "pearson" for that of the variables themselves, as `DataFrame.corr()` gives it;
            "spearman" for that of their ranks; "normal" for that of their normal scores.
        names: The inputs of a matrix's rows; by default all uncertain inputs, in their order. An
            array's name stands for its entries.

    Example:
        >>> stated = jkrig.Correlation({("a", "b"): 0.5}, kind="spearman")
        >>> laws = dict.fromkeys("ab", dist.Uniform(0, 1))
        >>> drawn = jkrig.Problem(None, uncertain=laws, correlation=stated).sample(100_000)
        >>> round(float(np.corrcoef(drawn["a"], drawn["b"])[0, 1]), 2)
        0.5

    Source:
        Liu and Der Kiureghian (1986), "Multivariate Distribution Models with Prescribed Marginals
        and Covariances".
    """

    values: PyTree
    _: KW_ONLY
    kind: str
    names: Sequence[str] | None = None

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise ValueError(unknown("kind of correlation", self.kind, KINDS))


class Pair(NamedTuple):
    first: str
    second: str
    value: float
    kind: str


def pairs_of(given: PyTree, entries: Mapping[str, Sequence[str]]) -> list[Pair]:
    """List the stated correlations. `entries` has each input's own, or just its name."""
    if given is None:
        return []
    if isinstance(given, list | tuple) and all(isinstance(own, Correlation) for own in given):
        return [pair for own in given for pair in pairs_of(own, entries)]
    own = given if isinstance(given, Correlation) else Correlation(given, kind="normal")
    items = own.values.items() if isinstance(own.values, Mapping) else _of_matrix(own, entries)
    known, pairs = [*dict.fromkeys([*entries, *(e for of in entries.values() for e in of)])], []
    for names, value in items:
        if not isinstance(names, tuple) or len(names) != 2 or names[0] == names[1]:
            raise ValueError(
                f"correlation key {names!r} must be two different names of {[*entries]}"
            )
        for name in (name for name in names if name not in known):
            raise ValueError(f"correlation key {names!r} has an {unknown('name', name, known)}")
        if (
            not (is_number(value) or np.shape(value) == () and hasattr(value, "dtype"))
            or not -1 < value < 1
        ):
            raise ValueError(f"the correlation of {names} must lie between -1 and 1, not {value}")
        pairs.append(Pair(*names, float(value), own.kind))
    return pairs


def _of_matrix(given: Correlation, entries: Mapping[str, Sequence[str]]) -> Iterator[tuple]:
    table, names = given.values, given.names
    if all(isinstance(own, str) for own in getattr(table, "columns", [0])):
        labels = list(table.columns)
        if not any(isinstance(own, str) for own in table.index):
            table = table.set_axis(labels) if len(table) == len(labels) else table
        elif sorted(table.index) != sorted(labels):
            raise ValueError("the rows and the columns of correlation have different names")
        for name in (name for name in names or () if name not in labels):
            raise ValueError(f"the table of correlations has an {unknown('name', name, labels)}")
        names = list(names or labels)
        table = table.loc[names, names] if len(table) == len(labels) else table
    try:
        matrix = np.array(table, float)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.ndim != 2:
        raise TypeError(
            "correlation must be a dict, such as {('load', 'moment'): 0.4}, a matrix or a table"
        )
    names = [own for name in names or entries for own in entries.get(name, [name])]
    if matrix.shape != (len(names),) * 2:
        raise ValueError(
            f"correlation has the shape {matrix.shape}, for {len(names)} inputs {names!s:.200}; "
            "name its rows, as in jkrig.Correlation(matrix, kind='normal', names=[...])"
        )
    matrix = np.where(np.isnan(matrix), matrix.T, matrix)  # Tables often show one half only.
    if not np.allclose(np.diag(matrix), 1, rtol=0, atol=_ROUNDED):
        raise ValueError(
            "correlation must have ones on its diagonal; is it a covariance, or are its rows in "
            "another order than its columns?"
        )
    for (i, first), (j, second) in combinations(enumerate(names), 2):
        if not abs(matrix[i, j] - matrix[j, i]) <= _ROUNDED:
            raise ValueError(
                f"correlation must be symmetric, but has {matrix[i, j]:g} and {matrix[j, i]:g} for "
                f"{first!r} and {second!r}"
            )
        if matrix[i, j]:
            yield (str(first), str(second)), matrix[i, j]


class Nataf:
    """`Nataf` converts correlations. `laws` gives an input's marginals at a few designs."""

    def __init__(self, laws: Callable[[str], Sequence[Marginal]]) -> None:
        self.laws, self.known = laws, dict[tuple[str, str], list[np.ndarray]]()

    def _coefficients(self, name: str, kind: str) -> list[np.ndarray]:
        if (name, kind) not in self.known:
            laws = self.laws(name)
            try:
                self.known[name, kind] = [nataf.coefficients(m, kind == "spearman") for m in laws]
            except ValueError as error:
                raise ValueError(f"{name!r} {error}") from None
        return self.known[name, kind]

    def __call__(self, pair: Pair) -> float:
        if pair.kind == "normal":
            return pair.value
        first, second = np.broadcast_arrays(*(self._coefficients(n, pair.kind) for n in pair[:2]))
        try:
            found = [nataf.of_normals(pair.value, *own) for own in zip(first, second, strict=True)]
        except ValueError as error:
            raise ValueError(f"the correlation of {pair[:2]} {error}") from None
        if np.abs(np.subtract(found, found[0])).max() > _MOVED:
            raise ValueError(
                f"the design changes the shapes of {pair[:2]} too much for one Pearson's "
                "correlation; give Spearman's, which does not depend on them"
            )
        return found[0]


def mixing_matrix(names: Sequence[str], pairs: Sequence[tuple[str, str, float]]) -> np.ndarray:
    """Give the Cholesky factor of the correlations of normals."""
    matrix, places = np.full((len(names),) * 2, np.nan), {n: i for i, n in enumerate(names)}
    for first, second, value in pairs:
        i, j = places[first], places[second]
        if abs(matrix[i, j] - value) > 0:
            raise ValueError(
                f"the correlation of {(first, second)} is given twice, with different values"
            )
        matrix[i, j] = matrix[j, i] = value
    try:
        return np.linalg.cholesky(np.nan_to_num(matrix) + np.eye(len(names)))
    except np.linalg.LinAlgError:
        raise ValueError(
            "the correlations contradict each other: their matrix is not positive definite"
        ) from None
