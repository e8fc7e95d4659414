"""A `Swept` is a measure along one or two design variables, with its band."""

import os
from typing import TYPE_CHECKING, cast

import numpy as np
from jaxtyping import PyTree

from jkrig.common.entries import grouped
from jkrig.measures.measure import is_probability
from jkrig.numerics.types import Json
from jkrig.problem.axes import Labelled, in_users_terms
from jkrig.questions.sweep.fragility import Fragile, LognormalFit, TotalRisk
from jkrig.questions.sweep.grid import Grid
from jkrig.running.findings import Findings
from jkrig.running.results import Revisable
from jkrig.sampling.statistics import Z_95
from jkrig.storage.export import write_csv

if TYPE_CHECKING:
    from jkrig.questions.sweep.question import Sweep


class SweepFindings(Findings):
    @property
    def grid(self) -> Grid:
        return cast("Sweep", self.task).grid

    @property
    def is_probability(self) -> bool:
        return is_probability(self.task.objectives[0])

    def band(self) -> np.ndarray:
        """Give the values, their errors and the two ends of their 95 % band, on the grid."""
        value, error = self.answer.values[:, 0], self.answer.errors[:, 0]
        ends = value + np.outer([-Z_95, Z_95], error)
        rows = value, error, *(ends.clip(0, 1) if self.is_probability else ends)
        return np.reshape(rows, (4, *self.grid.shape))

    def table(self) -> dict[str, np.ndarray]:
        space = self.task.space
        swept = {name: self.grid.designs[:, space.design.index(name)] for name in self.grid.ticks}
        name = str(self.task.objectives[0])
        heads = name, f"error of {name}", "2.5 %", "97.5 %"
        band = dict(zip(heads, self.band().reshape(4, -1), strict=True))
        return in_users_terms(swept, space.axes) | band

    def outline(self) -> Json:
        """Give in plain types all that a picture needs."""
        space, units = self.task.space, self.task.problem.units
        axes = {n: space.lattice.axes[space.design.index(n)] for n in self.grid.ticks}
        along = [
            {
                "name": f"{name} ({units[name]})" if name in units else name,
                "values": [
                    str(v) if is_label else v for v in map(axis.value, self.grid.ticks[name])
                ],
                "logarithmic": axis.logarithmic,
            }
            for name, axis in axes.items()
            for is_label in [isinstance(axis, Labelled)]
        ]
        own = {"name": str(self.task.objectives[0]), "probability": self.is_probability}
        return own | {"along": along, "band": self.band().tolist()}

    def fragile(self) -> Fragile:
        space, ((name, ticks), *others) = self.task.space, self.grid.ticks.items()
        is_label = space.lattice.labelled[space.design.index(name)]
        if others or not self.is_probability or is_label or ticks.min() < 0:
            raise ValueError(
                "a fragility curve is a probability along one variable, which is never negative"
            )
        return Fragile(*np.array([ticks, *self.band()[:2]])[:, ticks > 0])


class Swept(Revisable):
    """The answer of `sweep`. Other attributes as in `Result`.

    Along two variables, `value[i, j]` is at the first one's value `i` and the second one's `j`.

    Example:
        >>> problem = jkrig.Problem(
        ...     lambda p: {"usage": p["pga"] / p["strength"]},
        ...     design={"pga": (0.2, 3.0)},
        ...     uncertain={"strength": dist.LogNormal(0.0, 0.4)},
        ... )
        >>> curve = jkrig.sweep(problem, jkrig.Probability("usage", above=1), over="pga")
        >>> [round(number, 2) for number in curve.lognormal()]
        [1.0, 0.4, 0.0]

    Source:
        Baker (2015), "Efficient Analytical Fragility Function Fitting Using Dynamic Structural
        Analysis".
    """

    @property
    def _found(self) -> SweepFindings:
        return cast(SweepFindings, self._inner)

    @property
    def x(self) -> dict:
        """The values of each swept variable, and the one value of each other."""
        task = self._inner.task
        swept = in_users_terms(self._found.grid.ticks, task.space.axes)
        return grouped(task.space.named(task.start) | swept)

    @property
    def value(self) -> np.ndarray:
        """The measure at each design."""
        return self._found.band()[0]

    @property
    def error(self) -> np.ndarray:
        """The standard errors of `value`, from the sampling and the surrogate."""
        return self._found.band()[1]

    @property
    def interval(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper ends of each value's 95 % interval."""
        _, _, low, high = self._found.band()
        return low, high

    def lognormal(self) -> LognormalFit:
        """Fit a lognormal distribution function to a fragility curve.

        Returns:
            Its `median`, its `dispersion`, and as `misfit` its greatest distance from the curve.
        """
        return self._found.fragile().lognormal()

    def total_risk(self, hazard: PyTree) -> TotalRisk:
        """Integrate a fragility curve itself, and not its fit, over a hazard curve.

        Args:
            hazard: The rate at which each intensity is exceeded: a function of it, or a pair of
                intensities and rates. It may also be the intensity's SciPy distribution.

        Returns:
            The event's rate as `value`, its `interval`, and the share that lies `outside` the
            sweep.
        """
        return self._found.fragile().total(hazard)

    def table(self) -> dict[str, np.ndarray]:
        """Give a row for each design.

        Returns:
            Columns by name: the swept variables, the value, its error and its interval.
        """
        return self._found.table()

    def to_csv(self, path: str | os.PathLike) -> None:
        """Write `table` to a file.

        Args:
            path: The file, which is written whole or not at all.
        """
        write_csv(self.table(), path)

    def _summary(self) -> dict[str, object]:
        over = ", ".join(f"{len(own)} values of {n}" for n, own in self._found.grid.ticks.items())
        values = f"{self.value.min():.4g} to {self.value.max():.4g}"
        rows = {"measure": str(self._inner.task.objectives[0]), "over": over, "value": values}
        return rows | {"error": f"at most {self.error.max():.2g}"} | self._tail()
