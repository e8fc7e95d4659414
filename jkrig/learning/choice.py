"""A strategy is chosen by its name or its settings, and must suit the task."""

from jkrig.common.names import unknown
from jkrig.learning.method import Method, features_of, method_of
from jkrig.learning.settings import Strategy
from jkrig.problem.task import Task

BY_NAME: dict[str, Strategy] = {}  # `jkrig.strategies` fills it.


def named(name: str) -> Strategy:
    if name.lower() not in BY_NAME:
        raise ValueError(unknown("strategy", name, BY_NAME))
    return BY_NAME[name.lower()]


def choose(task: Task, given: Strategy | str | None, default: Strategy) -> Method:
    given = default if given is None else given
    strategy = named(given) if isinstance(given, str) else given
    if isinstance(strategy, type) and issubclass(strategy, Strategy):
        strategy = strategy()
    method = method_of(strategy, task)
    if task.kind not in method.solves:
        raise ValueError(
            f"{type(strategy).__name__} serves {' and '.join(method.solves)}, not {task.kind}"
        )
    if beyond := [feature for feature in features_of(task) if feature not in method.supports]:
        name = next((name for name, own in BY_NAME.items() if own == default), default)
        raise ValueError(
            f"{type(strategy).__name__} cannot take {' or '.join(beyond)}; "
            f"the default here, {name!r}, can"
        )
    return method
