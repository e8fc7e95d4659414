"""A question about a problem: what to minimise or estimate, and under which constraints."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import jax
import numpy as np

from jkrig.problem.chances import Event
from jkrig.problem.expectations import Expected
from jkrig.problem.known import Known
from jkrig.problem.measures import Constraint, Measure
from jkrig.problem.problem import Problem

Kind = Literal["minimize", "pareto", "failure_probability"]
Quantity = Measure | Known


@dataclass(frozen=True)
class Task:
    kind: Kind
    problem: Problem
    objectives: tuple[Quantity, ...]
    constraints: tuple[Constraint, ...]
    x: np.ndarray | None  # The start, or the design whose reliability is asked for
    seed: int

    @classmethod
    def of(
        cls,
        kind: Kind,
        problem: Problem,
        objectives: Sequence[Any],
        constraints: Any,
        x: Mapping[str, float] | None,
        seed: int,
    ) -> "Task":
        """Check what the user gave, before any simulation is paid for."""
        if not isinstance(problem, Problem):
            raise TypeError(f"the first argument must be a jkrig.Problem, not {problem!r}")
        if not isinstance(seed, int | np.integer) or seed < 0:
            raise ValueError(f"seed must be a whole number, not negative; got {seed!r}")
        vector: np.ndarray | None
        if kind == "failure_probability":
            if not isinstance(objectives[0], Event):
                raise TypeError(f"the event must be a jkrig.Probability, not {objectives[0]!r}")
            if not problem.uncertain:
                raise ValueError("a failure probability needs uncertain inputs")
            vector = problem._vector(x or {}, "x", bounded=False)
            for (name, (low, high)), value in zip(problem.design.items(), vector, strict=True):
                if not low <= value <= high:
                    note = f"x[{name!r}] = {value:g} is outside its bounds ({low:g}, {high:g})"
                    warnings.warn(note, stacklevel=5)
        elif not problem.design:
            raise ValueError("the problem has no design variables to choose")
        else:
            vector = None if x is None else problem._vector(x, "start")
        if kind == "pareto" and len(objectives) < 2:
            raise ValueError("a Pareto front needs two or more objectives; for one, use minimize")
        constraints = constraints if isinstance(constraints, list | tuple) else [constraints]
        limits = tuple(_constraint(entry, problem) for entry in constraints)
        quantities = tuple(_quantity(objective, problem) for objective in objectives)
        task = cls(kind, problem, quantities, limits, vector, int(seed))
        if not task.measures:
            raise ValueError(
                "no objective or constraint uses the simulator; name a response, as in "
                "jkrig.Expected('stress'), or use scipy.optimize for known functions"
            )
        return task

    @property
    def quantities(self) -> list[Quantity]:
        """The objectives, then what each constraint limits."""
        return [*self.objectives, *(constraint.measure for constraint in self.constraints)]

    @property
    def measures(self) -> list[Measure]:
        return [quantity for quantity in self.quantities if isinstance(quantity, Measure)]

    @property
    def responses(self) -> list[str]:
        return list(dict.fromkeys(c.response for m in self.measures for c in m._channels()))

    def index_of(self, which: Any) -> int:
        """The place among `quantities` of a measure, given itself or by its place or response."""
        places = {i: q for i, q in enumerate(self.quantities) if isinstance(q, Measure)}
        if which is None:
            return next(iter(places))
        if isinstance(which, int | np.integer):
            found = [int(which)] if which in places else []
        elif isinstance(which, str):
            found = [i for i, m in places.items() if which in {c.response for c in m._channels()}]
        else:
            found = _most_alike(places, which.measure if isinstance(which, Constraint) else which)
        if len(found) != 1:
            raise ValueError(
                f"{which!r} must pick out one of the study's measures; by index they are {places}"
            )
        return found[0]

    @property
    def start(self) -> np.ndarray:
        return self.problem._centre if self.x is None else self.x


def _most_alike(places: dict[int, Measure], measure: Any) -> list[int]:
    """The measure itself; else those that differ only in numbers; else those of its responses."""
    likenesses: list[Callable[[Measure], Any]] = [id, jax.tree.structure, lambda m: m._channels()]
    for trait in likenesses if isinstance(measure, Measure) else []:
        if found := [index for index, own in places.items() if trait(own) == trait(measure)]:
            return found
    return []


def _quantity(given: Any, problem: Problem) -> Quantity:
    if isinstance(given, str):
        return Expected(given)
    if isinstance(given, Measure):
        return given
    if callable(given):
        return Known(given, problem)
    raise TypeError(
        f"an objective is a measure, a response's name or a function of the design, not {given!r}"
    )


def _constraint(given: Any, problem: Problem) -> Constraint:
    if isinstance(given, Constraint):
        return Constraint(given.measure, given.limit, given.sign)
    if callable(given):
        return Constraint(Known(given, problem), 0.0, 1)
    raise TypeError(
        f"a constraint is `measure <= limit`, `measure >= limit`, or a function of the design "
        f"that must not be positive; got {given!r}"
    )
