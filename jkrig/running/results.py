"""These classes are the common parts of what studies return."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, singledispatch
from typing import Generic, NamedTuple, TypeVar, cast

import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from jkrig.common.display import Displayed, to_its_error
from jkrig.common.entries import grouped
from jkrig.common.facade import Facade
from jkrig.common.names import require_flag
from jkrig.estimation.function import DesignFunction
from jkrig.kriging.model import Model
from jkrig.measures.constraints import Constraint
from jkrig.measures.measure import Measure, is_probability
from jkrig.numerics.seeds import Seed, number_of
from jkrig.optimize.answer import Checks
from jkrig.problem.uncertain.assembly import Key
from jkrig.problem.variables import Design
from jkrig.running.findings import Findings
from jkrig.running.reliability import Reliability

Number = TypeVar("Number", float, np.ndarray)


class Iteration(NamedTuple):
    """An `Iteration` is the answer after `nfev` calls. `region` bounds any trust region by name."""

    nfev: int
    x: dict
    fun: float | np.ndarray
    error: float | np.ndarray
    region: dict[str, tuple[float, float]] | None
    interval: tuple[float, float] | None
    constraints: np.ndarray
    constraint_errors: np.ndarray = np.empty(0)


@singledispatch
def write_report(
    result: object, path: str | os.PathLike, title: str | None, templates: bool
) -> None:
    """Write a result's report. `jkrig.report` registers the writer, since it is a higher layer."""
    raise TypeError(f"{type(result).__name__} has no report")


@dataclass(frozen=True, repr=False, eq=False)
class Reported(Displayed, Facade[Findings]):
    """`Reported` holds what the result of every study has."""

    _inner: Findings
    nfev: int
    njev: int
    history: list[Iteration]
    simulations: dict[str, np.ndarray]
    cost: float

    @property
    def x(self) -> dict:
        """The design by name; for a front, an array for each name."""
        return grouped(self.history[-1].x)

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

    def report(
        self, path: str | os.PathLike, *, title: str | None = None, templates: bool = False
    ) -> None:
        """Write the answer and the evidence for it as one HTML file, which needs no network.

        Args:
            path: The file, which is written whole or not at all.
            title: Its heading; by default the kind of study.
            templates: Show the text of a `Command`'s templates, which may be confidential.
        """
        require_flag("templates", templates)
        write_report(self, path, title, templates)

    def _tail(self) -> dict[str, object]:
        verdict = {"success": self.success, "message": self.message}
        calls: dict[str, object] = {"nfev": self.nfev}
        if self._inner.data.cheaper:
            each = " + ".join(str(level.proposed) for level in self._inner.data.levels)
            calls["cost"] = f"{self.cost:g} full runs; points by fidelity: {each}"
        return calls | {"checks": str(self.checks)} | verdict


class Revisable(Reported):
    def what_if(
        self,
        *,
        uncertain: Mapping[str, PyTree] | Mapping[Key, PyTree] | None = None,
        correlation: PyTree = None,
        threshold: ArrayLike | Mapping[str, ArrayLike] | None = None,
        measure: Measure | Constraint | None = None,
        index: int | str | None = None,
        x: Design | None = None,
        **options: PyTree,
    ) -> PyTree:
        """Ask the question again with something changed, from all the runs that this study has.

        It simulates only where those runs do not reach, and checks its answer like any study.

        Args:
            uncertain: Other distributions, by name.
            correlation: Other correlations in place of all the problem's; `{}` for none.
            threshold: Another threshold for the event, or one for each response by name.
            measure: It replaces the study's like measure, and `measure <= limit` its limit too.
            index: The measure that is meant, where there are several; as in `function`.
            x: Other values of design variables. After a search it asks about that one design, and
                `x=result.x` about the design that was found. Without it the search is repeated.
            options: Those of `minimize`, by default as in this study. With `budget=0` nothing is
                simulated. A stored study keeps its what-ifs in its own directory.

        Returns:
            A result of this kind. For one design after a search it is the `Risk` of an event, or a
            `Swept` that holds one value of any other measure.
        """
        from jkrig.running.what_if import Changes, what_if  # It needs this module.

        changes = Changes(uncertain, correlation, threshold, measure, index, x)
        return what_if(self, changes, options)


class Estimated(Revisable, Generic[Number]):
    @property
    def fun(self) -> Number:
        """The objective or the probability at `x`; a front has a row of objectives a design."""
        return cast(Number, self.history[-1].fun)

    @property
    def error(self) -> Number:
        """The standard error of `fun`."""
        return cast(Number, self.history[-1].error)

    def function(
        self, index: int | str | Measure | None = None, *, samples: int = 16384, seed: Seed = 0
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
        if self._inner.task.is_fixed and set(problem.inputs) & set(problem.design):
            warnings.warn("the surrogate has seen one design only: keep `x` there", stacklevel=2)
        place = self._inner.task.index_of(index)
        return DesignFunction(self._inner.function(place, samples, number_of(seed)))


def reliability_of(
    findings: Findings, which: int | str | Measure | None, row: tuple[int, ...] = ()
) -> Reliability:
    places = [i for i, own in enumerate(findings.task.quantities) if is_probability(own)]
    index = places[0] if which is None and places else findings.task.index_of(which)
    if index not in places:
        raise ValueError(f"{findings.task.quantities[index]} is no probability, and has no index")
    return Reliability(findings, index, row)


class Optimised(Estimated[Number]):
    @property
    def constraints(self) -> np.ndarray:
        """The value of each constrained quantity at `x`, in the order given."""
        return self.history[-1].constraints

    @property
    def constraint_errors(self) -> np.ndarray:
        """The standard errors of `constraints`. A constraint counts as kept within two of them."""
        return self._inner.answer.errors[..., len(self._inner.task.objectives) :]


def with_error(value: float, error: float) -> str:
    return f"{to_its_error(value, error)} ± {error:.2g}" if error else f"{value:.5g}"
