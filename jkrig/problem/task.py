"""A task is a question about a problem: what to minimise or estimate, under which constraints."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import ClassVar, Self

import jax
import numpy as np
from jax import Array

from jkrig.common.facade import inner
from jkrig.measures.constraints import Constraint, measure_of
from jkrig.measures.expectations import Expected
from jkrig.measures.measure import Binding, Measure, bound, is_probability, leaves_of, outputs_of
from jkrig.measures.quantiles import TailMeasure
from jkrig.measures.quantity import Input
from jkrig.measures.readings import Reading, Shapes, in_readings
from jkrig.measures.sums import summands
from jkrig.numerics.seeds import Seed, number_of
from jkrig.problem.axes import Labelled
from jkrig.problem.explicit import ExplicitFunction
from jkrig.problem.problem import Problem, as_of_now
from jkrig.problem.space import InputSpace
from jkrig.problem.variables import Design

Quantity = Measure | ExplicitFunction
# Users may give a response's name, which stands for its mean, or a function of the design.
Objective = Measure | str | Callable[[dict], float | Array]
Limit = Constraint | Callable[[dict], float | Array]


@dataclass(frozen=True)
class Task:
    """A `Task` holds what the lower layers know of a question. Each kind is a subclass."""

    kind: ClassVar[str]  # It is the name of the public function, and stored studies hold it.
    is_fixed: ClassVar[bool] = False  # The question is about one given design.
    takes_arrays: ClassVar[bool] = False  # It is about whole arrays, and not numbers read of them.

    problem: Problem
    objectives: tuple[Quantity, ...]
    constraints: tuple[Constraint, ...]
    x: np.ndarray | None  # This is the start, or the design that is asked about.
    seed: int
    # Once the simulator has returned arrays, these hold what measures read of them, and all shapes.
    readings: tuple[Reading, ...] = ()
    shapes: Shapes = field(default_factory=dict)
    # This tells whether a `failure_probability`'s event has turned out to be the usual, safe side.
    is_yield: bool = False
    # The event's responses are modelled as mere pass or fail, since their values have misled.
    by_signs: bool = False
    # These are the objectives and the constraints as the user gave them, for a what-if to change.
    given: tuple[Sequence[Objective], Sequence[Limit]] = ((), ())
    # The old runs are an earlier study's, so they were spread and checked as this one's would be.
    is_follow_up: bool = False
    withheld: tuple[int, ...] = ()  # These rows of them were its far probes, which it did not fit.

    @classmethod
    def of(
        cls,
        problem: Problem,
        objectives: Sequence[Objective],
        constraints: Sequence[Limit] | Limit = (),
        x: Design | None = None,
        seed: Seed = 0,
    ) -> Self:
        """Check what the user gave, before any simulation is paid for."""
        if not isinstance(problem, Problem):
            raise TypeError(f"the first argument must be a jkrig.Problem, not {problem!r}")
        number, problem = number_of(seed), as_of_now(problem)
        vector = cls.checked_design(problem, objectives, x)
        listed = constraints if isinstance(constraints, list | tuple) else [constraints]
        binding = binding_of(inner(problem), [*objectives, *listed])
        limits = tuple(_constraint(entry, binding) for entry in listed)
        quantities = tuple(quantity_for(objective, binding) for objective in objectives)
        task = cls(problem, quantities, limits, vector, number, given=(objectives, [*listed]))
        if quantities and not task.responses:
            raise ValueError(
                "no objective or constraint uses the simulator; name a response, as in "
                "jkrig.Expected('stress'), or use scipy.optimize for known functions"
            )
        return task

    @classmethod
    def checked_design(
        cls, problem: Problem, objectives: Sequence[Objective], x: Design | None
    ) -> np.ndarray | None:
        """Check that the question can be asked of this problem, and give its `x` as a vector."""
        if not problem.design:
            raise ValueError("the problem has no design variables to choose")
        return None if x is None else inner(problem).vector(x, "start")

    @property
    def space(self) -> InputSpace:
        return inner(self.problem)

    @property
    def has_tails(self) -> bool:
        """Tell whether rare inputs decide the answer."""
        parts = (part for measure in self.measures for _, part in summands(measure))
        return any(is_probability(part) or isinstance(part, TailMeasure) for part in parts)

    @property
    def roles(self) -> list[tuple[Quantity, Constraint | None]]:
        """Pair each of the `quantities` with the constraint on it, or None for an objective."""
        return [*((q, None) for q in self.objectives), *((c.measure, c) for c in self.constraints)]

    @property
    def quantities(self) -> list[Quantity]:
        """List the objectives, then what each constraint limits."""
        return [quantity for quantity, _ in self.roles]

    @property
    def measures(self) -> list[Measure]:
        return [quantity for quantity in self.quantities if isinstance(quantity, Measure)]

    @property
    def responses(self) -> list[str]:
        return list(dict.fromkeys(o.response for m in self.measures for o in outputs_of(m)))

    def index_of(self, which: int | str | Measure | Constraint | None) -> int:
        """Find a measure's place among `quantities`, from itself, its place or its response."""
        places = {i: q for i, q in enumerate(self.quantities) if isinstance(q, Measure)}
        if which is None:
            return next(iter(places))
        if isinstance(which, int | np.integer):
            found = [int(which)] if which in places else []
        elif isinstance(which, str):
            names = {which, *(own.name for own in self.readings if which in own.responses)}
            found = [i for i, m in places.items() if names & {o.response for o in outputs_of(m)}]
        else:
            given = measure_of(which)
            if isinstance(given, Measure):
                given = bound(given, binding_of(self.space, self.measures)._replace(known=None))
                given = in_readings(given, self.shapes, self.readings)
            found = _most_alike(places, given)
        if len(found) != 1:
            raise ValueError(
                f"{which!r} must pick out one of the study's measures; by index they are {places}"
            )
        return found[0]

    @property
    def conditions(self) -> np.ndarray | None:
        """Give the only designs that are worth a run, if the question is about a few."""
        return None

    @property
    def is_search(self) -> bool:
        """Tell whether the question is after the best designs, and not about given ones."""
        return not self.is_fixed and self.conditions is None

    def points_at(self, units: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Make points at designs in the unit cube. A given design stays so, to its last digit."""
        space = self.space
        if self.is_search:
            return space.at(units, u)
        given = self.start[None] if self.conditions is None else self.conditions
        gaps = np.abs(units[:, None] - space.to_unit(given)).sum(axis=2)
        return space.points(given[gaps.argmin(axis=1)], u)

    def require_shapes(self, shapes: Shapes) -> None:
        """Raise if the responses' shapes, which a first run shows, do not suit the question."""

    @property
    def start(self) -> np.ndarray:
        return self.space.centre if self.x is None else self.x


def _most_alike(places: dict[int, Measure], measure: object) -> list[int]:
    """Find the measure itself, else those that differ only in numbers, else in more.

    The last must still read the same responses.
    """

    def whole(own: Measure) -> tuple:
        return repr(own), jax.tree.structure(own)

    likenesses: list[Callable[..., object]] = [whole, jax.tree.structure, repr, outputs_of]
    for trait in likenesses if isinstance(measure, Measure) else []:
        if found := [index for index, own in places.items() if trait(own) == trait(measure)]:
            return found
    return []


def binding_of(space: InputSpace, given: Sequence[object]) -> Binding:
    """Give what the measures among the `given` objectives and constraints learn of a problem."""
    middle = space.medians.tolist()
    labelled = [isinstance(space.axes.get(name), Labelled) for name in space.names]
    inputs = tuple(map(Input, space.names, range(len(middle)), middle, labelled))
    stated = (measure_of(own) for own in given)
    measures = (Expected(own) if isinstance(own, str) else own for own in stated)
    responses = (
        output.response
        for leaf in (leaf for measure in measures for leaf in leaves_of(measure))
        for output in outputs_of(leaf)
        if not (leaf.quantity.function and output.response in (*space.names, *space.groups))
    )
    known = partial(ExplicitFunction, space=space)
    return Binding(inputs, next(responses, None), known, frozenset(space.expansions))


def quantity_for(given: object, binding: Binding) -> Quantity:
    if isinstance(given, str):
        return Expected(given)
    if isinstance(given, Measure):
        return bound(given, binding)
    if isinstance(given, type) and issubclass(given, Measure):
        raise TypeError(f"give {given.__name__} its quantity, as in {given.__name__}('loss')")
    if callable(given) and binding.known:
        return binding.known(given)
    raise TypeError(
        f"an objective is a measure, a response's name or a function of the design, not {given!r}"
    )


def _constraint(given: object, binding: Binding) -> Constraint:
    if isinstance(given, Constraint):
        return Constraint(
            quantity_for(given.measure, binding), given.limit, given.sign, given.is_target
        )
    if callable(given):
        return Constraint(quantity_for(given, binding), 0.0, 1)
    raise TypeError(
        f"a constraint is `measure <= limit`, `measure >= limit`, `measure == target`, or a "
        f"function of the design that must not be positive; got {given!r}"
    )
