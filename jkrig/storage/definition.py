"""What makes two calls the same study, so that a changed problem is refused."""

import jax
import jax.numpy as jnp
import numpy as np

from jkrig.numerics.types import Json
from jkrig.problem.expectations import Expected
from jkrig.problem.explicit import ExplicitFunction
from jkrig.problem.outputs import outputs_of
from jkrig.problem.probabilities import Probability, System
from jkrig.problem.task import Quantity, Task
from jkrig.strategies.settings import Strategy

# Functions cannot be compared, so they are known by their values at these arbitrary places.
_PROBES = np.array([0.23, 0.61, 0.87])


def _spread(count: int) -> np.ndarray:
    return (_PROBES[:, None] + 0.382 * np.arange(count)) % 1


def _quantity(quantity: Quantity) -> Json:
    if isinstance(quantity, ExplicitFunction):
        space = quantity.space
        return {"values": [quantity(x) for x in space.from_unit(_spread(len(space.design)))]}
    if isinstance(quantity, System):
        return {"series" if quantity.series else "parallel": [_quantity(p) for p in quantity.parts]}
    described: Json = {
        "measure": type(quantity).__name__,
        "responses": [output.response for output in outputs_of(quantity)],
        "numbers": [float(leaf) for leaf in jax.tree.leaves(quantity)],
    }
    if isinstance(quantity, Probability):
        described["side"] = "above" if quantity.below is None else "below"
    if isinstance(quantity, Expected) and not quantity.quantity.is_response:
        rows = jnp.asarray(10 ** (4 * _spread(len(quantity.quantity.responses)) - 1))
        described["values"] = [float(quantity.quantity(row)) for row in rows]
    return described


def describe(task: Task, strategy: Strategy | None, command: str | None = None) -> Json:
    """`strategy` is None for the default, which a later release may change.

    `command` is the fingerprint of an external program.
    """
    space = task.space
    designs = len(space.design)
    x = space.from_unit(_spread(designs))
    u = 4 * _spread(len(space.uncertain)) - 2
    settings = vars(strategy) if strategy else {}
    plain = {k: v for k, v in settings.items() if isinstance(v, int | float | str | None)}
    return {
        "kind": task.kind,
        "names": list(space.names),
        "design": [list(bounds) for bounds in task.problem.design.values()],
        "uncertain inputs": space.points(x, u)[:, designs:].tolist(),
        "inputs": list(space.inputs),
        "command": command,
        "objectives": [_quantity(objective) for objective in task.objectives],
        "constraints": [[_quantity(c.measure), c.limit, c.sign] for c in task.constraints],
        "start or x": None if task.x is None else task.x.tolist(),
        "seed": task.seed,
        "strategy": {"name": type(strategy).__name__ if strategy else "default"} | plain,
    }


def _same(old: Json, new: Json) -> bool:
    if isinstance(old, dict) and isinstance(new, dict):
        # A later release may know more settings than the stored study.
        return all(key in new and _same(value, new[key]) for key, value in old.items())
    if isinstance(old, list) and isinstance(new, list):
        return len(old) == len(new) and all(map(_same, old, new))
    if isinstance(old, float) and isinstance(new, int | float):
        return bool(np.isclose(old, new, rtol=1e-9, atol=0, equal_nan=True))
    return old == new


def _upgraded(strategy: Json, current: Json) -> Json:
    """Adaptive kriging's default kernel was the paper's before it had `as_published`."""
    early = strategy["name"] == "AdaptiveKriging" and "as_published" not in strategy
    if early and (strategy.get("kernel"), current.get("kernel")) == ("power_exponential", "auto"):
        return strategy | {"kernel": "auto"}
    return strategy


def changes(stored: Json, current: Json) -> list[str]:
    stored = stored | {"strategy": _upgraded(stored["strategy"], current["strategy"])}
    return [key for key, value in stored.items() if not _same(value, current[key])]
