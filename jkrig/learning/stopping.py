"""Every strategy ends through `converged` or `stopped`, by the stopping rules here."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jkrig.optimize.answer import Answer
from jkrig.problem.simulations import Simulations
from jkrig.problem.task import Task


class Streak(NamedTuple):
    """A `Streak` counts a test's passes in a row. It takes `needed`, since each pass is noisy."""

    needed: int
    passes: int = 0

    def after(self, passed: bool | np.bool_) -> "Streak":
        return Streak(self.needed, self.passes + 1 if passed else 0)

    @property
    def complete(self) -> bool:
        return self.passes >= self.needed


def converged(answer: Answer, reason: str) -> Answer:
    """Mark the answer as a success, unless it has a fault."""
    message = answer.fault or _joined(reason, answer.message)
    return replace(answer, success=not answer.fault, message=message)


def stopped(answer: Answer, reason: str, advice: str = "") -> Answer:
    """Mark the answer as that of a study which ended before it converged."""
    message = _joined(reason, answer.fault, answer.message, advice)
    return replace(answer, success=False, message=message)


def call_limit_reached(data: Simulations, limit: float) -> str:
    """Give the reason to end a study that has no budget, once it reaches its strategy's `limit`."""
    if np.isfinite(data.remaining) or data.spent < limit:
        return ""
    calls = sum(level.proposed for level in data.levels)
    return f"not converged in {calls} calls, and a `budget` allows more"


def advice_on_limit(task: Task) -> str:
    advice = "check that the responses are smooth functions of the problem's `inputs`"
    return advice + ", and noise-free unless it has `noise`" * (not task.problem.noise)


def at_iteration_limit(answer: Answer, iterations: int, limit: int) -> Answer | None:
    return stopped(answer, f"no convergence in {limit} iterations") if iterations >= limit else None


def after_iterations(answer: Answer, iterations: int, planned: int) -> Answer | None:
    """Give the final answer after the `planned` iterations, for a method with no other test."""
    reason = f"finished its {planned} iteration{'s' * (planned > 1)}"
    return converged(answer, reason) if iterations >= planned else None


def _joined(*messages: str) -> str:
    return "; ".join(filter(None, messages))
