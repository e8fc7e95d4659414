"""A study: ask for simulations and tell their results, or let it run them."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import cast

import jax
import numpy as np
from jaxtyping import PyTree

from jkrig.common.facade import Facade
from jkrig.common.names import require_flag
from jkrig.problem.problem import Problem
from jkrig.problem.task import Kind, Limit, Objective, Task
from jkrig.problem.variables import Design, Value
from jkrig.running.calling import Wanted, failure, read_responses, with_inputs_as_run
from jkrig.running.driver import Driver
from jkrig.running.loop import Loop
from jkrig.running.results import Front, Result, Risk
from jkrig.running.reviewing import set_up_fault
from jkrig.running.seeding import Old, input_numbers, seed_batch
from jkrig.running.spread import Spread
from jkrig.storage.ledger import MALFORMED, MISSING
from jkrig.strategies.choice import choose
from jkrig.strategies.settings import Strategy


@dataclass(frozen=True)
class Trial:
    """A simulation that a study asks for."""

    id: int
    inputs: dict[str, Value]
    fidelity: int  # 0 for the full simulator, 1 for `cheaper[0]`, and so on


class Study(Facade[Driver]):
    """The loop behind `minimize` and the other questions, for simulations run by hand.

    Args:
        problem: Its simulator may be None.
        objective: As in `minimize`; a list of them asks for a Pareto front, and none for the
            responses' distributions at `x`, as `propagate` does.
        constraints: As in `minimize`.
        start: As in `minimize`.
        x: This, or a problem with no design variables, asks for a failure probability.
        strategy: As in `minimize`.
        budget: As in `minimize`.
        seed: As in `minimize`.
        data: As in `minimize`.
        directory: With one, the same call in any later process goes on with the study.
        retries: As in `minimize`.
        same_simulator: As in `minimize`.
        responses: As in `propagate`.

    Example:
        >>> problem = jkrig.Problem(None, design={"a": (0.0, 1.0)})
        >>> study = jkrig.Study(problem, "loss", budget=12)
        >>> while trials := study.ask():
        ...     for trial in trials:
        ...         study.tell(trial.id, {"loss": (trial.inputs["a"] - 0.3) ** 2})
        >>> round(study.result().x["a"], 2)
        0.3
    """

    def __init__(
        self,
        problem: Problem,
        objective: Objective | list[Objective] | tuple[Objective, ...] | None = None,
        *,
        constraints: Sequence[Limit] = (),
        start: Design | None = None,
        x: Design | None = None,
        strategy: Strategy | str | None = None,
        budget: int | None = None,
        seed: int = 0,
        data: Old | None = None,
        directory: str | os.PathLike | None = None,
        retries: int = 1,
        same_simulator: bool = False,
        responses: Sequence[str] | None = None,
    ) -> None:
        require_flag("same_simulator", same_simulator)
        kind = _kind(problem, objective, constraints, start, x)
        objectives = _objectives(objective, responses)
        calls = np.inf if budget is None else whole_number("budget", budget, 0)
        with jax.enable_x64(True):
            task = Task.of(kind, problem, objectives, constraints, start if x is None else x, seed)
        folder = Path(directory).absolute() if directory else None
        loop = Loop(choose(task, strategy), calls, whole_number("retries", retries, 0))
        seeds = None if data is None else seed_batch(task, data)
        self._inner = Driver(loop, folder, seeds, same_simulator=same_simulator)

    def ask(self) -> list[Trial]:
        """Find out what to simulate.

        Returns:
            The trials that are waited for, each with an `id` and `inputs`; none once it has ended.
            An asynchronous strategy adds new ones to those that are still out. A trial's
            `fidelity` is 0 for the full simulator, 1 for `cheaper[0]`, and so on.
        """
        return [Trial(*own) for own in self._inner.ask()]

    def tell(
        self, id: int, responses: Mapping | tuple | None = None, *, error: str | None = None
    ) -> None:
        """Give one trial's result, in any order. It cannot be changed afterwards.

        Args:
            id: The trial's.
            responses: What a simulator would return. An input among them is the value that was
                run, where that is not the one asked for.
            error: Or why the trial failed.
        """
        if (responses is None) == (error is None):
            raise ValueError("give either the responses or error='why it failed'")
        ids = np.array([whole_number("a trial's id", id.id if isinstance(id, Trial) else id, 0)])
        if error is not None:
            outcome = failure(ids, "error", str(error))
        else:
            task = self._inner.task
            responses, inputs = _without_inputs(task, responses)
            outcome = read_responses(ids, responses, Wanted.of(task))
            if outcome.status[0] in (MISSING, MALFORMED):
                raise ValueError(
                    f"trial {ids[0]} needs all of {task.responses}: {outcome.causes[0]}"
                )
            if fault := set_up_fault(task, self._inner.ledger, outcome):
                raise ValueError(f"trial {ids[0]}: {fault}")
            outcome = with_inputs_as_run(outcome, inputs)
        self._inner.tell(outcome)

    def result(self) -> Result | Front | Risk | Spread:
        """Get the answer.

        Returns:
            The final one once `ask` returns nothing, and until then the best so far.
        """
        with self._inner.opened():
            return cast(Result | Front | Risk | Spread, self._inner.result())


def _without_inputs(task: Task, told: PyTree) -> tuple[PyTree, dict[str, float]]:
    """The responses that were told, and apart from them the inputs that were."""
    if isinstance(told, tuple) and told:
        responses, inputs = _without_inputs(task, told[0])
        return (responses, *told[1:]), inputs
    if not hasattr(told, "keys"):
        return told, {}
    names = [name for name in task.space.names if name in told and name not in task.responses]
    inputs = {name: input_numbers(task, name, [told[name]], repr(name)).item() for name in names}
    return {name: told[name] for name in told.keys() if name not in names}, inputs  # noqa: SIM118


def _objectives(objective: PyTree, responses: Sequence[str] | None) -> Sequence[Objective]:
    if objective is not None:
        if responses is not None:
            raise ValueError("`responses` asks for their distributions, which takes no objective")
        return objective if isinstance(objective, list | tuple) else [objective]
    names = [responses] if isinstance(responses, str) else responses or []
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise TypeError(f"responses must be a list of names, not {responses!r}")
    return list(dict.fromkeys(names))


def _kind(
    problem: object, objective: object, constraints: object, start: object, x: object
) -> Kind:
    if objective is None:
        if start is not None or constraints not in ((), []):
            raise ValueError("constraints and a `start` need an objective")
        return "propagate"
    several = isinstance(objective, list | tuple)
    if x is None and (several or getattr(problem, "design", True)):
        return "pareto" if several else "minimize"
    if several or start is not None or constraints not in ((), []):
        raise ValueError(
            "`x`, or a problem with no design variables, asks for one failure probability, which "
            "takes no constraints and no `start`"
        )
    return "failure_probability"


def whole_number(name: str, value: object, least: int) -> int:
    real = float(value) if isinstance(value, Real) and not isinstance(value, bool) else np.nan
    if not (least <= real < 2**63 and real % 1 == 0):
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(real)
