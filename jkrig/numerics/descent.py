"""This module minimises locally in one compiled loop, along Newton or L-BFGS directions.

The loop holds a single copy of the objective, since each copy of a likelihood takes as long to
compile as many small fits take to run.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from jkrig.numerics.directions import Derivatives, Directions, Step

# An objective gives its value at a point, and its derivatives on demand: they cost twice as much,
# and a trial that fails needs none.
Objective = Callable[[Array], tuple[Array, Callable[[], Derivatives]]]

_SUFFICIENT_DECREASE = 1e-4  # Armijo's usual constant
_TRIALS = 5  # A line search tries at most this many steps along one direction.
# A descent stops if its next step would end this near a known minimum, since it would only find
# that minimum again. Nearness is the rise of the objective's quadratic model.
_SAME_BASIN = 0.5


class End(NamedTuple):
    """An `End` is where a descent has stopped. Several ends may be stacked on a leading axis."""

    value: Array  # It is infinite if the objective has no value at the start.
    point: Array


class Descent(Protocol):
    def __call__(
        self, objective: Objective, start: Array, steps: Array, tolerance: Array, known: End
    ) -> End:
        """Go downhill until a step's predicted decrease is less than `tolerance`.

        With zero `steps`, only evaluate the objective at the start.
        """


class _State(NamedTuple):
    end: End
    step: Step
    memory: PyTree
    taken: Array
    failures: Array  # This counts the failed trials along the present direction.
    # This trust radius bounds a step's length once a trial has failed, and then only doubles.
    reach: Array
    goes_on: Array


def descend(
    directions: Directions,
    objective: Objective,
    start: Array,
    steps: Array,
    tolerance: Array,
    known: End,
) -> End:
    """Run a line-search `Descent`, which ends early if it nears one of the `known` minima."""

    def advanced(state: _State, new: End, derivatives: Derivatives) -> _State:
        gain = state.end.value - new.value
        step, memory = directions.next(state.memory, new.point, state.step.move, gain, derivatives)
        is_bounded = (state.failures > 0) | (state.reach < jnp.inf)
        reach = jnp.where(is_bounded, 2 * state.step.length, jnp.inf)
        is_finite = jnp.isfinite(step.slope)
        goes_on = is_finite & (step.promise >= tolerance)
        # A start with no finite slope, as at a kernel's cusp, must not pass for a minimum.
        new = new._replace(value=jnp.where(is_finite | (state.taken > 0), new.value, jnp.inf))
        if derivatives.curvature is not None:
            gaps = new.point + step.move - known.point
            is_near = jnp.sum(gaps @ derivatives.curvature * gaps, axis=1) < 2 * _SAME_BASIN
            goes_on &= ~jnp.any(is_near & (known.value <= new.value))
        step = step.scaled(jnp.where(step.length > reach, reach / step.length, 1.0))
        return _State(new, step, memory, state.taken + 1, jnp.array(0), reach, goes_on)

    def tried(state: _State) -> _State:
        point, slope = state.end.point + state.step.move, state.step.slope
        value, derivatives = objective(point)
        new = End(jnp.where(jnp.isfinite(value), value, jnp.inf), point)
        succeeds = new.value < state.end.value + _SUFFICIENT_DECREASE * slope
        # After a failure, the next trial is the minimum of the interpolating parabola.
        share = -slope / (2 * (new.value - state.end.value - slope))
        shorter = state.step.scaled(share.clip(0.1, 0.5))
        retries = ~succeeds & (state.failures + 1 < _TRIALS) & (shorter.promise >= tolerance)
        otherwise = state._replace(
            end=jax.tree.map(lambda own, old: jnp.where(succeeds, own, old), new, state.end),
            step=shorter,
            failures=state.failures + 1,
            goes_on=retries,
        )
        return jax.lax.cond(
            succeeds & (state.taken < steps),
            lambda: advanced(state, new, derivatives()),
            lambda: otherwise,
        )

    zero, none, far = jnp.zeros(()), jnp.array(0), jnp.full((), jnp.inf)
    stay = Step(jnp.zeros_like(start), zero, zero, -far)
    first = _State(End(far, start), stay, directions.first(start), none, none, far, jnp.array(True))
    return jax.lax.while_loop(lambda state: state.goes_on, tried, first).end
