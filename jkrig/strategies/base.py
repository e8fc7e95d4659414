"""What a strategy is: a generator that asks for points and is told all results so far.

It must be a deterministic function of the task and the results. A study resumes by telling a new
generator the stored results again, so no strategy has a state to save.
"""

from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, get_type_hints

import numpy as np

from jkrig.kriging.fitting import require_kernel
from jkrig.problem.observations import Observations
from jkrig.problem.surrogate import Surrogate
from jkrig.problem.task import Kind, Task
from jkrig.sampling.classifier import Classifier
from jkrig.sampling.densities import Mixture


class Box(NamedTuple):
    """A part of the design space, in coordinates where the whole is the unit cube."""

    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def around(cls, centre: np.ndarray, width: Any) -> "Box":
        return cls(np.maximum(centre - width / 2, 0.0), np.minimum(centre + width / 2, 1.0))

    @classmethod
    def whole(cls, dimension: int) -> "Box":
        return cls(np.zeros(dimension), np.ones(dimension))

    def place(self, unit: np.ndarray) -> np.ndarray:
        return self.lower + unit * (self.upper - self.lower)

    def holds(self, points: np.ndarray) -> Any:
        return ~((points < self.lower) | (points > self.upper)).any(axis=-1)

    def blocks(self, point: np.ndarray) -> np.ndarray:
        """For each variable, whether `point` is at an edge that is not the design space's own."""
        margin = 1e-3 * (self.upper - self.lower)
        low = (point <= self.lower + margin) & (self.lower > 0)
        return low | ((point >= self.upper - margin) & (self.upper < 1))


@dataclass(frozen=True)
class Report:
    """A strategy's best answer so far. For a Pareto front the arrays have one row a design."""

    x: np.ndarray
    values: np.ndarray  # Of the task's quantities: objectives, then constraints
    errors: np.ndarray
    surrogate: Surrogate | None = None
    densities: tuple[Mixture | None, ...] = ()  # Importance densities, by quantity
    region: Box | None = None
    interval: tuple[float, float] | None = None
    success: bool = False
    message: str = ""
    # Computed on demand, since only the last report is asked.
    sensitivity: Callable[[], dict[str, float]] = dict
    classifier: Classifier | None = None  # Of pass and fail, where that stands for a surrogate


class Step(NamedTuple):
    """Rows of design and uncertain values to simulate, most useful first."""

    points: np.ndarray
    report: Report | None = None


Steps = Generator[Step, Observations, Report]


class Strategy:
    """The base of all strategies, which are frozen dataclasses of settings."""

    _solves: ClassVar[tuple[Kind, ...]] = ("minimize",)

    def _steps(self, task: Task, data: Observations, rng: np.random.Generator) -> Steps:
        raise NotImplementedError

    def _require(self, *, positive: str = "", fractions: str = "", **choices: tuple) -> None:
        """Check the named settings, and a `kernel`, before any simulation is paid for."""
        self._require_numbers(positive, "be positive", lambda value: value > 0)
        self._require_numbers(fractions, "lie between 0 and 1", lambda v: (v >= 0) & (v <= 1))
        for name, allowed in choices.items():
            if getattr(self, name) not in allowed:
                raise ValueError(f"{name} must be one of {allowed}, not {getattr(self, name)!r}")
        require_kernel(getattr(self, "kernel", "auto"))

    def _require_numbers(self, names: str, rule: str, holds: Callable[[Any], Any]) -> None:
        for name in names.split():
            value = getattr(self, name)
            kind = str(get_type_hints(type(self))[name])
            if value is None and "None" in kind:
                continue
            numbers = np.asarray(value)
            if numbers.dtype.kind not in "iuf" or not np.all(holds(numbers)):
                raise ValueError(f"{name} must {rule}, not {value!r}")
            if "int" in kind:  # A count may be written as 1e4.
                if not np.all(np.isfinite(numbers) & (numbers == numbers.round())):
                    raise ValueError(f"{name} must be a whole number, not {value!r}")
                whole = numbers.astype(int).tolist()
                object.__setattr__(self, name, tuple(whole) if numbers.ndim else whole)


def unit_designs(task: Task, data: Observations) -> np.ndarray:
    return task.problem._to_unit(data.points[:, : len(task.problem.design)])


def affordable(count: float, data: Observations) -> int:
    return int(max(0, min(count, data.remaining)))


def joined(*messages: str) -> str:
    return "; ".join(filter(None, messages))
