"""The maps between the user's values, the unit cube of designs, and standard normals."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jkrig.common.names import unknown
from jkrig.numerics.precision import call_in_float64
from jkrig.numerics.tiles import in_chunks
from jkrig.sampling.inputs import RandomInputs


@dataclass(frozen=True, eq=False)
class InputSpace:
    """A point is a row of the design variables and then the uncertain inputs, in users' units.

    Searches move `unit` designs in the unit cube, and samplers draw standard normals `u`.
    """

    design: tuple[str, ...]
    uncertain: tuple[str, ...]
    inputs: tuple[str, ...]  # The names that the simulator depends on
    lower: np.ndarray
    upper: np.ndarray
    random: RandomInputs
    tabulates: bool  # Whether each design needs a table of some distribution

    @property
    def names(self) -> tuple[str, ...]:
        return self.design + self.uncertain

    @cached_property
    def columns(self) -> np.ndarray:
        """The places of `inputs` in a point."""
        return np.array([self.names.index(name) for name in self.inputs])

    @property
    def read_designs(self) -> np.ndarray:
        """Whether the simulator reads each design variable, which may only move random inputs."""
        return np.isin(self.design, self.inputs)

    @property
    def centre(self) -> np.ndarray:
        return (self.lower + self.upper) / 2

    def named(self, x: np.ndarray) -> dict[str, float]:
        return {name: float(value) for name, value in zip(self.design, x, strict=True)}

    def vector(self, x: Mapping[str, float], role: str, *, bounded: bool = True) -> np.ndarray:
        """A design given by name, checked."""
        require_names(x, self.design, role)
        vector = np.array([float(x[name]) for name in self.design])
        for name, value, low, high in zip(self.design, vector, self.lower, self.upper, strict=True):
            if not np.isfinite(value) or (bounded and not low <= value <= high):
                raise ValueError(
                    f"{role}[{name!r}] = {value} is outside its bounds ({low}, {high})"
                )
        return vector

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        return np.clip(self.lower + unit * (self.upper - self.lower), self.lower, self.upper)

    def to_unit(self, x: np.ndarray) -> np.ndarray:
        return (x - self.lower) / (self.upper - self.lower)

    def unit_gradient(self, gradient: np.ndarray) -> np.ndarray:
        """A gradient in the design, as one in the unit cube."""
        return gradient * (self.upper - self.lower)

    def points(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """From one design or one for each row, and standard normals."""
        x = np.broadcast_to(x, (len(u), len(self.design)))
        if not len(u) or not self.uncertain:
            return np.hstack([x, u])
        return np.hstack([x, self._convert(RandomInputs.from_normal, x, u)])

    def at(self, units: np.ndarray, u: np.ndarray) -> np.ndarray:
        """`points`, from designs in the unit cube."""
        return self.points(self.from_unit(units), u)

    def designs(self, points: np.ndarray) -> np.ndarray:
        return points[:, : len(self.design)]

    def units(self, points: np.ndarray) -> np.ndarray:
        return self.to_unit(self.designs(points))

    def model_inputs(self, points: np.ndarray) -> np.ndarray:
        return points[:, self.columns]

    def normals(self, points: np.ndarray, x: np.ndarray | None = None) -> np.ndarray:
        """The standard normals behind the points, at their own designs or else at `x`."""
        designs, values = np.split(points, [len(self.design)], axis=1)
        if not values.size:
            return values
        designs = designs if x is None else np.broadcast_to(x, designs.shape)
        return np.nan_to_num(self._convert(RandomInputs.to_normal, designs, values))

    def scores(self, u: np.ndarray) -> np.ndarray:
        """Each input's own normal score. Unlike the columns of `u`, these are correlated."""
        return u @ np.asarray(self.random.mixing).T

    def from_scores(self, scores: np.ndarray) -> np.ndarray:
        mixing = np.asarray(self.random.mixing)
        return np.linalg.solve(mixing, scores.T).T if scores.size else scores

    def quantiles(self, scores: ArrayLike) -> np.ndarray:
        """Points at the middle design, with all inputs at each of the normal `scores` in turn."""
        rows = np.outer(np.asarray(scores), np.ones(len(self.uncertain)))
        return self.points(self.centre, self.from_scores(rows))

    def _convert(self, method: Callable[..., Array], x: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """A method of the random inputs, on each row at its own design."""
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


def _by_row(random: RandomInputs, x: Array, rows: Array, *, method: Callable[..., Array]) -> Array:
    if not random.follow_design:
        return method(random, x[0], rows)
    return jax.vmap(lambda x, row: method(random, x, row[None])[0])(x, rows)
