"""The optimal design is a differentiable function of thresholds and distributions."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.common.entries import grouped
from jkrig.estimation.function import Changes, PureEstimator
from jkrig.estimation.scales import probit
from jkrig.measures.constraints import Constraint
from jkrig.measures.failure import Failure
from jkrig.measures.measure import Measure
from jkrig.numerics.precision import (
    as_array,
    call_in_float64,
    on_host,
    to_caller_precision,
    without_derivatives,
)
from jkrig.numerics.pytree import Pytree
from jkrig.numerics.types import Floats
from jkrig.problem.explicit import ExplicitFunction
from jkrig.problem.lattice import Lattice
from jkrig.problem.task import Task
from jkrig.sampling.marginals.reading import Distribution

# A design this near to a bound, or a score this near to its limit, may be projected onto it.
_NEAR, _ACTIVE = 0.02, 0.05
# This share of each range is the longest Newton step, and the step over which scales are measured.
_STEP = 0.1


class NonlinearProgram(Pytree):
    """A `NonlinearProgram` is a task on its surrogate, with quantities scaled to order one.

    A design consists of its continuous variables, in the unit cube.
    """

    functions: tuple[PureEstimator | None, ...]
    start: Floats
    limits: Array  # The first, for the objective, is its value at the start.
    scales: Array
    multipliers: Array  # These are a guess at the constraints' Lagrange multipliers.
    floors: Array  # A multiplier is at least 0, but a target's may have either sign.
    explicit: tuple[ExplicitFunction | None, ...] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    lattice: Lattice = eqx.field(static=True)
    # These are the discrete variables' values, with zeros for the continuous ones.
    held: tuple[float, ...] = eqx.field(static=True)

    @staticmethod
    @on_host
    def of(
        task: Task, x: np.ndarray, values: np.ndarray, function: Callable[[int], PureEstimator]
    ) -> "NonlinearProgram":
        space = task.space
        if (discrete := space.lattice.discrete).all():
            raise TypeError("the optimum has no derivative: all design variables are discrete")
        explicit = tuple(q if isinstance(q, ExplicitFunction) else None for q in task.quantities)
        if untraceable := [q for q in explicit if q and not q.compiled]:
            raise TypeError(
                f"{untraceable[0]} must use jax.numpy for the optimum to be differentiated"
            )
        program = NonlinearProgram(
            tuple(None if q else function(index) for index, q in enumerate(explicit)),
            space.to_unit(x)[~discrete],
            jnp.array([values[0], *(c.limit for c in task.constraints)]),
            jnp.array([1.0, *(c.sign for c in task.constraints)]),
            jnp.zeros(len(task.constraints)),
            jnp.array([-np.inf if c.is_target else 0.0 for c in task.constraints]),
            explicit,
            space.design,
            space.lattice,
            tuple((x * discrete).tolist()),
        )
        return call_in_float64(_scaled, program)

    def design(self, unit: Floats) -> Array:
        """Give all design variables, in the user's units."""
        discrete = self.lattice.discrete
        whole = jnp.zeros(len(discrete)).at[np.flatnonzero(~discrete)].set(unit)
        return jnp.where(discrete, np.array(self.held), self.lattice.stretched(whole, jnp))

    def scores(self, unit: Floats, changes: list[Changes]) -> Array:
        x, held = self.design(unit), np.array(self.held)
        scores = []
        for function, explicit, limit, change in zip(
            self.functions, self.explicit, self.limits, changes, strict=True
        ):
            value = (
                explicit.traced(x, held)
                if explicit
                else cast(PureEstimator, function).value(x, change)
            )
            if function and isinstance(function.integrand.performance, Failure):
                value, limit = (probit(jnp.array([p, 1 - p]), jnp) for p in (value, limit))
            scores.append(value - limit)
        return jnp.stack(scores) * self.scales


def _scaled(program: NonlinearProgram) -> NonlinearProgram:
    """Scale each quantity by its change over a step, and fit the multipliers to those changes."""
    changes: list[Changes] = [(None, {})] * len(program.explicit)
    steps = jnp.diag(jnp.where(program.start < 0.5, _STEP, -_STEP))
    units = program.start + jnp.vstack([0 * steps[0], steps])
    scores = jax.lax.map(lambda unit: program.scores(unit, changes), units)
    rise = jnp.abs(scores[1:] - scores[0]).max(axis=0)
    factor = _STEP / jnp.where(rise > 0, rise, 1.0)
    free = jnp.minimum(program.start, 1 - program.start) > _NEAR
    rises = (scores[1:] - scores[0]) * factor * free[:, None]
    active = (scores[0] * factor)[1:] > -_NEAR
    multipliers = -jnp.linalg.lstsq(rises * jnp.append(0, active), rises[:, 0])[0][1:]
    return replace(
        program, scales=program.scales * factor, multipliers=multipliers.clip(program.floors)
    )


def _residual(state: Array, parameters: tuple) -> Array:
    """Give the Karush–Kuhn–Tucker residual, with bounds and inactive constraints as projections."""
    program, changes = parameters
    unit, multipliers = jnp.split(state, [len(program.start)])
    scores, pull_back = jax.vjp(lambda z: program.scores(z, changes), unit)
    (gradient,) = pull_back(jnp.append(1.0, multipliers))
    # A faint pull to the start pins a variable with no effect, or the Jacobian would be singular.
    gradient += 1e-8 * (unit - program.start)
    stationary = (unit - jnp.clip(unit - _NEAR * gradient, 0, 1)) / _NEAR
    projected = jnp.maximum(multipliers + scores[1:] / _ACTIVE, program.floors)
    return jnp.append(stationary, multipliers - projected)


class _Newton(NamedTuple):
    """A `_Newton` holds the best state so far, its residual's norm, and the next move to try."""

    state: Array
    norm: Array
    move: Array
    steps: Array


def _search(program: NonlinearProgram, changes: list[Changes]) -> Array:
    """Find the root of `_residual` near the start, or give NaN.

    Optimistix's Newton has no damping and diverged when a limit moved by two decades. Its
    Levenberg–Marquardt stalled there, and elsewhere took twice as long, compiling and solving.
    """
    size = len(program.start)

    def residual(state: Array) -> tuple[Array, Array]:
        value = _residual(state, (program, changes))
        return value, value

    def step(best: _Newton) -> _Newton:
        trial = best.state + best.move
        jacobian, value = jax.jacfwd(residual, has_aux=True)(trial)
        move = -jnp.linalg.lstsq(jacobian, value)[0]
        move /= jnp.maximum(1, jnp.abs(move[:size]).max() / _STEP)
        moved = _Newton(trial, jnp.linalg.norm(value), move, best.steps + 1)
        shortened = best._replace(move=0.4 * best.move, steps=best.steps + 1)
        # At a kink of the projections no step may help, and a tiny one must be taken anyway.
        accept = (moved.norm < best.norm) | (jnp.abs(best.move[:size]).max() < _NEAR)
        return jax.tree.map(partial(jnp.where, accept), moved, shortened)

    state = jnp.append(program.start, program.multipliers)
    first = _Newton(state, jnp.array(jnp.inf), jnp.zeros_like(state), jnp.array(0))
    last = jax.lax.while_loop(lambda best: (best.norm > 1e-7) & (best.steps < 60), step, first)
    return jnp.where(last.norm < 1e-4, last.state, jnp.nan)


def _design(root: Array, program: NonlinearProgram, changes: list[Changes]) -> dict[str, Array]:
    state = jax.lax.custom_root(
        lambda state: _residual(state, (program, changes)),
        root,
        solve=lambda _, root: root,
        tangent_solve=lambda linear, moved: jnp.linalg.solve(jax.jacfwd(linear)(moved), moved),
    )
    x, discrete = program.design(state[: len(program.start)]), program.lattice.discrete
    return grouped({name: x[i] for i, name in enumerate(program.names) if not discrete[i]})


def _with_limit(program: NonlinearProgram, limit: Array, *, index: int) -> NonlinearProgram:
    return replace(program, limits=program.limits.at[index].set(limit))


def optimum(
    program: NonlinearProgram,
    index: int,
    measure: Measure | Constraint | None,
    uncertain: Mapping[str, Distribution] | None,
) -> dict[str, Array]:
    """Give the optimum once `measure` replaces the quantity `index`, and a constraint its limit."""
    limit, quantity = None, cast(object, measure)
    if isinstance(measure, Constraint):
        is_target = bool(index) and np.asarray(program.floors)[index - 1] < 0
        is_alike = is_target or measure.sign == np.sign(np.asarray(program.scales)[index])
        if not (index and is_alike and measure.is_target == is_target):
            raise ValueError(f"{measure} must replace a constraint of the same direction")
        quantity, limit = measure.measure, as_array(measure.limit)
    changes = [
        function.checked(quantity if own == index else None, uncertain) if function else (None, {})
        for own, function in enumerate(program.functions)
    ]
    if limit is not None:
        program = call_in_float64(_with_limit, program, limit, index=index)
    # The search is kept out of the differentiation, so that derivatives need not compile it again.
    root = call_in_float64(_search, *without_derivatives((program, changes)))
    return to_caller_precision(call_in_float64(_design, root, program, changes), changes, limit)
