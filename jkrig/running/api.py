"""The three questions a user asks of a problem."""

import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any, TypedDict, TypeVar, Unpack

from jkrig.problem.chances import Event
from jkrig.problem.names import unknown
from jkrig.problem.problem import Problem
from jkrig.running.results import Front, Result, Risk
from jkrig.running.study import Study, whole_number
from jkrig.strategies import EGO, ActiveLearning, Frugal, ModuAim
from jkrig.strategies.base import Strategy

Question = TypeVar("Question", bound=Callable[..., Any])


class Options(TypedDict, total=False):
    """The options that all three share; `minimize` explains them."""

    strategy: Strategy | str | None
    budget: int | None
    seed: int
    data: Any
    directory: str | os.PathLike | None
    retries: int
    executor: Executor | None
    workers: int | None
    timeout: float | None
    progress: bool | None


def _with_options(question: Question) -> Question:
    """Spell the shared options out in the signature that `help` and notebooks show."""
    own = inspect.signature(question)
    study = inspect.signature(Study).parameters
    keyword = partial(inspect.Parameter, kind=inspect.Parameter.KEYWORD_ONLY, default=None)
    shared = [study.get(n) or keyword(n, annotation=t) for n, t in Options.__annotations__.items()]
    *named, _ = own.parameters.values()
    vars(question)["__signature__"] = own.replace(parameters=named + shared)
    return question


@_with_options
def minimize(
    problem: Problem,
    objective: Any,
    *,
    constraints: Sequence[Any] = (),
    start: Mapping[str, float] | None = None,
    **options: Unpack[Options],
) -> Result:
    """Find the design that minimises `objective`, from as few simulations as possible.

    Args:
        objective: A measure such as `Fragility`, a response's name for its expectation, or a
            known function of the design.
        constraints: `measure <= limit`, `measure >= limit`, or known functions of the design
            that must not be positive.
        start: A first guess, by name.
        strategy: An object or a name from `jkrig.strategies`; by default chosen for the problem.
        budget: A hard limit on simulator calls, failed ones and retries included.
        seed: The same seed gives the same result.
        data: Existing simulations to start from, as columns by name. They cost no budget.
        directory: Keep the study there. The same call resumes it; a larger budget extends it.
        retries: Further attempts for a failed simulation; 1 by default.
        executor: Any `concurrent.futures` executor, or a Dask client.
        workers: Or this many local processes.
        timeout: Seconds after which a simulation counts as failed.
        progress: True or False; by default it shows on a terminal and in a notebook.

    >>> problem = jkrig.Problem(
    ...     lambda p: {"loss": (p["a"] - p["b"]) ** 2},
    ...     design={"a": (0.0, 3.0)},
    ...     uncertain={"b": dist.Normal(1.0, 0.2)},
    ... )
    >>> round(jkrig.minimize(problem, jkrig.Expected("loss")).x["a"], 1)
    1.0
    """
    if isinstance(objective, list | tuple):
        raise TypeError("minimize takes one objective; for several, use jkrig.pareto")
    if isinstance(problem, Problem) and not problem.design:
        raise ValueError("the problem has no design variables to choose")
    return _run(problem, objective, constraints=constraints, start=start, options=options)


@_with_options
def pareto(
    problem: Problem,
    objectives: Sequence[Any],
    *,
    constraints: Sequence[Any] = (),
    start: Mapping[str, float] | None = None,
    **options: Unpack[Options],
) -> Front:
    """Find the designs that no other beats in all `objectives`. The rest is as in `minimize`."""
    if not isinstance(objectives, list | tuple):
        raise TypeError("pareto takes a list of two or more objectives")
    return _run(problem, objectives, constraints=constraints, start=start, options=options)


@_with_options
def failure_probability(
    problem: Problem,
    event: Event,
    *,
    x: Mapping[str, float] | None = None,
    **options: Unpack[Options],
) -> Risk:
    """Estimate a `Probability` at the design `x`, with a 95 % interval. Options as in `minimize`.

    >>> problem = jkrig.Problem(lambda p: {"g": 3 - p["a"]}, uncertain={"a": dist.Normal(0, 1)})
    >>> round(jkrig.failure_probability(problem, jkrig.Probability("g", below=0)).probability, 3)
    0.001
    """
    if not isinstance(event, Event):
        raise TypeError(f"the event must be a jkrig.Probability, not {event!r}")
    return _run(problem, event, x={} if x is None else x, options=options)


def _run(problem: Problem, objective: Any, *, options: Any, **question: Any) -> Any:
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
    if isinstance(problem, Problem) and problem.simulator is None:
        raise ValueError("this problem has no simulator; use jkrig.Study to ask and tell")
    workers = None if workers is None else whole_number("workers", workers, 1)
    study = Study(problem, objective, **question, **options)
    return study._run(executor, workers, timeout, progress)


def _misplaced(option: str, question: Mapping[str, Any]) -> str:
    if option in ("start", "x"):
        return (
            f"the design is given as `{'x' if 'x' in question else 'start'}` here, not `{option}`"
        )
    defaults = (Frugal, EGO, ModuAim) if "start" in question else (ActiveLearning,)
    if owners := [f"{kind.__name__}({option}=...)" for kind in defaults if hasattr(kind, option)]:
        return f"{option!r} is a setting of jkrig.strategies: pass strategy={' or '.join(owners)}"
    return unknown("option", option, [*Options.__annotations__, *question])
