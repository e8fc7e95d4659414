"""A `Study` asks for simulations and is told their results."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import cast

import jax
import numpy as np
from jaxtyping import PyTree

from jkrig.common.entries import flattened
from jkrig.common.facade import Facade
from jkrig.common.names import require_flag
from jkrig.learning.choice import choose
from jkrig.learning.settings import Strategy
from jkrig.numerics.seeds import Seed
from jkrig.problem.problem import Problem
from jkrig.problem.simulations import NO_POINTS
from jkrig.problem.task import Limit, Objective, Task
from jkrig.problem.variables import Design, Value
from jkrig.running.as_run import with_inputs_as_run
from jkrig.running.calling import Wanted, failure, read_responses
from jkrig.running.driver import Driver
from jkrig.running.earlier import Earlier
from jkrig.running.question import QUESTIONS, Question
from jkrig.running.reviewing import set_up_fault
from jkrig.running.seeding import Old, input_numbers, point_of, seed_batch, sources_of
from jkrig.running.stepper import Stepper
from jkrig.storage.ledger import MALFORMED, MISSING, Outcome


@dataclass(frozen=True)
class Trial:
    """A `Trial` is a simulation that a study asks for."""

    id: int
    inputs: dict[str, Value]
    fidelity: int  # 0 for the full simulator, 1 for `cheaper[0]`, and so on


class Study(Facade[Driver]):
    """The study behind `minimize` and the other questions, for simulations run by hand.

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
        measured: These ask for a calibration, with `x` and the next two as in `calibrate`.
        errors: As in `calibrate`.
        discrepancy: As in `calibrate`.
        over: This asks for the objective along design variables, with `x` as in `sweep`.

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
        seed: Seed = 0,
        data: Old | None = None,
        directory: str | os.PathLike | None = None,
        retries: int = 1,
        same_simulator: bool = False,
        responses: Sequence[str] | None = None,
        measured: PyTree = None,
        errors: PyTree = None,
        discrepancy: bool | Sequence[str] = False,
        over: PyTree = None,
    ) -> None:
        is_other = objective is not None or responses or constraints or start is not None
        if is_other if measured is not None else errors is not None or discrepancy:
            raise ValueError(
                "`measured`, with its `errors` and `discrepancy`, asks for a calibration, which "
                "takes no objective, constraints, `start` or `responses`"
            )
        if over is not None and (objective is None or responses or constraints or start):
            raise ValueError(
                "`over` asks for a sweep of one objective, which takes no constraints, `start` or "
                "`responses`"
            )
        with jax.enable_x64(True):
            if over is not None:
                task = cast(PyTree, QUESTIONS["sweep"]).along(problem, objective, over, x, seed)
            elif measured is None:
                objectives, design = _objectives(objective, responses), start if x is None else x
                question = _question(problem, objective, constraints, start, x)
                task = question.of(problem, objectives, constraints, design, seed)
            else:
                stated = problem, measured, errors, x, discrepancy, seed
                task = cast(PyTree, QUESTIONS["calibrate"]).of_measurements(*stated)
        self._inner = driver_of(task, strategy, budget, data, directory, retries, same_simulator)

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
        ids = np.array([whole_number("a trial's id", id.id if isinstance(id, Trial) else id, 0)])
        points = self._inner.points_of(ids) if self._inner.task.space.expansions else NO_POINTS
        outcome = self._outcome(ids, points, responses, error, f"trial {ids[0]}")
        if fault := set_up_fault(self._inner.task, self._inner.ledger, outcome):
            raise ValueError(f"trial {ids[0]}: {fault}")
        self._inner.tell(outcome)

    def add(
        self,
        inputs: Design,
        responses: Mapping | tuple | None = None,
        *,
        error: str | None = None,
        fidelity: int = 0,
    ) -> None:
        """Give a run that was not asked for. Like `data`, it costs nothing of the budget.

        It counts from the next step on. A study that had ended takes it up, and `ask` may then
        have trials again.

        Args:
            inputs: The design variables and the uncertain inputs, by name. Those that the simulator
                does not depend on may be left out.
            responses: What a simulator would return.
            error: Or why the run failed.
            fidelity: 0 for the full simulator, 1 for `cheaper[0]`, and so on.
        """
        task = self._inner.task
        if (level := whole_number("fidelity", fidelity, 0)) > len(task.problem.cheaper):
            raise ValueError(f"fidelity must be at most {len(task.problem.cheaper)}, not {level}")
        point, fields = point_of(task, inputs)
        outcome = self._outcome(np.zeros(1, int), point[None], responses, error, "the run")
        self._inner.add(point, level, with_inputs_as_run(outcome, fields))

    def _outcome(
        self, ids: np.ndarray, points: np.ndarray, responses: PyTree, error: str | None, run: str
    ) -> Outcome:
        if (responses is None) == (error is None):
            raise ValueError("give either the responses or error='why it failed'")
        if error is not None:
            return failure(ids, "error", str(error))
        task = self._inner.task
        responses, inputs = _without_inputs(task, responses)
        # This refuses a field that the modes cannot give, before anything is stored.
        fields = {name: own[None] for name, own in inputs.items() if np.ndim(own)}
        task.space.expander.with_modes(points, fields)
        outcome = read_responses(ids, responses, Wanted.of(task), points)
        if outcome.status[0] in (MISSING, MALFORMED):
            raise ValueError(f"{run} needs all of {task.responses}: {outcome.causes[0]}")
        return with_inputs_as_run(outcome, inputs)

    def result(self) -> PyTree:
        """Get the answer.

        Returns:
            What the question's own function would: the final one once `ask` returns nothing, and
            until then the best so far.
        """
        with self._inner.opened():
            return self._inner.result()


def _without_inputs(task: Task, told: PyTree) -> tuple[PyTree, dict[str, PyTree]]:
    """Split what was told into the responses and the values of inputs as they were run."""
    if isinstance(told, tuple) and told:
        responses, inputs = _without_inputs(task, told[0])
        return (responses, *told[1:]), inputs
    if not hasattr(told, "keys"):
        return told, {}
    told, fields = task.space.expander.split(flattened(told, task.space.names))
    names = [name for name in task.space.names if name in told and name not in task.responses]
    inputs = {name: input_numbers(task, name, [told[name]], repr(name)).item() for name in names}
    return {name: told[name] for name in told.keys() if name not in names}, inputs | fields  # noqa: SIM118


def _objectives(objective: PyTree, responses: Sequence[str] | None) -> Sequence[Objective]:
    if objective is not None:
        if responses is not None:
            raise ValueError("`responses` asks for their distributions, which takes no objective")
        return objective if isinstance(objective, list | tuple) else [objective]
    return response_names(responses)


def response_names(responses: Sequence[str] | None) -> list[str]:
    names = [responses] if isinstance(responses, str) else responses or []
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise TypeError(f"responses must be a list of names, not {responses!r}")
    return list(dict.fromkeys(names))


def _question(
    problem: object, objective: object, constraints: object, start: object, x: object
) -> type[Question]:
    asked = [own for own in QUESTIONS.values() if own.is_asked(problem, objective, x)]
    if asked and not (asked[0].is_fixed and (start is not None or constraints not in ((), []))):
        return asked[0]
    if objective is None:
        raise ValueError("constraints and a `start` need an objective")
    raise ValueError(
        "`x`, or a problem with no design variables, asks for one failure probability, which "
        "takes no constraints and no `start`"
    )


def driver_of(
    task: Question,
    strategy: Strategy | str | None = None,
    budget: int | None = None,
    data: Old | Earlier | None = None,
    directory: str | os.PathLike | None = None,
    retries: int = 1,
    same_simulator: bool = False,
) -> Driver:
    require_flag("same_simulator", same_simulator)
    calls = np.inf if budget is None else whole_number("budget", budget, 0)
    folder = Path(directory).absolute() if directory else None
    if isinstance(data, Earlier):
        task, folder, seeds = data.handed_to(task, folder, calls)
    else:
        seeds = None if data is None else seed_batch(task, data)
    method = choose(task, strategy, task.default_strategy)
    stepper = Stepper(method, calls, whole_number("retries", retries, 0))
    if data is not None:
        stepper.sources = data.sources if isinstance(data, Earlier) else sources_of(data)
    stepper.options = {"directory": folder, "retries": retries}
    return Driver(stepper, folder, seeds, same_simulator=same_simulator)


def whole_number(name: str, value: object, least: int) -> int:
    real = float(value) if isinstance(value, Real) and not isinstance(value, bool) else np.nan
    if not (least <= real < 2**63 and real % 1 == 0):
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(real)
