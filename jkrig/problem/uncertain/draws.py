"""`Draws` are samples that stand for the joint law of some uncertain inputs."""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import PyTree

from jkrig.common.entries import entries_of
from jkrig.common.facade import Facade
from jkrig.common.names import unknown
from jkrig.kriging.columns import numeric
from jkrig.kriging.reading import require_finite
from jkrig.sampling.joint.smoothing import ENOUGH, Smoothed, independent_count, smoothed

Bounds = Mapping[str, tuple[float, float]]
_LEAST_DRAWS, _DRAWS_BY_COLUMN = 50, 10
_LEAST_VALUES = 20  # A column with fewer different values is discrete.


class DrawTable:
    """A `DrawTable` holds the checked draws, and the laws that have been fitted to them."""

    def __init__(self, draws: PyTree, bounds: Bounds) -> None:
        self.is_named = hasattr(draws, "keys") and np.ndim(draws) != 1  # A Series has keys too.
        named = dict(draws.items()) if self.is_named else {"": draws}
        self.columns = {str(name): _column(name, own) for name, own in named.items()}
        if len({*map(len, self.columns.values())}) != 1:
            lengths = {name: len(own) for name, own in self.columns.items()}
            raise ValueError(f"Draws needs columns of one length, not {lengths}")
        (self.count,) = {*map(len, self.columns.values())}
        self.bounds, self._laws = dict(bounds), dict[tuple[str, ...], Smoothed]()

    def of(self, names: Sequence[str]) -> dict[str, np.ndarray]:
        """Give the draws of the inputs that a problem's key names."""
        if not self.is_named:
            (whole,) = self.columns.values()
            if len(names) > 1 and whole.shape[1:] != (len(names),):
                raise ValueError(
                    f"draws of the shape {whole.shape} need a column for each of {names}"
                )
            return dict(zip(names, whole.T if len(names) > 1 else [whole], strict=True))
        for name in (name for name in names if name not in self.columns):
            raise ValueError(f"the Draws have an {unknown('column', name, self.columns)}")
        return {name: self.columns[name] for name in names}

    def law(self, names: tuple[str, ...]) -> Smoothed:
        """Give the law of these inputs' entries, which is fitted once."""
        if names not in self._laws:
            columns = self.of(names)
            for name, (low, high) in self.bounds.items():
                if (own := (self.columns | columns).get(name)) is None:
                    raise ValueError(f"bounds has an {unknown('name', name, names)}")
                if not (low < high and np.all((low <= own) & (own <= high))):
                    raise ValueError(f"the draws of {name!r} are not all within ({low}, {high})")
            entries = [own for name in names for own in entries_of(name, columns[name].shape[1:])]
            _require_spread(table := _side_by_side(columns), entries)
            self._laws[names] = smoothed(table, [self.bounds.get(own.array) for own in entries])
        return self._laws[names]

    def in_words(self, worth: float) -> str:
        chain = f", worth {worth:.0f} independent ones" * (worth < self.count)
        return f"{self.count} draws{chain}, which reach probabilities of {ENOUGH / worth:.1g}"


class Draws(Facade[DrawTable]):
    """A smooth joint law from samples, such as a posterior's. It keeps curves and several modes.

    In a problem its key is the tuple of the names that it gives, or one name.

    Args:
        draws: Columns by name, as a dict or a data frame, with a draw in each row. A column may
            hold arrays. A plain array is one input.
        bounds: For some names their (lower, upper), either of which may be infinite. By default a
            column keeps its sign, and ends where its draws stop abruptly.

    Example:
        >>> a, b = np.random.default_rng(0).normal(size=(2, 2000))
        >>> banana = jkrig.Draws({"a": a, "b": a**2 + 0.1 * b})
        >>> drawn = jkrig.Problem(None, uncertain={("a", "b"): banana}).sample(1000)
        >>> round(float(np.std(drawn["b"] - drawn["a"] ** 2)), 1)
        0.1

    Source:
        Marzouk, Moselhy, Parno and Spantini (2016), "Sampling via Measure Transport".
    """

    def __init__(self, draws: PyTree, *, bounds: Bounds | None = None) -> None:
        self._inner = DrawTable(draws, bounds or {})

    @property
    def worth(self) -> float:
        """Give the number of independent draws that these equal. A Markov chain's are fewer."""
        return independent_count(_side_by_side(self._inner.columns))

    @property
    def reach(self) -> float:
        """Give the least probability for which they speak. It is that of 10 independent draws."""
        return ENOUGH / self.worth

    def __repr__(self) -> str:
        return f"Draws: {self._inner.in_words(self.worth)}"


def _side_by_side(columns: Mapping[str, np.ndarray]) -> np.ndarray:
    return np.column_stack([own.reshape(len(own), -1) for own in columns.values()])


def _column(name: object, given: PyTree) -> np.ndarray:
    role = f"the draws of {name!r}" if name else "the draws"
    column = np.atleast_1d(np.array(numeric(role, given), float))
    require_finite(role, column)
    return column


def _require_spread(table: np.ndarray, entries: Sequence[str]) -> None:
    if len(table) < (least := max(_LEAST_DRAWS, _DRAWS_BY_COLUMN * len(entries))):
        raise ValueError(
            f"Draws needs at least {least} rows for {len(entries)} numbers, and has {len(table)}. "
            "Join a sampler's chains into one; for a few tests, use jkrig.distribution(data=...)"
        )
    for name, column in zip(entries, table.T, strict=True):
        values, counts = np.unique(column, return_counts=True)
        if len(values) < _LEAST_VALUES or counts.max() > len(column) / 10:
            raise ValueError(
                f"{counts.max()} draws of {name!r} are {values[counts.argmax()]:g}, which no "
                "smooth law can give; state a discrete or constant input apart"
            )
