"""The four questions a user asks of a problem."""

import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import TypedDict, TypeVar, Unpack

from jaxtyping import PyTree

from jkrig.common.facade import inner
from jkrig.common.names import unknown
from jkrig.problem.probabilities import Event
from jkrig.problem.problem import Problem, simulators_of
from jkrig.problem.task import Limit, Objective
from jkrig.problem.variables import Design
from jkrig.running.dispatch import run
from jkrig.running.results import Front, Result, Risk
from jkrig.running.seeding import Old
from jkrig.running.spread import Spread
from jkrig.running.study import Study, whole_number
from jkrig.strategies import EGO, ActiveLearning, Frugal, ModuAim, Propagation
from jkrig.strategies.settings import Strategy

Question = TypeVar("Question", bound=Callable)


class Options(TypedDict, total=False):
    """The options that all four share; `minimize` explains them."""

    strategy: Strategy | str | None
    budget: int | None
    seed: int
    data: Old | None
    directory: str | os.PathLike | None
    retries: int
    executor: Executor | None
    workers: int | None
    timeout: float | None
    progress: bool | None
    same_simulator: bool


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
    objective: Objective,
    *,
    constraints: Sequence[Limit] = (),
    start: Design | None = None,
    **options: Unpack[Options],
) -> Result:
    """Find the design that minimises `objective`, from as few simulations as possible.

    Args:
        problem: The simulator with its variables.
        objective: A measure such as `Fragility`, a response's name for its expectation, or a
            known function of the design.
        constraints: `measure <= limit`, `measure >= limit`, or known functions of the design
            that must not be positive.
        start: A first guess, by name.
        strategy: An object or a name from `jkrig.strategies`; by default chosen for the problem.
        budget: A hard limit on simulator calls, failed ones and retries included. A cheap run
            counts by its cost.
        seed: The same seed gives the same result.
        data: Existing simulations to start from, at no cost to the budget: columns by name, the
            path of a table, or a list of paths of tables with the same rows.
        directory: Keep the study there. The same call resumes it, also with another budget,
            strategy, start or seed.
        retries: Further attempts for a failed simulation; 1 by default.
        executor: Any `concurrent.futures` executor, a Dask client, or an executor of submitit.
        workers: Or this many local processes.
        timeout: Seconds after which a simulation counts as failed.
        progress: True or False; by default it shows on a terminal and in a notebook.
        same_simulator: Resume although the simulator has changed, since its results have not.

    Returns:
        The design with its estimates, their errors, and all simulations.

    Example:
        >>> problem = jkrig.Problem(
        ...     lambda p: {"loss": (p["a"] - p["b"]) ** 2},
        ...     design={"a": (0.0, 3.0)},
        ...     uncertain={"b": dist.Normal(1.0, 0.2)},
        ... )
        >>> round(jkrig.minimize(problem, jkrig.Expected("loss")).x["a"], 1)
        1.0

    Source:
        Taflanidis and Medina (2014), "Adaptive Kriging for Simulation-Based Design under
        Uncertainty".
    """
    if objective is None:
        raise TypeError("an objective is a measure, a response's name or a function, not None")
    if isinstance(objective, list | tuple):
        raise TypeError("minimize takes one objective; for several, use jkrig.pareto")
    if isinstance(problem, Problem) and not problem.design:
        raise ValueError("the problem has no design variables to choose")
    return _run(problem, objective, constraints=constraints, start=start, options=options)


@_with_options
def pareto(
    problem: Problem,
    objectives: Sequence[Objective],
    *,
    constraints: Sequence[Limit] = (),
    start: Design | None = None,
    **options: Unpack[Options],
) -> Front:
    """Find the designs that no other beats in all `objectives`.

    Args:
        problem: The simulator with its variables.
        objectives: Two or more, each as in `minimize`.
        constraints: As in `minimize`.
        start: A design to simulate first.
        options: All others are those of `minimize`.

    Returns:
        The front, ordered by the first objective.

    Example:
        >>> problem = jkrig.Problem(
        ...     lambda p: {"loss": (p["a"] - p["b"]) ** 2},
        ...     design={"a": (0.0, 3.0)},
        ...     uncertain={"b": dist.Normal(1.0, 0.2)},
        ... )
        >>> front = jkrig.pareto(problem, ["loss", lambda x: x["a"]])
        >>> round(front.knee()["a"], 1)
        0.5

    Source:
        Zhang and Taflanidis, "Multi-Objective Design under Uncertainty Using a Kriging-Based
        Evolutionary Optimizer".
    """
    if not isinstance(objectives, list | tuple):
        raise TypeError("pareto takes a list of two or more objectives")
    return _run(problem, objectives, constraints=constraints, start=start, options=options)


@_with_options
def failure_probability(
    problem: Problem,
    event: Event,
    *,
    x: Design | None = None,
    **options: Unpack[Options],
) -> Risk:
    """Estimate the probability of failure of one design, with a 95 % interval.

    Args:
        problem: The simulator with its variables.
        event: A `Probability`, or several joined by `|` and `&`.
        x: The design, if the problem has one.
        options: All others are those of `minimize`.

    Returns:
        The probability with its interval, and all simulations.

    Example:
        >>> problem = jkrig.Problem(lambda p: {"g": 2 - p["a"]}, uncertain={"a": dist.Normal()})
        >>> fails = jkrig.Probability("g", below=0)
        >>> round(jkrig.failure_probability(problem, fails).probability, 3)
        0.023

    Source:
        Echard, Gayton and Lemaire (2011), "AK-MCS: An Active Learning Reliability Method Combining
        Kriging and Monte Carlo Simulation".
    """
    if not isinstance(event, Event):
        raise TypeError(f"the event must be a jkrig.Probability, not {event!r}")
    return _run(problem, event, x={} if x is None else x, options=options)


@_with_options
def propagate(
    problem: Problem,
    x: Design | None = None,
    *,
    responses: Sequence[str] | None = None,
    **options: Unpack[Options],
) -> Spread:
    """Find the distribution of each response at one design.

    Args:
        problem: The simulator with its variables.
        x: The design, if the problem has one.
        responses: Their names; by default all numbers that the simulator returns.
        options: All others are those of `minimize`.

    Returns:
        Means, deviations, quantiles and Sobol' indices, with errors, and all simulations.

    Example:
        >>> problem = jkrig.Problem(lambda p: {"y": 2 * p["a"]}, uncertain={"a": dist.Normal(1, 3)})
        >>> round(jkrig.propagate(problem, budget=30).quantile("y", 0.975), 1)
        13.8

    Source:
        Oakley and O'Hagan (2002), "Bayesian Inference for the Uncertainty Distribution of Computer
        Model Outputs".
    """
    if isinstance(x, str | list | tuple):
        raise TypeError(
            f"the second argument is the design, by name; did you mean responses={x!r}?"
        )
    return _run(problem, None, x=x, responses=responses, options=options)


def _run(problem: Problem, objective: PyTree, *, options: PyTree, **question: PyTree) -> PyTree:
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
    if isinstance(problem, Problem) and None in simulators_of(problem):
        whose = "this problem" if problem.simulator is None else "one of the `cheaper` levels"
        raise ValueError(f"{whose} has no simulator; use jkrig.Study to ask and tell")
    workers = None if workers is None else whole_number("workers", workers, 1)
    study = Study(problem, objective, **question, **options)
    return run(inner(study), executor, workers, timeout, progress)


def _misplaced(option: str, question: Mapping[str, object]) -> str:
    if option in ("start", "x"):
        return (
            f"the design is given as `{'x' if 'x' in question else 'start'}` here, not `{option}`"
        )
    defaults: tuple = (Frugal, EGO, ModuAim) if "start" in question else (ActiveLearning,)
    defaults = (Propagation,) if "responses" in question else defaults
    if owners := [f"{kind.__name__}({option}=...)" for kind in defaults if hasattr(kind, option)]:
        return f"{option!r} is a setting of jkrig.strategies: pass strategy={' or '.join(owners)}"
    return unknown("option", option, [*Options.__annotations__, *question])
