"""This module runs a multistart search from the best of many candidates, in one compiled loop."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.numerics.descent import Descent, End, Objective
from jkrig.numerics.precision import namespace_of
from jkrig.numerics.types import Floats

# A plan is padded to multiples of these, so that other counts need no new compilation.
_CANDIDATES, _DESCENTS = 96, 8
_PADDING, _BEST_END = -1, -2  # These stand in place of a family's number.


class Plan(NamedTuple):
    """A `Plan` lists the candidate starts, in groups called families, and the descents to run.

    Each descent starts from the best candidate of its family that none has started from.
    """

    candidates: Floats
    families: Floats  # This gives the family of each candidate.
    sources: Floats  # This gives the family that each descent starts from.
    tolerances: Floats  # Each descent has its own tolerance.
    steps: Floats  # Each descent takes at most this many steps.

    @classmethod
    def of(
        cls,
        families: Sequence[tuple[Sequence[Floats], int]],
        steps: int,
        tolerance: float,
        polish: float | None = None,
    ) -> "Plan":
        """Make a plan from families, each a pair of its candidates and its number of descents.

        If `polish` is given, a last descent refines the best of all results to that tolerance.
        """
        candidates = [point for points, _ in families for point in points]
        owners = [place for place, (points, _) in enumerate(families) for _ in points]
        sources = [p for p, (own, count) in enumerate(families) for _ in own[:count]]
        tolerances = [tolerance] * len(sources)
        if polish is not None:
            sources, tolerances = [*sources, _BEST_END], [*tolerances, polish]
        xp = namespace_of(candidates)
        spare, idle = (0, -len(owners) % _CANDIDATES), (0, -len(sources) % _DESCENTS)
        return cls(
            xp.pad(xp.stack(candidates), (spare, (0, 0))),
            np.pad(owners, spare, constant_values=_PADDING),
            np.pad(sources, idle, constant_values=_PADDING),
            np.pad(np.array(tolerances, float), idle),
            np.array(steps),
        )


def least(descent: Descent, objective: Objective, plan: Plan) -> End:
    """Evaluate the candidates and then descend, all through one copy of the `descent`."""
    candidates, families, sources, tolerances, steps = map(jnp.asarray, plan)
    count, descents = jnp.sum(families != _PADDING), jnp.sum(sources != _PADDING)
    places = jnp.arange(len(families) + len(sources))
    # The descents' results follow the candidates in the table, as a family of their own.
    families = jnp.append(families, jnp.full(len(sources), _BEST_END))

    def run(turn: Array, table: End) -> End:
        ranks, number = turn < count, jnp.maximum(turn - count, 0)
        values = jnp.where(families == sources[number], table.value, jnp.inf)
        chosen = jnp.where(ranks, turn, jnp.argmin(values))
        is_idle = ~ranks & (values[chosen] == jnp.inf)
        left = jnp.where(places == chosen, jnp.inf, table.value)
        known = End(left[-len(sources) :], table.point[-len(sources) :])
        own_steps = jnp.where(ranks | is_idle, 0, steps)
        end = descent(objective, table.point[chosen], own_steps, tolerances[number], known)
        is_its = (places == jnp.where(ranks, turn, len(candidates) + number)) & ~is_idle
        return End(
            jnp.where(is_its, end.value, left), jnp.where(is_its[:, None], end.point, table.point)
        )

    # A single candidate needs no ranking.
    values = jnp.where((places == 0) & (count == 1), 0.0, jnp.inf)
    table = End(values, jnp.pad(candidates, ((0, len(sources)), (0, 0))))
    table = jax.lax.fori_loop(1 * (count == 1), count + descents, run, table)
    best = len(candidates) + jnp.argmin(table.value[len(candidates) :])
    return End(table.value[best], table.point[best])
