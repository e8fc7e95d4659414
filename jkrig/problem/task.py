"""A question about a problem: what to minimise or estimate, and under which constraints."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Literal

import jax
import numpy as np
from jax import Array

from jkrig.common.facade import inner
from jkrig.problem.expectations import Expected, with_todays_values
from jkrig.problem.explicit import ExplicitFunction
from jkrig.problem.measures import Constraint, Measure
from jkrig.problem.outputs import outputs_of
from jkrig.problem.probabilities import Event
from jkrig.problem.problem import Problem, as_of_now
from jkrig.problem.readings import Reading, Shapes, in_readings
from jkrig.problem.space import InputSpace
from jkrig.problem.variables import Design

Kind = Literal["minimize", "pareto", "failure_probability", "propagate"]
Quantity = Measure | ExplicitFunction
# What users may give: a response's name stands for its mean, and a function is one of the design.
Objective = Measure | str | Callable[[dict], float | Array]
Limit = Constraint | Callable[[dict], float | Array]


@dataclass(frozen=True)
class Task:
    kind: Kind
    problem: Problem
    objectives: tuple[Quantity, ...]
    constraints: tuple[Constraint, ...]
    x: np.ndarray | None  # The start, or the design that is asked about
    seed: int
    # Once the simulator has returned arrays: what the measures read of them, and all shapes
    readings: tuple[Reading, ...] = ()
    shapes: Shapes = field(default_factory=dict)
    # Whether the event of a `failure_probability` has turned out to be the usual, safe side
    is_yield: bool = False

    @classmethod
    def of(
        cls,
        kind: Kind,
        problem: Problem,
        objectives: Sequence[Objective],
        constraints: Sequence[Limit] | Limit,
        x: Design | None,
        seed: int,
    ) -> "Task":
        """Check what the user gave, before any simulation is paid for."""
        if not isinstance(problem, Problem):
            raise TypeError(f"the first argument must be a jkrig.Problem, not {problem!r}")
        if not isinstance(seed, int | np.integer) or seed < 0:
            raise ValueError(f"seed must be a whole number, not negative; got {seed!r}")
        problem = as_of_now(problem)
        vector: np.ndarray | None
        if kind == "failure_probability":
            if not isinstance(objectives[0], Event):
                raise TypeError(f"the event must be a jkrig.Probability, not {objectives[0]!r}")
            if not problem.uncertain and problem.noise != "random":
                raise ValueError("a failure probability needs uncertain inputs")
            space = inner(problem)
            vector = space.vector(x or {}, "x", bounded=False)
            for name, value, low, high in zip(
                space.design, vector, space.lower, space.upper, strict=True
            ):
                if not low <= value <= high:
                    note = f"x[{name!r}] = {value:g} is outside its bounds ({low:g}, {high:g})"
                    warnings.warn(note, stacklevel=5)
        elif kind == "propagate":
            if not problem.uncertain and problem.noise != "random":
                raise ValueError(
                    "there is nothing to propagate: the problem has no uncertain inputs"
                )
            vector = inner(problem).vector(x or {}, "x")
        elif not problem.design:
            raise ValueError("the problem has no design variables to choose")
        else:
            vector = None if x is None else inner(problem).vector(x, "start")
        if kind == "pareto" and len(objectives) < 2:
            raise ValueError("a Pareto front needs two or more objectives; for one, use minimize")
        listed = constraints if isinstance(constraints, list | tuple) else [constraints]
        limits = tuple(_constraint(entry, problem) for entry in listed)
        quantities = tuple(_quantity(objective, problem) for objective in objectives)
        task = cls(kind, problem, quantities, limits, vector, int(seed))
        if not task.measures and kind != "propagate":
            raise ValueError(
                "no objective or constraint uses the simulator; name a response, as in "
                "jkrig.Expected('stress'), or use scipy.optimize for known functions"
            )
        return task

    @property
    def space(self) -> InputSpace:
        return inner(self.problem)

    @property
    def is_fixed(self) -> bool:
        """Whether it asks about one given design."""
        return self.kind in ("failure_probability", "propagate")

    @property
    def roles(self) -> list[tuple[Quantity, Constraint | None]]:
        """Each of the `quantities` with the constraint on it, or None for an objective."""
        return [*((q, None) for q in self.objectives), *((c.measure, c) for c in self.constraints)]

    @property
    def quantities(self) -> list[Quantity]:
        """The objectives, then what each constraint limits."""
        return [quantity for quantity, _ in self.roles]

    @property
    def measures(self) -> list[Measure]:
        return [quantity for quantity in self.quantities if isinstance(quantity, Measure)]

    @property
    def responses(self) -> list[str]:
        return list(dict.fromkeys(o.response for m in self.measures for o in outputs_of(m)))

    def index_of(self, which: int | str | Measure | Constraint | None) -> int:
        """The place among `quantities` of a measure, given itself or by its place or response."""
        places = {i: q for i, q in enumerate(self.quantities) if isinstance(q, Measure)}
        if which is None:
            return next(iter(places))
        if isinstance(which, int | np.integer):
            found = [int(which)] if which in places else []
        elif isinstance(which, str):
            names = {which, *(own.name for own in self.readings if which in own.responses)}
            found = [i for i, m in places.items() if names & {o.response for o in outputs_of(m)}]
        else:
            given = which.measure if isinstance(which, Constraint) else which
            if isinstance(given, Measure):
                given = in_readings(given, self.shapes, self.readings)
            found = _most_alike(places, given)
        if len(found) != 1:
            raise ValueError(
                f"{which!r} must pick out one of the study's measures; by index they are {places}"
            )
        return found[0]

    @property
    def start(self) -> np.ndarray:
        return self.space.centre if self.x is None else self.x


def _most_alike(places: dict[int, Measure], measure: object) -> list[int]:
    """The measure itself; else those that differ only in numbers; else those of its responses."""
    likenesses: list[Callable[..., object]] = [id, jax.tree.structure, outputs_of]
    for trait in likenesses if isinstance(measure, Measure) else []:
        if found := [index for index, own in places.items() if trait(own) == trait(measure)]:
            return found
    return []


def _quantity(given: object, problem: Problem) -> Quantity:
    if isinstance(given, str):
        return Expected(given)
    if isinstance(given, Measure):
        return with_todays_values(given)
    if callable(given):
        return ExplicitFunction(given, inner(problem))
    raise TypeError(
        f"an objective is a measure, a response's name or a function of the design, not {given!r}"
    )


def _constraint(given: object, problem: Problem) -> Constraint:
    if isinstance(given, Constraint):
        return Constraint(_quantity(given.measure, problem), given.limit, given.sign)
    if callable(given):
        return Constraint(ExplicitFunction(given, inner(problem)), 0.0, 1)
    raise TypeError(
        f"a constraint is `measure <= limit`, `measure >= limit`, or a function of the design "
        f"that must not be positive; got {given!r}"
    )
