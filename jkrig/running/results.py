"""What a study returns."""

import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from typing import Generic, NamedTuple, TypeVar, cast

import jax
import numpy as np
from numpy.typing import ArrayLike

from jkrig.common.display import Displayed, to_its_error
from jkrig.common.facade import Facade
from jkrig.estimation.function import DesignFunction
from jkrig.kriging.model import Model
from jkrig.optimize.answer import Checks
from jkrig.optimize.optimum import optimum
from jkrig.problem.measures import Constraint, Measure
from jkrig.problem.variables import Value
from jkrig.running.findings import Findings
from jkrig.sampling.marginals.reading import Distribution
from jkrig.storage.export import write_csv

Number = TypeVar("Number", float, np.ndarray)


class Iteration(NamedTuple):
    """The answer after `nfev` calls. `region` is the trust region's bounds by name, if any."""

    nfev: int
    x: dict
    fun: float | np.ndarray
    error: float | np.ndarray
    region: dict[str, tuple[float, float]] | None
    interval: tuple[float, float] | None
    constraints: np.ndarray


@dataclass(frozen=True, repr=False, eq=False)
class Reported(Displayed, Facade[Findings]):
    """What every study reports."""

    _inner: Findings
    nfev: int
    njev: int
    history: list[Iteration]
    simulations: dict[str, np.ndarray]
    cost: float

    @property
    def x(self) -> dict:
        """The design by name; for a front, an array for each name."""
        return self.history[-1].x

    @property
    def success(self) -> bool:
        """Whether it converged with all constraints kept, and a default strategy's checks held."""
        return self._inner.answer.success

    @property
    def checks(self) -> Checks:
        """How many `simulations` sought to refute it: `agreed`, `contradicted` and `failed`."""
        return self._inner.answer.checks

    @property
    def message(self) -> str:
        """Why it stopped."""
        return self._inner.answer.message

    @cached_property
    def model(self) -> Model | None:
        """The last kriging model: from the problem's `inputs` to the responses."""
        surrogate = self._inner.answer.surrogate
        return surrogate.as_model() if surrogate else None

    def report(self, path: str | os.PathLike, *, title: str | None = None) -> None:
        """Write the answer and the evidence for it as one HTML file, which needs no network.

        Args:
            path: The file, which is written whole or not at all.
            title: Its heading; by default the kind of study.
        """
        record = import_module("jkrig.report.record").Record.of_result(self)  # On first use
        import_module("jkrig.report.page").write_report(record, path, title)

    def _tail(self) -> dict[str, object]:
        verdict = {"success": self.success, "message": self.message}
        calls: dict[str, object] = {"nfev": self.nfev}
        if self._inner.data.cheaper:
            each = " + ".join(str(level.proposed) for level in self._inner.data.levels)
            calls["cost"] = f"{self.cost:g} full runs; points by fidelity: {each}"
        return calls | {"checks": str(self.checks)} | verdict


class _Answer(Reported, Generic[Number]):
    @property
    def fun(self) -> Number:
        """The objective or the probability at `x`; a front has a row of objectives a design."""
        return cast(Number, self.history[-1].fun)

    @property
    def error(self) -> Number:
        """The standard error of `fun`."""
        return cast(Number, self.history[-1].error)

    def function(
        self, index: int | str | Measure | None = None, *, samples: int = 16384, seed: int = 0
    ) -> DesignFunction:
        """A measure on the surrogate, as a pure JAX function of the design.

        Args:
            index: Its place among the objectives and then the constraints, or the measure itself,
                or the name of its response; by default the first that reads a response.
            samples: How many of θ, which then stay fixed.
            seed: For those samples.

        Returns:
            A pytree that is called with the design.
        """
        problem = self._inner.task.problem
        if isinstance(self, Risk) and set(problem.inputs) & set(problem.design):
            warnings.warn("the surrogate has seen one design only: keep `x` there", stacklevel=2)
        return DesignFunction(self._inner.function(self._inner.task.index_of(index), samples, seed))


class _Optimum(_Answer[Number]):
    @property
    def constraints(self) -> np.ndarray:
        """The value of each constrained quantity at `x`, in the order given."""
        return self.history[-1].constraints

    @property
    def constraint_errors(self) -> np.ndarray:
        """Their standard errors. A constraint counts as kept within two of them."""
        return self._inner.answer.errors[..., len(self._inner.task.objectives) :]


def with_error(value: float, error: float) -> str:
    return f"{to_its_error(value, error)} ± {error:.2g}" if error else f"{value:.5g}"


class Result(_Optimum[float]):
    """The answer of `minimize`.

    Besides the properties below it has `nfev` (simulator calls), `njev` (those that gave
    derivatives), `cost` (that of the calls, in full runs), `history`,
    and `simulations` (all runs, as columns by name).

    Example:
        >>> problem = jkrig.Problem(
        ...     lambda p: {"loss": (p["a"] - p["b"]) ** 2},
        ...     design={"a": (0.0, 3.0)},
        ...     uncertain={"b": dist.Normal(1.0, 0.2)},
        ... )
        >>> result = jkrig.minimize(problem, "loss")
        >>> result.success, round(result.x["a"], 1), round(result.fun, 2)
        (True, 1.0, 0.04)
    """

    @cached_property
    def sensitivity(self) -> dict[str, float]:
        """All inputs by falling relative entropy, for the first measure near the optimum.

        A design variable's is against a uniform density over the trust region.
        """
        return self._inner.sensitivity(self._inner.task.index_of(None))

    @property
    def conservative(self) -> dict[str, Callable]:
        """Of `ConservativeRBDO`, the models that chose the design, by event: as "P(g < 0)".

        `model` is an ordinary one of the same simulations. Other strategies have none.
        """
        return dict(self._inner.answer.conservative)

    def optimum(
        self,
        *,
        measure: Measure | Constraint | None = None,
        index: int | None = None,
        uncertain: Mapping[str, Distribution] | None = None,
    ) -> dict[str, jax.Array]:
        """The surrogate's optimal design near `x`, differentiable in the parameters given.

        Args:
            measure: It replaces the study's like measure, and `measure <= limit` its limit too.
            index: The place of the measure to replace, where that is ambiguous.
            uncertain: Other distributions, by name.

        Returns:
            The design by name, within its bounds and constraints; NaN if no optimum is found.
            `Integer` and `Choice` variables stay as in `x`, and are left out.
        """
        index = self._inner.task.index_of(measure if index is None else index)
        return optimum(self._inner.program, index, measure, uncertain)

    def _summary(self) -> dict[str, object]:
        limits = zip(
            self._inner.task.constraints, self.constraints, self.constraint_errors, strict=True
        )
        rows = {
            f"constraint {place}": f"{with_error(value, error)} for {constraint}"
            for place, (constraint, value, error) in enumerate(limits, start=1)
        }
        return {"x": self.x, "fun": with_error(self.fun, self.error)} | rows | self._tail()


class Front(_Optimum[np.ndarray]):
    """The answer of `pareto`, ordered by the first objective. Other attributes as in `Result`.

    Example:
        >>> problem = jkrig.Problem(
        ...     lambda p: {"loss": (p["a"] - p["b"]) ** 2},
        ...     design={"a": (0.0, 3.0)},
        ...     uncertain={"b": dist.Normal(1.0, 0.2)},
        ... )
        >>> front = jkrig.pareto(problem, ["loss", lambda x: x["a"]])
        >>> list(front.table())[:3]
        ['a', 'objective 1: E[loss]', 'error 1']
    """

    def _design(self, row: np.intp) -> dict[str, Value]:
        return self._inner.task.space.named(self._inner.answer.x[row])

    def knee(self) -> dict[str, Value]:
        """The design that bulges most towards the ideal point, with objectives scaled to [0, 1].

        A probability that spans more than two decades counts by its logarithm, as in `plot`.

        Returns:
            The design by name.
        """
        return self._design(self._inner.knee())

    def compromise(self, weights: ArrayLike) -> dict[str, Value]:
        """The design whose largest weighted, scaled objective is least (Tchebycheff).

        Args:
            weights: One for each objective, none negative.

        Returns:
            The design by name.
        """
        unit = self._inner.scaled_front()
        weights = np.asarray(weights, dtype=float)
        if weights.shape != unit.shape[1:] or not (weights >= 0).all() or not weights.any():
            raise ValueError(
                f"weights must be {unit.shape[1]} numbers, none negative; got {weights}"
            )
        return self._design(np.argmin((weights * unit).max(axis=1) + 1e-6 * unit.sum(axis=1)))

    def table(self) -> dict[str, np.ndarray]:
        """The front's designs, estimates and errors.

        Returns:
            Columns by name, ready for `pandas.DataFrame`.
        """
        table = dict(self.x)
        for index, objective in enumerate(self._inner.task.objectives):
            table[f"objective {index + 1}: {objective}"] = self.fun[:, index]
            table[f"error {index + 1}"] = self.error[:, index]
        for index, constraint in enumerate(self._inner.task.constraints):
            table[f"constraint {index + 1}: {constraint}"] = self.constraints[:, index]
            table[f"constraint error {index + 1}"] = self.constraint_errors[:, index]
        return table

    def to_csv(self, path: str | os.PathLike) -> None:
        """Write `table` to a file.

        Args:
            path: The file, which is written whole or not at all.
        """
        write_csv(self.table(), path)

    def _summary(self) -> dict[str, object]:
        columns = zip(self._inner.task.objectives, self.fun.T, strict=True)
        ranges = {
            f"{i + 1}: {o}": f"{v.min():.4g} to {v.max():.4g}"
            for i, (o, v) in enumerate(columns)
            if len(v)
        }
        knee = {"knee": self.knee()} if len(self.fun) else {}
        return {"designs": len(self.fun)} | ranges | knee | self._tail()


class Risk(_Answer[float]):
    """The answer of `failure_probability`. Other attributes as in `Result`.

    Example:
        >>> problem = jkrig.Problem(lambda p: {"g": 2 - p["a"]}, uncertain={"a": dist.Normal()})
        >>> fails = jkrig.Probability("g", below=0)
        >>> low, high = jkrig.failure_probability(problem, fails).interval
        >>> low < 0.02275 < high
        True
    """

    @property
    def probability(self) -> float:
        """The estimate; the same as `fun`."""
        return self.fun

    @property
    def interval(self) -> tuple[float, float]:
        """A 95 % interval that covers the sampling's error and the surrogate's."""
        assert self._inner.answer.interval
        return self._inner.answer.interval

    def _summary(self) -> dict[str, object]:
        value, *ends = (to_its_error(p, self.error) for p in (self.probability, *self.interval))
        rows = {"event": str(self._inner.task.objectives[0]), "probability": value}
        return rows | {"interval": ends} | self._tail()
