"""All questions share these options, and one way from them to a result."""

import inspect
import os
from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from typing import TypedDict, TypeVar

import jax
from jaxtyping import PyTree

from jkrig.common.names import unknown
from jkrig.learning.settings import Strategy
from jkrig.numerics.seeds import Seed
from jkrig.problem.problem import Problem, simulators_of
from jkrig.running.dispatch import run
from jkrig.running.question import Question
from jkrig.running.seeding import Old
from jkrig.running.study import Study, driver_of, whole_number

Function = TypeVar("Function", bound=Callable)


class Options(TypedDict, total=False):
    """All questions share these options, which `minimize` explains."""

    strategy: Strategy | str | None
    budget: int | None
    seed: Seed
    data: Old | None
    directory: str | os.PathLike | None
    retries: int
    executor: Executor | None
    workers: int | None
    timeout: float | None
    progress: bool | None
    same_simulator: bool


def with_options(question: Function) -> Function:
    """Spell the shared options out in the signature that `help` and notebooks show."""
    own = inspect.signature(question)
    study = inspect.signature(Study).parameters
    keyword = partial(inspect.Parameter, kind=inspect.Parameter.KEYWORD_ONLY, default=None)
    shared = [study.get(n) or keyword(n, annotation=t) for n, t in Options.__annotations__.items()]
    *named, _ = own.parameters.values()
    vars(question)["__signature__"] = own.replace(parameters=named + shared)
    return question


def answered(
    question: type[Question], problem: Problem, *stated: PyTree, options: PyTree
) -> PyTree:
    """Run a study to its end. The `stated` arguments are those of the question's `of`."""
    return answer_to(question, problem, partial(question.of, problem, *stated), options)


def answer_to(
    question: type[Question],
    problem: Problem,
    stated: Callable[[Seed], Question],
    options: PyTree,
    is_of_table: bool = False,
) -> PyTree:
    """Answer the question that `stated` makes from a seed. If `is_of_table`, nothing is run."""
    for name in options.keys() - Options.__optional_keys__:
        raise TypeError(_misplaced(name, question))
    executor, workers, timeout, progress = (
        options.pop(name, None) for name in ("executor", "workers", "timeout", "progress")
    )
    if executor is not None and workers is not None:
        raise ValueError("give `executor` or `workers`, not both")
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(f"executor must be a concurrent.futures executor, not {executor!r}")
    if timeout is not None and not timeout > 0:
        raise ValueError(f"timeout must be a positive number of seconds, not {timeout}")
    if isinstance(problem, Problem) and None in simulators_of(problem) and not is_of_table:
        whose = "this problem" if problem.simulator is None else "one of the `cheaper` levels"
        raise ValueError(f"{whose} has no simulator; use jkrig.Study to ask and tell")
    workers = None if workers is None else whole_number("workers", workers, 1)
    with jax.enable_x64(True):
        task = stated(options.pop("seed", 0))
    if is_of_table:
        with (driver := driver_of(task, **options | {"budget": 0})).opened():
            return driver.result()
    driver = driver_of(task, **options)
    driver.stepper.options |= {"workers": workers, "timeout": timeout}
    return run(driver, executor, workers, timeout, progress)


def _misplaced(option: str, question: type[Question]) -> str:
    design = "start" if question.takes_constraints else "x"
    if option in ("start", "x"):
        return f"the design is given as `{design}` here, not `{option}`"
    if owners := [
        f"{own.__name__}({option}=...)" for own in question.strategies if hasattr(own, option)
    ]:
        return f"{option!r} is a setting of jkrig.strategies: pass strategy={' or '.join(owners)}"
    own = ["responses"] if question.takes_arrays else ["constraints"] * question.takes_constraints
    return unknown("option", option, [*Options.__annotations__, design, *own])
