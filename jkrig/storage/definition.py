"""A definition says what makes two calls the same study, so that a changed problem is refused.

How it is searched is no part of that: the simulations stay true under any strategy, start or seed,
and whatever is said of their noise or their cost. Cheaper levels may be added, after the others.
"""

import itertools
import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from jkrig.measures.measure import leaves_of, numbers_of, outputs_of, performance_of
from jkrig.measures.probabilities import Probability, System
from jkrig.measures.sampled import Sampled, trial_values
from jkrig.measures.sums import Sum
from jkrig.numerics.precision import ROUNDING
from jkrig.numerics.types import Json
from jkrig.problem.axes import WHOLE_NUMBERS, Axis, axis_of, described
from jkrig.problem.explicit import ExplicitFunction
from jkrig.problem.fidelity import costs_of
from jkrig.problem.space import InputSpace
from jkrig.problem.task import Quantity, Task
from jkrig.sampling.joint.laws import Copula
from jkrig.sampling.joint.smoothing import Smoothed
from jkrig.sampling.marginals.forms import ClosedForm
from jkrig.storage.fingerprints import Fingerprints, digest

# A function may be written in many ways, so it is known by its values. Every format has those at
# these arbitrary places, and since format 5 there are `_samples` too.
_PROBES = np.array([0.23, 0.61, 0.87])
# These keys describe an external program. The values are what messages call them.
SIMULATOR = {
    "command": "the command's templates",
    "program": "the command's program",
    "arguments": "the command's arguments",
    "output": "the command's output file",
    "patterns": "the command's patterns",
    "arrays": "the command's arrays",
    "parser": "the command's parser",
}
CHEAPER = "cheaper"  # It holds such a description for each cheap level, or None for a function.
CODE = "code"  # It holds each level's fingerprints, or None for a level that is run by hand.
_SAMPLES = "samples"
_MOST_NAMED = 5
# Under these keys stand computed values, which may differ by this share on another machine.
_VALUES, _COMPUTED = ("values", "uncertain inputs"), 1e-9
_PLACES = 1024  # A function is sampled at so many points, to meet every label and pairs of them.
_FIELDS = 16
_SCORES = np.linspace(-8, 8, 33)  # A distribution is sampled at these normal scores.
# Rounding on another machine may shift a sample by this share of its distance from the median.
_TOLERANCE = 1e-7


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
    if isinstance(quantity, Sum):
        numbers = *quantity.factors, *quantity.prices, quantity.constant
        parts = cast(tuple[Quantity, ...], (*quantity.parts, *quantity.costs))
        return {"sum": list(map(_quantity, parts)), "numbers": list(map(float, numbers))}
    read = quantity.quantity
    own: Json = {
        "measure": type(quantity).__name__,
        "responses": list(read.names) or [output.response for output in outputs_of(quantity)],
        "numbers": numbers_of(quantity),
    }
    if isinstance(quantity, Probability):
        own["side"] = "above" if quantity.below is None else "below"
    if not (read.is_response or read.needs_arrays):
        rows = jnp.asarray(10 ** (4 * _spread(len(read.names)) - 1))
        own["values"] = [float(read.of_names(row)) for row in rows]
    return own


def _scattered(count: int, dimension: int) -> np.ndarray:
    """Spread points over the unit cube by a formula, since a library's may change by version."""
    primes = (n for n in itertools.count(2) if all(n % k for k in range(2, math.isqrt(n) + 1)))
    steps = np.sqrt(list(itertools.islice(primes, dimension)))
    return np.outer(np.arange(1, count + 1), steps) % 1


def _sampled(quantity: Quantity, designs: np.ndarray) -> list[float]:
    if isinstance(quantity, ExplicitFunction):
        return list(map(quantity, designs))
    costs = cast(tuple[Quantity, ...], quantity.costs if isinstance(quantity, Sum) else ())
    values = [value for cost in costs for value in _sampled(cost, designs)]
    for leaf in leaves_of(quantity):
        if leaf.quantity.frozen:
            shares = 2 * _scattered(_PLACES, len(leaf.quantity.names)) - 1
            rows = np.sign(shares) * 10 ** (16 * np.abs(shares) - 6)
            values += np.asarray(jax.vmap(leaf.quantity.of_names)(rows)).tolist()
        # The values span too many orders of magnitude to compare directly.
        if isinstance(performance_of(leaf), Sampled):
            reduced = trial_values(leaf)[0]
            values += (np.sign(reduced) * np.log(np.abs(reduced) + 1e-300)).tolist()
    return values


def _laws(space: InputSpace, designs: np.ndarray) -> Iterator[list[float]]:
    """Yield each uncertain input's quantiles, or a discrete one's values and steps."""
    scores = np.tile(_SCORES[:, None], len(space.uncertain))
    x = np.resize(space.centre, (len(scores), len(space.design)))
    if (
        space.random.follow_design or space.random.joints
    ):  # A table of quantiles for each design is costly.
        count = _PLACES // (16 if space.tabulates else 1)
        x = np.vstack([x, designs[:count]])
        scores = np.vstack([scores, 6 * _scattered(count, len(space.names))[:, x.shape[1] :] - 3])
    values = space.points(x, space.from_scores(scores))[:, len(space.design) :]
    for place, column in enumerate(values.T):
        if discrete := space.random.discrete.get(place):
            every = -(-len(discrete.values) // _PLACES)
            yield np.asarray(discrete.values)[::every].tolist()
            column = np.asarray(discrete.edges)[::every]
        yield column.tolist()


def _fields(space: InputSpace, designs: np.ndarray) -> Iterator[list[float]]:
    """Yield some entries of each field at a few points, which also pins what its modes mean."""
    u = 4 * _scattered(_FIELDS, len(space.names))[:, len(space.design) :] - 2
    for own in space.expander.arrays(space.points(designs[:_FIELDS], u)).values():
        rows = own.reshape(_FIELDS, -1)
        yield rows[:, :: -(-rows.shape[1] // _PLACES)].ravel().tolist()


def _without_fits(space: InputSpace) -> tuple[InputSpace, list[str]]:
    """Put a box in the place of each law that is fitted to draws, and give the draws' digests.

    Another machine or release may fit them otherwise, and the simulations would be no less true.
    """
    joints, digests = list(space.random.joints), []
    for place, joint in enumerate(joints):
        if isinstance(joint.law, Smoothed):
            sides = (ClosedForm(low, high - low, "uniform") for low, high in joint.law.ends.T)
            joints[place] = replace(joint, law=Copula(tuple(sides), np.eye(len(joint.places))))
            digests.append(joint.law.digest)
    return replace(space, random=replace(space.random, joints=tuple(joints))), digests


def _samples(task: Task, space: InputSpace) -> Json:
    """Sample the task's functions and distributions, under the keys that name a difference."""
    designs = space.from_unit(space.lattice.scattered(_scattered(_PLACES, len(space.design))))
    return {
        "uncertain inputs": [*_laws(space, designs), *_fields(space, designs)],
        "correlation": np.asarray(space.random.mixing).tolist(),
        "objectives": [_sampled(objective, designs) for objective in task.objectives],
        "constraints": [_sampled(own.measure, designs) for own in task.constraints],
    }


def describe(
    task: Task, commands: Sequence[Json] = (None,), code: Sequence[Fingerprints | None] = (None,)
) -> Json:
    """Give a task's definition. `commands` describe each level's program, as in `SIMULATOR`."""
    (space, draws), (command, *cheaper) = _without_fits(task.space), commands
    designs = len(space.design)
    x = _designs(space)
    u = 4 * _spread(len(space.uncertain)) - 2
    return (
        {
            "kind": task.kind,
            "names": list(space.names),
            "design": [axis.description() for axis in space.lattice.axes],
            "whole numbers": [name for name in space.uncertain if name in space.axes],
            "uncertain inputs": space.points(x, u)[:, designs:].tolist(),
            "inputs": list(space.inputs),
            "objectives": [_quantity(objective) for objective in task.objectives],
            "constraints": [
                [_quantity(c.measure), c.limit, 0 if c.is_target else c.sign]
                for c in task.constraints
            ],
            "start or x": task.start.tolist() if task.is_fixed else None,
            "costs": list(costs_of(task.problem.cheaper)),
            CHEAPER: cheaper,
            CODE: list(code),
            _SAMPLES: _samples(task, space),
        }
        | ({"draws": draws} if draws else {})
        | (command or dict.fromkeys(SIMULATOR))
    )


def axes_of(definition: Json) -> dict[str, Axis]:
    """Give `InputSpace.axes` for a study that is read without its problem."""
    pairs = zip(definition["names"], definition["design"], strict=False)
    axes = {name: axis_of(name, described(own)) for name, own in pairs}
    return axes | dict.fromkeys(definition.get("whole numbers", ()), WHOLE_NUMBERS)


def _same(old: Json, new: Json, tolerance: float) -> bool:
    if isinstance(old, dict) and isinstance(new, dict):
        # A later release may know more keys than the stored study.
        return all(
            key in new and _same(value, new[key], _COMPUTED if key in _VALUES else tolerance)
            for key, value in old.items()
        )
    if isinstance(old, list) and isinstance(new, list):
        return len(old) == len(new) and all(map(_same, old, new, [tolerance] * len(old)))
    if isinstance(old, float) and isinstance(new, int | float):
        return bool(np.isclose(old, new, rtol=tolerance, atol=0, equal_nan=True))
    return old == new


def _same_samples(old: list[float], new: list[float]) -> bool:
    """Compare samples relative to their distances from the median, which no offset can hide."""
    before, now = np.array(old, float), np.array(new, float)
    if before.shape != now.shape or not (finite := before[np.isfinite(before)]).size:
        return before.shape == now.shape
    distances = np.abs(finite - (median := np.median(finite)))
    slack = _TOLERANCE * np.median(distances) + ROUNDING * abs(median)
    return np.allclose(now - median, before - median, _TOLERANCE, slack, equal_nan=True)


def _in_todays_terms(stored: Json) -> Json:
    """Update an old definition: format 1 kept a search's start, and 2 to 4 plain arguments."""

    def with_digest(command: Json) -> Json:
        spelt_out = command and isinstance(command.get("arguments"), list)
        return command | {"arguments": digest(command["arguments"])} if spelt_out else command

    if stored["kind"] in ("minimize", "pareto"):
        stored = stored | {"start or x": None}
    return with_digest(stored) | {CHEAPER: list(map(with_digest, stored.get(CHEAPER, ())))}


def spelt_out_arguments(stored: Json) -> list[str]:
    """Give the arguments of all commands, which a study of format 2 to 4 holds as plain text."""
    lists = (own.get("arguments") for own in (stored, *stored.get(CHEAPER, ())) if own)
    return [argument for own in lists if isinstance(own, list) for argument in own]


def is_complete(stored: Json, current: Json) -> bool:
    """Tell whether the stored definition lacks nothing that the current one knows."""
    if not (current.keys() <= stored.keys() and stored["costs"] == current["costs"]):
        return False
    return all(old or not new for old, new in zip(stored[CODE], current[CODE], strict=True))


def edited(stored: Sequence[Json], current: Sequence[Json]) -> list[str]:
    """Name the fingerprints that differ. One that is added or removed shows in its owner's."""
    pairs = [(old, new) for old, new in zip(stored, current, strict=False) if old and new]
    return [name for old, new in pairs for name in old if new.get(name, old[name]) != old[name]]


def changes(stored: Json, current: Json, volatile: Collection[str] = ()) -> dict[str, str]:
    """Give each difference in words, by key. The simulator's `volatile` parts do not count."""
    stored = _in_todays_terms(stored)
    changed, levels = {}, len(stored[CHEAPER])
    if len(current[CHEAPER]) < levels:
        return {"levels": f"`cheaper`, which had {levels} level{'s' * (levels > 1)}"}
    current = current | {CHEAPER: current[CHEAPER][:levels]}
    names = SIMULATOR | {CHEAPER: "a cheaper level's command", "start or x": "x"}
    for key in (key for key in current if key in stored and key not in ("costs", CODE, _SAMPLES)):
        if not _same({key: stored[key]}, current, ROUNDING):
            changed[key] = names.get(key, key)
            if key in SIMULATOR and key not in ("command", "arguments"):
                changed[key] += f" (from {stored[key]!r} to {current[key]!r})"
    for key, old in stored.get(_SAMPLES, {}).items():
        new = current[_SAMPLES][key]
        if len(old) != len(new) or not all(map(_same_samples, old, new)):
            changed[key] = key
    if parts := [n for n in edited(stored.get(CODE, ()), current[CODE]) if n not in volatile]:
        changed[CODE] = ", ".join(parts[:_MOST_NAMED]) + " and more" * (len(parts) > _MOST_NAMED)
    return changed
