"""What a study returns."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from jkrig.kriging.display import Displayed
from jkrig.kriging.model import Model
from jkrig.problem.layer import DesignFunction
from jkrig.problem.measures import Chance, Constraint, Measure
from jkrig.problem.observations import Observations
from jkrig.problem.optimum import Program, optimum
from jkrig.problem.task import Task
from jkrig.running.export import write_csv
from jkrig.running.functions import design_function
from jkrig.strategies.base import Report
from jkrig.strategies.modu_aim.fronts import log_chance, scaled


class Iteration(NamedTuple):
    """The answer after `nfev` calls. `region` is the trust region's bounds by name, if any."""

    nfev: int
    x: dict[str, Any]
    fun: Any
    error: Any
    region: dict[str, tuple[float, float]] | None
    interval: tuple[float, float] | None
    constraints: np.ndarray


@dataclass(frozen=True, repr=False, eq=False)
class _Answer(Displayed):
    _task: Task
    _report: Report
    _data: Observations
    nfev: int
    njev: int
    history: list[Iteration]
    simulations: dict[str, np.ndarray]

    @property
    def x(self) -> dict[str, Any]:
        """The design by name; for a front, an array for each name."""
        return self.history[-1].x

    @property
    def fun(self) -> Any:
        """The objective at `x`; for a front, (designs, objectives)."""
        return self.history[-1].fun

    @property
    def error(self) -> Any:
        """The standard error of `fun`."""
        return self.history[-1].error

    @property
    def success(self) -> bool:
        """Whether the method converged, with all constraints kept."""
        return self._report.success

    @property
    def message(self) -> str:
        """Why it stopped."""
        return self._report.message

    @property
    def model(self) -> Model | None:
        """The last kriging model: from the problem's `inputs` to the responses or their logs."""
        return self._report.surrogate.model if self._report.surrogate else None

    def function(self, index: Any = None, *, samples: int = 16384, seed: int = 0) -> DesignFunction:
        """A measure on the surrogate, as a pure JAX function of the design; by default the first.

        `index` is its place among the objectives and then the constraints, or the measure itself,
        or the name of its response.
        """
        problem = self._task.problem
        if isinstance(self, Risk) and set(problem.inputs) & set(problem.design):
            warnings.warn("the surrogate has seen one design only: keep `x` there", stacklevel=2)
        index = self._task.index_of(index)
        return design_function(self._task, self._report, self._data, index, samples, seed)

    def _tail(self) -> dict[str, Any]:
        return {"nfev": self.nfev, "success": self.success, "message": self.message}


class _Optimum(_Answer):
    @property
    def constraints(self) -> np.ndarray:
        """The value of each constrained quantity at `x`, in the order given."""
        return self.history[-1].constraints

    @property
    def constraint_errors(self) -> np.ndarray:
        """Their standard errors. A constraint counts as kept within two of them."""
        return self._report.errors[..., len(self._task.objectives) :]


def _with_error(value: float, error: float) -> str:
    return f"{value:.5g} ± {error:.2g}" if error else f"{value:.5g}"


class Result(_Optimum):
    """The answer of `minimize`.

    Besides the properties below it has `nfev` (simulator calls), `njev` (those that gave
    derivatives), `history`, and `simulations` (all runs, as columns by name).
    """

    @cached_property
    def sensitivity(self) -> dict[str, float]:
        """All inputs by falling relative entropy, for the first measure near the optimum."""
        with jax.enable_x64(True):
            return self._report.sensitivity()

    def optimum(
        self,
        *,
        measure: Measure | Constraint | None = None,
        index: int | None = None,
        uncertain: Mapping[str, Any] | None = None,
    ) -> dict[str, jax.Array]:
        """The surrogate's optimal design near `x`, differentiable in the parameters given.

        `measure` replaces the study's like measure, or the one at `index`; `measure <= limit`
        replaces the limit too. `uncertain` replaces distributions by name. Bounds and constraints
        are respected. It is NaN if no optimum is found.
        """
        index = self._task.index_of(measure if index is None else index)
        return optimum(self._program, index, measure, uncertain)

    @cached_property
    def _program(self) -> Program:
        return Program.of(self._task, self._report.x, self._report.values, self.function)

    def _summary(self) -> dict[str, Any]:
        limits = zip(self._task.constraints, self.constraints, self.constraint_errors, strict=True)
        rows = {
            f"constraint {place}": f"{_with_error(value, error)} for {constraint}"
            for place, (constraint, value, error) in enumerate(limits, start=1)
        }
        return {"x": self.x, "fun": _with_error(self.fun, self.error)} | rows | self._tail()


class Front(_Optimum):
    """The answer of `pareto`, ordered by the first objective. Other attributes as in `Result`."""

    def _scaled(self) -> np.ndarray:
        if not len(self.fun):
            raise ValueError(f"the front is empty: {self.message}")
        values = np.where(self._logarithmic(), log_chance(self.fun), self.fun)
        return scaled(values, values)

    def _logarithmic(self) -> np.ndarray:
        """Which objectives are chances that span more than two decades."""
        chances = [isinstance(objective, Chance) for objective in self._task.objectives]
        return chances & (self.fun.max(axis=0, initial=0) > 100 * self.fun.min(axis=0, initial=1))

    def _design(self, row: Any) -> dict[str, float]:
        return {name: float(values[row]) for name, values in self.x.items()}

    def knee(self) -> dict[str, float]:
        """The design that bulges most towards the ideal point, with objectives scaled to [0, 1].

        A probability that spans more than two decades counts by its logarithm, as in `plot`.
        """
        unit = self._scaled()
        total = unit.sum(axis=1)
        # On a straight or concave front nothing bulges, and the most balanced design stands in.
        return self._design(np.argmin(total if total.min() < 0.95 else unit.max(axis=1)))

    def compromise(self, weights: Any) -> dict[str, float]:
        """The design whose largest weighted, scaled objective is least (Tchebycheff)."""
        unit = self._scaled()
        weights = np.asarray(weights, dtype=float)
        if weights.shape != unit.shape[1:] or not (weights >= 0).all() or not weights.any():
            raise ValueError(
                f"weights must be {unit.shape[1]} numbers, none negative; got {weights}"
            )
        return self._design(np.argmin((weights * unit).max(axis=1) + 1e-6 * unit.sum(axis=1)))

    def table(self) -> dict[str, np.ndarray]:
        """The front as columns by name, ready for `pandas.DataFrame`."""
        table = dict(self.x)
        for index, objective in enumerate(self._task.objectives):
            table[f"objective {index + 1}: {objective}"] = self.fun[:, index]
            table[f"error {index + 1}"] = self.error[:, index]
        for index, constraint in enumerate(self._task.constraints):
            table[f"constraint {index + 1}: {constraint}"] = self.constraints[:, index]
            table[f"constraint error {index + 1}"] = self.constraint_errors[:, index]
        return table

    def to_csv(self, path: str | os.PathLike) -> None:
        """Write `table` to a file."""
        write_csv(self.table(), path)

    def _summary(self) -> dict[str, Any]:
        columns = zip(self._task.objectives, self.fun.T, strict=True)
        ranges = {
            f"{i + 1}: {o}": f"{v.min():.4g} to {v.max():.4g}"
            for i, (o, v) in enumerate(columns)
            if len(v)
        }
        knee = {"knee": self.knee()} if len(self.fun) else {}
        return {"designs": len(self.fun)} | ranges | knee | self._tail()


class Risk(_Answer):
    """The answer of `failure_probability`. Other attributes as in `Result`."""

    @property
    def probability(self) -> float:
        """The estimate; the same as `fun`."""
        return self.fun

    @property
    def interval(self) -> tuple[float, float]:
        """A 95 % interval that covers the sampling's error and the surrogate's."""
        assert self._report.interval
        return self._report.interval

    def _summary(self) -> dict[str, Any]:
        event = {"event": str(self._task.objectives[0]), "probability": self.probability}
        return event | {"interval": self.interval} | self._tail()
