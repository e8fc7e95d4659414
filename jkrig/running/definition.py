"""What makes two calls the same study, so that a changed problem is refused."""

from typing import Any

import jax
import numpy as np

from jkrig.problem.chances import Fragility, Probability, System
from jkrig.problem.expectations import Expected
from jkrig.problem.known import Known
from jkrig.problem.task import Task
from jkrig.running.command import Command
from jkrig.strategies.base import Strategy

# Functions cannot be compared, so they are known by their values at these arbitrary places.
_PROBES = np.array([0.23, 0.61, 0.87])


def _spread(count: int) -> np.ndarray:
    return (_PROBES[:, None] + 0.382 * np.arange(count)) % 1


def _quantity(quantity: Any) -> Any:
    if isinstance(quantity, Known):
        problem = quantity.problem
        return {"values": [quantity(x) for x in problem._from_unit(_spread(len(problem.design)))]}
    if isinstance(quantity, System):
        return {"series" if quantity.series else "parallel": [_quantity(p) for p in quantity.parts]}
    described: dict[str, Any] = {
        "measure": type(quantity).__name__,
        "responses": [channel.response for channel in quantity._channels()],
        "numbers": [float(leaf) for leaf in jax.tree.leaves(quantity)],
    }
    assert isinstance(quantity, Probability | Fragility | Expected)
    if isinstance(quantity, Probability):
        described["side"] = "above" if quantity.below is None else "below"
    if isinstance(quantity, Expected) and quantity._function:
        rows = jax.numpy.asarray(10 ** (4 * _spread(len(quantity._responses)) - 1))
        described["values"] = [
            float(quantity._function(dict(zip(quantity._responses, row, strict=True))))
            for row in rows
        ]
    return described


def describe(task: Task, strategy: Strategy | None) -> dict[str, Any]:
    """`strategy` is None for the default, which a later release may change."""
    problem = task.problem
    designs = len(task.problem.design)
    x = problem._from_unit(_spread(designs))
    u = 4 * _spread(len(problem.uncertain)) - 2
    simulator = problem.simulator
    settings = vars(strategy) if strategy else {}
    plain = {k: v for k, v in settings.items() if isinstance(v, int | float | str | None)}
    return {
        "kind": task.kind,
        "names": list(problem._names),
        "design": [list(bounds) for bounds in problem.design.values()],
        "uncertain inputs": problem._points(x, u)[:, designs:].tolist(),
        "inputs": list(problem.inputs),
        "command": simulator._fingerprint() if isinstance(simulator, Command) else None,
        "objectives": [_quantity(objective) for objective in task.objectives],
        "constraints": [[_quantity(c.measure), c.limit, c.sign] for c in task.constraints],
        "start or x": None if task.x is None else task.x.tolist(),
        "seed": task.seed,
        "strategy": {"name": type(strategy).__name__ if strategy else "default"} | plain,
    }


def _same(old: Any, new: Any) -> bool:
    if isinstance(old, dict) and isinstance(new, dict):
        # A later release may know more settings than the stored study.
        return all(key in new and _same(value, new[key]) for key, value in old.items())
    if isinstance(old, list) and isinstance(new, list):
        return len(old) == len(new) and all(map(_same, old, new))
    if isinstance(old, float) and isinstance(new, int | float):
        return bool(np.isclose(old, new, rtol=1e-9, atol=0, equal_nan=True))
    return old == new


def changes(stored: dict[str, Any], current: dict[str, Any]) -> list[str]:
    return [key for key, value in stored.items() if not _same(value, current[key])]
