"""A question takes part in the loop by assessing each new surrogate."""

from typing import ClassVar, Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from jaxtyping import PyTree

from jkrig.learning.acquisition import Rule
from jkrig.learning.checks.probes import Claim
from jkrig.learning.checks.record import Refutation
from jkrig.learning.levels import Allowance, Runs
from jkrig.learning.stopping import Streak, converged
from jkrig.numerics.types import Rng
from jkrig.optimize.answer import Answer
from jkrig.problem.simulations import NO_POINTS, Simulations
from jkrig.problem.task import Task
from jkrig.surrogate.surrogate import Surrogate
from jkrig.surrogate.updating import WarmStart

Memory = TypeVar("Memory")


class ResponseModel(Protocol):
    """A `ResponseModel` turns simulations into a surrogate, starting from its last fit."""

    def fit(
        self, data: Simulations, warm: WarmStart | None, rng: Rng
    ) -> tuple[Surrogate, WarmStart]: ...


class Evidence(NamedTuple):
    """`Evidence` is all that the loop knows after a fit."""

    task: Task
    data: Simulations
    # The surrogate is fitted to these runs, which lack the far probes that agreed with it.
    fitted: Simulations
    surrogate: Surrogate  # It is None if the task has no measure of a scalar response.
    levels: tuple[int, ...]  # The surrogate uses these cheap levels.
    checks: Refutation
    settled: Streak
    memory: PyTree  # The last assessment left this for the next.

    @property
    def worth(self) -> int:
        """Give the cost of the runs behind the surrogate, in full runs."""
        return self.fitted.worth(self.levels)


class Assessment(Generic[Memory]):
    """An `Assessment` is what one surrogate says of a question, and which runs would say more."""

    answer: Answer | None = None  # The last answer stands if there is none.
    passes: bool | None = None  # The answer is accurate enough; None means that it was not tested.
    # The answer may never pass, and so its checks do not wait for that.
    is_stalled: bool = False
    memory: Memory  # The next step gets it. Like any state, it holds only what can be stored.
    urgent: np.ndarray = NO_POINTS  # These points run first, and the answer waits for them.
    reason: ClassVar[str]  # A study that succeeds gives this as its message.
    # This is true if the test compares successive surrogates, since probes that agree would leave
    # the surrogate unchanged.
    needs_new_runs: ClassVar[bool] = False

    def __init__(self, evidence: Evidence) -> None:
        self.evidence, self.task, self.space = evidence, evidence.task, evidence.task.space
        self.memory = evidence.memory

    @property
    def rests_on_surrogate(self) -> bool:
        """Tell whether the answer is the surrogate's estimate over uncertain inputs."""
        return bool(self.space.uncertain)

    def claims(self) -> list[Claim]:
        """List what an answer that has passed claims, which the checks then try to refute."""
        raise NotImplementedError

    def probing(self, checks: Refutation, rng: Rng) -> tuple[Refutation, np.ndarray]:
        """Give the next round of probes, which is empty if the claims have stood enough of them."""
        if claims := self.claims():
            return checks.probing(claims, self.evidence.data, rng)
        return checks, self.evidence.data.points[:0]

    def limit_reached(self) -> str:
        """Give the reason to stop, if the question has a limit of its own and has reached it."""
        return ""

    def final(self, rng: Rng) -> Answer:
        """Give the answer with which a study ends, which may be worth more care than a step's."""
        assert self.answer
        return self.answer

    def concluded(self, answer: Answer) -> Answer:
        return converged(answer, self.reason)

    def batch_size(self, settled: Streak) -> int:
        """Give the size of the next batch, where the user has chosen none."""
        raise NotImplementedError

    def next_runs(
        self, rule: Rule | None, allowance: Allowance, data: Simulations, rng: Rng
    ) -> Runs:
        """Choose among the question's candidates by an acquisition `rule`, or else by its own."""
        raise NotImplementedError
