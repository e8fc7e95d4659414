"""The optimal design as a differentiable function of thresholds and distributions."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jkrig.kriging.implicit import at_root
from jkrig.kriging.precision import as_array, call_wide, hand_back, on_host, without_derivatives
from jkrig.kriging.pytree import Pytree, static
from jkrig.problem.known import Known
from jkrig.problem.layer import DesignFunction, evaluate
from jkrig.problem.measures import Chance, Constraint
from jkrig.problem.task import Task


class Program(Pytree):
    """A task on its surrogate. Designs are in the unit cube, and quantities of order one."""

    functions: tuple[DesignFunction | None, ...]
    start: Any
    bounds: Any
    limits: Any  # The first, for the objective, is its value at the start.
    scales: Any
    known: tuple[Known | None, ...] = static()
    names: tuple[str, ...] = static()

    @staticmethod
    @on_host
    def of(
        task: Task, x: np.ndarray, values: np.ndarray, function: Callable[[int], DesignFunction]
    ) -> "Program":
        problem = task.problem
        known = tuple(q if isinstance(q, Known) else None for q in task.quantities)
        if untraceable := [q for q in known if q and not q._compiled]:
            raise TypeError(
                f"{untraceable[0]} must use jax.numpy for the optimum to be differentiated"
            )
        program = Program(
            tuple(None if q else function(index) for index, q in enumerate(known)),
            problem._to_unit(x),
            np.stack([problem._lower, problem._upper]),
            np.array([values[0], *(c.limit for c in task.constraints)]),
            np.array([1.0, *(c.sign for c in task.constraints)]),
            known,
            tuple(problem.design),
        )
        return call_wide(_scaled, program)

    def scores(self, unit: Array, changes: list[tuple]) -> Array:
        x = self.bounds[0] + unit * (self.bounds[1] - self.bounds[0])
        scores = []
        for function, known, limit, change in zip(
            self.functions, self.known, self.limits, changes, strict=True
        ):
            value = known.traced(x) if known else evaluate(function, x, *change)  # type: ignore[arg-type]
            if function and isinstance(function._integrand.measure, Chance):
                value, limit = ndtri(jnp.clip(jnp.array([value, limit]), 1e-100, 1 - 1e-15))
            scores.append(value - limit)
        return jnp.stack(scores) * self.scales


def _scaled(program: Program) -> Program:
    """Scales by each quantity's change over a tenth of the design space."""
    changes: list[tuple] = [(None, {})] * len(program.known)
    steps = jnp.diag(jnp.where(program.start < 0.5, 0.1, -0.1))
    units = program.start + jnp.vstack([0 * steps[0], steps])
    scores = jax.lax.map(lambda unit: program.scores(unit, changes), units)
    rise = jnp.abs(scores[1:] - scores[0]).max(axis=0)
    return program._replace(scales=program.scales * 0.1 / jnp.where(rise > 0, rise, 1.0))


def _residual(state: Array, parameters: tuple) -> Array:
    """The Karush–Kuhn–Tucker conditions, with bounds and inactive constraints as projections."""
    program, changes = parameters
    unit, multipliers = jnp.split(state, [len(program.start)])
    scores, pull_back = jax.vjp(lambda z: program.scores(z, changes), unit)
    (gradient,) = pull_back(jnp.append(1.0, multipliers))
    # A faint pull to the start pins a variable with no effect, which would make all singular.
    gradient += 1e-8 * (unit - program.start)
    # A short step, so that only a design close to a bound is projected onto it.
    stationary = (unit - jnp.clip(unit - 0.02 * gradient, 0, 1)) / 0.02
    return jnp.append(stationary, multipliers - jnp.maximum(multipliers + 20 * scores[1:], 0))


class _Newton(NamedTuple):
    """The best state so far, its residual's norm, and the move from it that is tried next."""

    state: Array
    norm: Array
    move: Array
    steps: Array


def _search(program: Program, changes: list[tuple]) -> Array:
    """The root of `_residual` near the start, or NaN. One evaluation a step compiles least."""
    size = len(program.start)

    def residual(state: Array) -> tuple[Array, Array]:
        value = _residual(state, (program, changes))
        return value, value

    def step(best: _Newton) -> _Newton:
        trial = best.state + best.move
        jacobian, value = jax.jacfwd(residual, has_aux=True)(trial)
        move = -jnp.linalg.lstsq(jacobian, value)[0]
        move /= jnp.maximum(1, jnp.abs(move[:size]).max() / 0.1)
        moved = _Newton(trial, jnp.linalg.norm(value), move, best.steps + 1)
        shortened = best._replace(move=0.4 * best.move, steps=best.steps + 1)
        # At a kink of the projections no step may help, and a tiny one must be taken anyway.
        accept = (moved.norm < best.norm) | (jnp.abs(best.move[:size]).max() < 0.02)
        return jax.tree.map(partial(jnp.where, accept), moved, shortened)

    active = program.scores(program.start, changes)[1:] > -0.02
    state = jnp.append(program.start, 0.5 * active)
    first = _Newton(state, jnp.array(jnp.inf), jnp.zeros_like(state), jnp.array(0))
    last = jax.lax.while_loop(lambda best: (best.norm > 1e-7) & (best.steps < 60), step, first)
    return jnp.where(last.norm < 1e-4, last.state, jnp.nan)


def _design(root: Array, program: Program, changes: list[tuple]) -> dict[str, Array]:
    unit = at_root(_residual, root, (program, changes))[: len(program.start)]
    x = program.bounds[0] + unit * (program.bounds[1] - program.bounds[0])
    return dict(zip(program.names, x, strict=True))


def _with_limit(program: Program, limit: Array, *, index: int) -> Program:
    return program._replace(limits=program.limits.at[index].set(limit))


def optimum(
    program: Program, index: int, measure: Any, uncertain: Mapping[str, Any] | None
) -> dict[str, Array]:
    """`measure` replaces the quantity `index`. A constraint replaces its limit too."""
    limit = None
    if isinstance(measure, Constraint):
        if not index or measure.sign != np.sign(np.asarray(program.scales)[index]):
            raise ValueError(f"{measure} must replace a constraint of the same direction")
        measure, limit = measure.measure, as_array(measure.limit)
    changes = [
        function._changed(measure if own == index else None, uncertain) if function else (None, {})
        for own, function in enumerate(program.functions)
    ]
    if limit is not None:
        program = call_wide(_with_limit, program, limit, index=index)
    # Apart from the search, so that derivatives need not compile it again.
    root = call_wide(_search, *without_derivatives((program, changes)))
    return hand_back(call_wide(_design, root, program, changes), changes, limit)
