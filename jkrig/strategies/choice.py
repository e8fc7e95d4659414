"""Strategies by name, and the default for a task."""

import jkrig.strategies as strategies
from jkrig.common.names import unknown
from jkrig.problem.expectations import Expected
from jkrig.problem.task import Task
from jkrig.strategies.method import Method, features_of, method_of
from jkrig.strategies.settings import Strategy

BY_NAME: dict[str, Strategy] = {
    "frugal": strategies.Frugal(),
    "ake": strategies.AdaptiveKriging(),
    "ake_paper": strategies.AdaptiveKriging(kernel="power_exponential", as_published=True),
    "ak": strategies.AdaptiveKriging(with_error=False),
    "lk": strategies.AdaptiveKriging(
        filling_points=900, target_points=0, entropy_cut=0.0, with_error=False
    ),
    "conservative_rbdo": strategies.ConservativeRBDO(),
    "ego": strategies.EGO(),
    "single_iteration": strategies.Sequential(iterations=1),
    "sequential": strategies.Sequential(),
    "domain_reduction": strategies.Sequential(reduce_domain=True),
    "decomposition": strategies.Decomposition(),
    "active_learning": strategies.ActiveLearning(),
    "direct": strategies.DirectSampling(),
    "propagation": strategies.Propagation(),
    "modu_aim": strategies.ModuAim(),
    "modu_aim_paper": strategies.ModuAim(
        initial=200, batch=200, population=200, convergence=0.8, slack=0.0, polish=None
    ),
}
_DEFAULTS = {
    "pareto": "modu_aim",
    "failure_probability": "active_learning",
    "propagate": "propagation",
}


def named(name: str) -> Strategy:
    if name.lower() not in BY_NAME:
        raise ValueError(unknown("strategy", name, BY_NAME))
    return BY_NAME[name.lower()]


def default_name(task: Task) -> str:
    if task.kind != "minimize":
        return _DEFAULTS[task.kind]
    exact = not task.problem.uncertain and not task.problem.noise
    plain = exact and all(type(measure) is Expected for measure in task.measures)
    return "ego" if plain else "frugal"


def choose(task: Task, given: Strategy | str | None) -> Method:
    given = default_name(task) if given is None else given
    strategy = named(given) if isinstance(given, str) else given
    if isinstance(strategy, type) and issubclass(strategy, Strategy):
        strategy = strategy()
    method = method_of(strategy, task)
    if task.kind not in method.solves:
        raise ValueError(
            f"{type(strategy).__name__} serves {' and '.join(method.solves)}, not {task.kind}"
        )
    if beyond := [feature for feature in features_of(task) if feature not in method.supports]:
        raise ValueError(
            f"{type(strategy).__name__} cannot take {' or '.join(beyond)}; "
            f"the default here, {default_name(task)!r}, can"
        )
    return method
