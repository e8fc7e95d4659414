"""What makes two calls the same study, so that a changed problem is refused.

How it is searched is no part of that: the simulations stay true under any strategy, start or seed,
and whatever is said of their noise or their cost. Cheaper levels may be added, after the others.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jkrig.numerics.types import Json
from jkrig.problem.axes import WHOLE_NUMBERS, Axis, axis_of, described
from jkrig.problem.expectations import Statistic
from jkrig.problem.explicit import ExplicitFunction
from jkrig.problem.fidelity import costs_of
from jkrig.problem.outputs import outputs_of
from jkrig.problem.probabilities import Probability, System
from jkrig.problem.space import InputSpace
from jkrig.problem.task import Quantity, Task

# Functions cannot be compared, so they are known by their values at these arbitrary places.
_PROBES = np.array([0.23, 0.61, 0.87])
# The keys that describe an external program, and what each is called in a message
SIMULATOR = {
    "command": "the command's templates",
    "program": "the command's program",
    "arguments": "the command's arguments",
    "output": "the command's output file",
    "patterns": "the command's patterns",
    "arrays": "the command's arrays",
    "parser": "the command's parser",
}
CHEAPER = "cheaper"  # The same for each cheap level, or None for a function


def _spread(count: int) -> np.ndarray:
    return (_PROBES[:, None] + 0.382 * np.arange(count)) % 1


def _designs(space: InputSpace) -> np.ndarray:
    return space.from_unit(space.lattice.scattered(_spread(len(space.design))))


def _quantity(quantity: Quantity) -> Json:
    if isinstance(quantity, ExplicitFunction):
        space = quantity.space
        return {"values": [quantity(x) for x in _designs(space)]}
    if isinstance(quantity, System):
        return {"series" if quantity.series else "parallel": [_quantity(p) for p in quantity.parts]}
    own: Json = {
        "measure": type(quantity).__name__,
        "responses": [output.response for output in outputs_of(quantity)],
        "numbers": [
            float(n) for leaf in jax.tree.leaves(quantity) for n in np.ravel(np.asarray(leaf))
        ],
    }
    if isinstance(quantity, Probability):
        own["side"] = "above" if quantity.below is None else "below"
    if isinstance(quantity, Statistic) and not (
        quantity.quantity.is_response or quantity.quantity.needs_arrays
    ):
        rows = jnp.asarray(10 ** (4 * _spread(len(quantity.quantity.responses)) - 1))
        own["values"] = [float(quantity.quantity(row)) for row in rows]
    return own


def describe(task: Task, commands: Sequence[Json] = (None,)) -> Json:
    """By level, `commands` describe external programs, by the keys of `SIMULATOR`."""
    space, (command, *cheaper) = task.space, commands
    designs = len(space.design)
    x = _designs(space)
    u = 4 * _spread(len(space.uncertain)) - 2
    return {
        "kind": task.kind,
        "names": list(space.names),
        "design": [axis.description() for axis in space.lattice.axes],
        "whole numbers": [name for name in space.uncertain if name in space.axes],
        "uncertain inputs": space.points(x, u)[:, designs:].tolist(),
        "inputs": list(space.inputs),
        "objectives": [_quantity(objective) for objective in task.objectives],
        "constraints": [[_quantity(c.measure), c.limit, c.sign] for c in task.constraints],
        "start or x": task.start.tolist() if task.is_fixed else None,
        "costs": list(costs_of(task.problem.cheaper)),
        CHEAPER: cheaper,
    } | (command or dict.fromkeys(SIMULATOR))


def axes_of(definition: Json) -> dict[str, Axis]:
    """As `InputSpace.axes`, for a study that is read without its problem."""
    pairs = zip(definition["names"], definition["design"], strict=False)
    axes = {name: axis_of(name, described(own)) for name, own in pairs}
    return axes | dict.fromkeys(definition.get("whole numbers", ()), WHOLE_NUMBERS)


def _same(old: Json, new: Json) -> bool:
    if isinstance(old, dict) and isinstance(new, dict):
        # A later release may know more keys than the stored study.
        return all(key in new and _same(value, new[key]) for key, value in old.items())
    if isinstance(old, list) and isinstance(new, list):
        return len(old) == len(new) and all(map(_same, old, new))
    if isinstance(old, float) and isinstance(new, int | float):
        return bool(np.isclose(old, new, rtol=1e-9, atol=0, equal_nan=True))
    return old == new


def changes(stored: Json, current: Json) -> dict[str, str]:
    """By key, each difference in words."""
    if stored["kind"] in ("minimize", "pareto"):  # Format 1 kept the start here.
        stored = stored | {"start or x": None}
    changed, levels = {}, len(stored.get(CHEAPER, ()))
    if len(current[CHEAPER]) < levels:
        return {"levels": f"`cheaper`, which had {levels} level{'s' * (levels > 1)}"}
    current = current | {"costs": stored.get("costs"), CHEAPER: current[CHEAPER][:levels]}
    for key in (key for key in current if key in stored and not _same(stored[key], current[key])):
        names = SIMULATOR | {CHEAPER: "a cheaper level's command", "start or x": "x"}
        changed[key] = names.get(key, key)
        if key in SIMULATOR and key != "command":
            changed[key] += f" (from {stored[key]!r} to {current[key]!r})"
    return changed
