"""An input space maps between the user's values, the unit cube of designs, and standard normals."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from math import prod

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree
from numpy.typing import ArrayLike
from scipy.special import ndtr

from jkrig.common.entries import flattened, grouped
from jkrig.common.names import unknown
from jkrig.kriging.columns import Labels
from jkrig.numerics.precision import call_in_float64, with_float64
from jkrig.numerics.tiles import in_chunks
from jkrig.problem.axes import WHOLE_NUMBERS, Axis, Labelled, in_users_terms, values_by_name
from jkrig.problem.expanding import Expander
from jkrig.problem.lattice import Lattice
from jkrig.problem.variables import Design, Value
from jkrig.sampling.densities import normal_points
from jkrig.sampling.inputs import RandomInputs
from jkrig.sampling.joint.expansions import Expansion

_TABULATED = np.linspace(-4, 4, 201)  # A sample gives quantiles at these normal scores.
_DRAWN_ENTRIES = 2**23


@dataclass(frozen=True, eq=False)
class InputSpace:
    """A point is a row of the design variables and then the uncertain inputs, in users' units.

    Searches move `unit` designs in the unit cube, and samplers draw standard normals `u`.
    """

    design: tuple[str, ...]
    uncertain: tuple[str, ...]
    inputs: tuple[str, ...]  # The simulator depends on these names.
    lattice: Lattice
    random: RandomInputs
    tabulates: bool  # If so, each design needs a table of some distribution.
    expansions: tuple[Expansion, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        return self.design + self.uncertain

    @property
    def expander(self) -> Expander:
        return Expander(self.names, self.expansions)

    @cached_property
    def groups(self) -> dict[str, list[int]]:
        """Give each uncertain input's places in `uncertain`. An array or a field has several."""
        owners = {mode: own.name for own in self.expansions for mode in own.modes}
        groups: dict[str, list[int]] = {}
        for place, name in enumerate(self.uncertain):
            groups.setdefault(owners.get(name, getattr(name, "array", name)), []).append(place)
        return groups

    @cached_property
    def columns(self) -> np.ndarray:
        """Give the places of `inputs` in a point."""
        return np.array([self.names.index(name) for name in self.inputs])

    @property
    def read_designs(self) -> np.ndarray:
        """Tell which design variables the simulator reads. Others may only move random inputs."""
        return np.isin(self.design, self.inputs)

    @property
    def lower(self) -> np.ndarray:
        return self.lattice.lower

    @property
    def upper(self) -> np.ndarray:
        return self.lattice.upper

    @property
    def centre(self) -> np.ndarray:
        return self.lattice.centre

    @cached_property
    def axes(self) -> dict[str, Axis]:
        """Give the axes of the design variables, and of uncertain inputs that are whole numbers."""
        axes = dict(zip(self.design, self.lattice.axes, strict=True))
        return axes | {self.uncertain[place]: WHOLE_NUMBERS for place in self.random.whole}

    @cached_property
    def discrete(self) -> np.ndarray:
        """Tell for each of the `names` whether it is discrete."""
        uncertain = np.isin(
            np.arange(len(self.uncertain)), [*self.random.discrete, *self.random.whole]
        )
        return np.append(self.lattice.discrete, uncertain)

    @cached_property
    def labels(self) -> Labels:
        """Give the names and the categories of a model's inputs."""
        labels = {n: a.values for n, a in self.axes.items() if isinstance(a, Labelled)}
        for place, marginal in self.random.discrete.items():
            if not marginal.ordered:
                labels[self.uncertain[place]] = tuple(range(int(np.max(marginal.values)) + 1))
        categories = tuple(tuple(map(str, labels.get(name, ()))) or None for name in self.inputs)
        return Labels(self.inputs, None, categories if any(categories) else None)

    @cached_property
    @with_float64
    def medians(self) -> np.ndarray:
        """Give the point of the middle design, with each uncertain input at its median."""
        return self.quantiles([0.0])[0]

    def named(self, x: np.ndarray) -> dict[str, Value]:
        """Give a design by name, with the values that the user knows."""
        return grouped(values_by_name(self.design, self.axes, x))

    def by_name(self, point: np.ndarray) -> dict[str, Value]:
        return values_by_name(self.names, self.axes, point)

    def whole(self, point: np.ndarray) -> dict[str, PyTree]:
        """Give a point as a simulator takes it, with arrays and fields."""
        return self.expander.whole(self.by_name(point), point)

    def table(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Give points as a vectorised simulator takes them."""
        columns = in_users_terms(dict(zip(self.names, points.T, strict=True)), self.axes)
        return self.expander.whole(columns, points)

    def vector(self, x: Design, role: str, *, bounded: bool = True) -> np.ndarray:
        """Check a design that is given by name, and turn it into a vector."""
        require_names(x := flattened(x, self.design), self.design, role)
        numbers = []
        for name, axis in zip(self.design, self.lattice.axes, strict=True):
            try:
                numbers.append(number := axis.number(x[name]))
            except ValueError as error:
                raise ValueError(f"{role}[{name!r}] {error}") from None
            strict = bounded or (axis.logarithmic and number <= 0)
            inside = axis.low <= number <= axis.high or not strict
            if not np.isfinite(number) or not inside:
                raise ValueError(
                    f"{role}[{name!r}] = {number} is outside its bounds ({axis.low}, {axis.high})"
                )
        return np.array(numbers)

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        return self.lattice.from_unit(unit)

    def to_unit(self, x: np.ndarray) -> np.ndarray:
        return self.lattice.to_unit(x)

    def unit_gradient(self, gradient: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Convert a gradient at the design `x` into one in the unit cube."""
        return gradient * self.lattice.stretch(x)

    def points(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Make points from standard normals and one design, or one design for each row."""
        x = np.broadcast_to(x, (len(u), len(self.design)))
        if not len(u) or not self.uncertain:
            return np.hstack([x, u])
        values = self._convert(RandomInputs.from_normal, x, u)
        for row, column in np.argwhere(np.isnan(values) & np.isfinite(u))[: self.tabulates]:
            name, design = self.uncertain[column], self.named(x[row])
            raise ValueError(f"the distribution of {name!r} is not valid at {design}")
        return np.hstack([x, values])

    def at(self, units: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Make `points` at the allowed designs that are nearest to these in the unit cube."""
        return self.points(self.from_unit(self.lattice.allowed(units)), u)

    def designs(self, points: np.ndarray) -> np.ndarray:
        return points[:, : len(self.design)]

    def units(self, points: np.ndarray) -> np.ndarray:
        return self.to_unit(self.designs(points))

    def model_inputs(self, points: np.ndarray) -> np.ndarray:
        return points[:, self.columns]

    def spaced(self, points: np.ndarray) -> np.ndarray:
        """Give the model's inputs for distances, with log scales, and with labels one-hot."""
        lattice, read = self.lattice, self.read_designs
        if not (lattice.logarithmic | lattice.labelled).any():
            return self.model_inputs(points)
        designs = lattice.embedded(np.where(read, self.units(points), 0.0))
        return np.hstack([designs, self.model_inputs(points)[:, read.sum() :]])

    def normals(self, points: np.ndarray, x: np.ndarray | None = None) -> np.ndarray:
        """Give the standard normals behind the points, at their own designs or else at `x`."""
        designs, values = np.split(points, [len(self.design)], axis=1)
        if not values.size:
            return values
        designs = designs if x is None else np.broadcast_to(x, designs.shape)
        return np.nan_to_num(self._convert(RandomInputs.to_normal, designs, values))

    def scores(self, u: np.ndarray) -> np.ndarray:
        """Give each input's own normal score. Unlike the columns of `u`, these are correlated."""
        return u @ np.asarray(self.random.mixing).T

    def from_scores(self, scores: np.ndarray) -> np.ndarray:
        mixing = np.asarray(self.random.mixing)
        return np.linalg.solve(mixing, scores.T).T if scores.size else scores

    def quantiles(self, scores: ArrayLike, x: np.ndarray | None = None) -> np.ndarray:
        """Give points at `x` or the middle design, with all inputs at each normal score in turn."""
        x, scores = self.centre if x is None else x, np.asarray(scores)
        points = self.points(x, self.from_scores(np.outer(scores, np.ones(len(self.uncertain)))))
        for column, table in self._joint_quantiles(x).items():
            points[:, column] = (
                table[np.abs(scores[:, None] - _TABULATED).argmin(axis=1)]
                if self.discrete[column]
                else np.interp(scores, _TABULATED, table)
            )
        return points

    def _joint_quantiles(self, x: np.ndarray) -> dict[int, np.ndarray]:
        """Sample the quantiles of inputs with a joint law, whose scores do not tell them."""
        known = vars(self).setdefault("_quantiles", {})
        if (key := x.tobytes()) not in known and self.random.joints:
            columns = [len(self.design) + place for place in self.random.in_joints]
            tables = np.quantile(
                self.drawn(x)[:, columns], ndtr(_TABULATED), axis=0, method="nearest"
            )
            known[key] = dict(zip(columns, tables.T, strict=True))
        return known.get(key, {})

    def drawn(self, x: np.ndarray, count: int = 2**14) -> np.ndarray:
        """Give points spread evenly over the uncertain inputs' law, which are always the same."""
        return self.points(x, normal_points(count, len(self.uncertain), np.random.default_rng(0)))

    def ranges(self, scores: ArrayLike, x: np.ndarray | None = None) -> dict[str, np.ndarray]:
        """Give the quantiles of each input's entries by name, at `x` or the middle design."""
        x = self.centre if x is None else x
        ranges = grouped(dict(zip(self.names, self.quantiles(scores, x).T, strict=True)))
        for own in self.expansions:
            if law := getattr(own, "marginal", None):
                rows = np.outer(np.asarray(scores), np.ones(prod(own.shape)))
                ranges[own.name] = np.asarray(law.from_normal(rows)).reshape(-1, *own.shape)
            else:
                count = 2 ** int(np.clip(np.log2(_DRAWN_ENTRIES / prod(own.shape)), 7, 13))
                drawn = Expander(self.names, (own,)).arrays(self.drawn(x, count))
                ranges[own.name] = np.quantile(drawn[own.name], ndtr(scores), axis=0)
        return ranges

    def _convert(self, method: Callable[..., Array], x: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Apply a method of the random inputs to each row, at that row's own design."""
        if not self.tabulates:
            return in_chunks(partial(call_in_float64, _by_row, self.random, method=method), x, rows)
        # Tables are dear, so the rows of one design share them.
        designs, places = np.unique(np.nan_to_num(x), axis=0, return_inverse=True)
        converted = np.empty(rows.shape)
        for place, design in enumerate(designs):
            own = places.ravel() == place
            at_design = partial(call_in_float64, method, self.random, design)
            converted[own] = in_chunks(at_design, rows[own])
        return converted


def require_names(x: object, names: Sequence[str], role: str) -> None:
    if not isinstance(x, Mapping):
        raise TypeError(f"{role} must be a dict with the keys {list(names)}")
    for name in x.keys() - set(names):
        raise ValueError(f"{role} has an {unknown('design variable', name, names)}")
    if missing := [name for name in names if name not in x]:
        raise ValueError(f"{role} lacks the design variables {missing}")


def values_at(random: RandomInputs, xs: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Give the random inputs' values for each row of standard normals, at its own design."""
    method = RandomInputs.from_normal
    return in_chunks(partial(call_in_float64, _by_row, random, method=method), xs, u)


def _by_row(random: RandomInputs, x: Array, rows: Array, *, method: Callable[..., Array]) -> Array:
    if not random.follow_design:
        return method(random, x[0], rows)
    return jax.vmap(lambda x, row: method(random, x, row[None])[0])(x, rows)
