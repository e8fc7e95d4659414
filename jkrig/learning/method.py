"""A strategy works as a state and a step, both of which the study can store."""

import re
from functools import singledispatch
from typing import ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from jkrig.learning.levels import Runs
from jkrig.learning.settings import Strategy
from jkrig.measures.measure import performance_of
from jkrig.measures.quantiles import TailMeasure
from jkrig.measures.sampled import Sampled
from jkrig.measures.sums import Sum
from jkrig.numerics.types import Rng
from jkrig.optimize.answer import Answer
from jkrig.problem.fidelity import costs_of
from jkrig.problem.simulations import NO_POINTS, Simulations
from jkrig.problem.task import Task

Settings = TypeVar("Settings", bound=Strategy)
State = TypeVar("State")

# These settings decide which points come next, and nothing about what those before have shown.
STEERING = ("batch", "asynchronous", "acquisition", "seed", "x")

# A problem may have these features, for which a paper's method does not provide.
DISCRETE_DESIGNS = "Integer or Choice variables"
DISCRETE_INPUTS = "discrete uncertain inputs"
RANDOM_NOISE, NUMERICAL_NOISE = "noise='random'", "noise='numerical'"
TAILS = "Quantile or Superquantile"
FIDELITIES = "`cheaper` simulators"
COMPOSED, TARGETS = "sums of measures, or measures of your own", "targets (`==`)"
EVERYTHING = frozenset(
    [
        DISCRETE_DESIGNS,
        DISCRETE_INPUTS,
        RANDOM_NOISE,
        NUMERICAL_NOISE,
        TAILS,
        FIDELITIES,
        COMPOSED,
        TARGETS,
    ]
)


def features_of(task: Task) -> list[str]:
    has = {
        DISCRETE_DESIGNS: task.space.lattice.steps and not task.is_fixed,
        DISCRETE_INPUTS: task.space.discrete[len(task.space.design) :].any(),
        RANDOM_NOISE: task.problem.noise == "random",
        NUMERICAL_NOISE: task.problem.noise == "numerical",
        TAILS: any(isinstance(measure, TailMeasure) for measure in task.measures),
        FIDELITIES: task.problem.cheaper,
        COMPOSED: any(
            isinstance(m, Sum) or isinstance(performance_of(m), Sampled) for m in task.measures
        ),
        TARGETS: any(constraint.is_target for constraint in task.constraints),
    }
    return [feature for feature, present in has.items() if present]


class Step(NamedTuple, Generic[State]):
    state: State
    points: np.ndarray = NO_POINTS  # These are simulated next, the most useful first.
    answer: Answer | None = None  # This is the best answer so far.
    final: bool = False
    sampled: bool = False  # The points are a random sample, whose repeats count.
    cheaper: Runs = ()  # These are further points for each of the cheap levels.

    @staticmethod
    def of(state: State, runs: Runs, answer: Answer | None = None) -> "Step[State]":
        return Step(state, runs[0], answer, cheaper=runs[1:])

    @staticmethod
    def last(state: State, answer: Answer) -> "Step[State]":
        return Step(state, answer=answer, final=True)


class Method(Generic[Settings, State]):
    """A `Method` applies a strategy to a task. It calls no simulator, and never changes.

    `start` and `step` are pure functions of their arguments, and any simulations will do: the
    method's own, the user's, or those that another release chose. So a state is a cache, which
    saves fits and remembers the progress of a stopping rule. A final step's state is not used.

    Only a method with the setting `asynchronous` is stepped while runs are out. It may then ask
    for nothing, to wait for them, and its step is not final until they are in.
    """

    solves: ClassVar[tuple[str, ...]] = ("minimize",)
    supports: ClassVar[frozenset[str]] = frozenset()
    # A state stays valid when these settings change.
    adjustable: ClassVar[tuple[str, ...]] = ()

    def __init__(self, settings: Settings, task: Task) -> None:
        self.settings, self.task, self.space = settings, task, task.space

    def start(self, data: Simulations, rng: Rng) -> Step[State]:
        """Give the first state, and the points that `data` lacks before a first step."""
        raise NotImplementedError

    def step(self, state: State, data: Simulations, rng: Rng) -> Step[State]:
        raise NotImplementedError

    @property
    def asynchronous(self) -> bool:
        return getattr(self.settings, "asynchronous", False)

    @property
    def workers(self) -> int | None:
        """Give the number of workers for which the user has chosen the batch, if any."""
        return None

    @property
    def search(self) -> dict[str, str]:
        """Give all that steers the search, as text that is the same in any process."""
        own = {"strategy": type(self.settings).__name__, "seed": self.task.seed, "x": self.task.x}
        own |= {"noise": self.task.problem.noise, "costs": costs_of(self.task.problem.cheaper)}
        pairs = (own | vars(self.settings)).items()
        return {name: re.sub(r" at 0x\w+", "", repr(value)) for name, value in pairs}

    def first_centre(self, data: Simulations) -> np.ndarray:
        """Give the centre of the latest points, or else the user's start, in the unit cube."""
        if not data.proposed:
            return self.space.to_unit(self.task.start)
        latest = data.points[-max(data.proposed // 10, 1) :]
        return self.space.lattice.allowed(np.median(self.space.units(latest), axis=0).clip(0, 1))


@singledispatch
def method_of(strategy: Strategy, task: Task) -> Method:
    """Give the strategy's method. Each method registers itself for its class of settings."""
    if isinstance(strategy, Strategy):
        name = type(strategy).__name__
        raise TypeError(f"{name} has no method; give one the decorator @method_of.register({name})")
    raise TypeError(f"strategy must be a name or an object from jkrig.strategies, not {strategy!r}")
