"""The optimal design as a differentiable function of thresholds and distributions."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jkrig.kriging.implicit import at_root
from jkrig.kriging.precision import call_wide, hand_back, on_host
from jkrig.kriging.pytree import Pytree, static
from jkrig.problem.known import Known
from jkrig.problem.layer import DesignFunction, evaluate
from jkrig.problem.measures import Chance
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
    # A short step, so that only a design close to a bound is projected onto it.
    stationary = (unit - jnp.clip(unit - 0.02 * gradient, 0, 1)) / 0.02
    return jnp.append(stationary, multipliers - jnp.maximum(multipliers + 20 * scores[1:], 0))


def _solve(program: Program, changes: list[tuple]) -> Array:
    fixed = jax.lax.stop_gradient((program, changes))
    size = len(program.start)

    def step(carried: tuple) -> tuple:
        state, _, count = carried
        move = -jnp.linalg.lstsq(jax.jacfwd(_residual)(state, fixed), _residual(state, fixed))[0]
        move /= jnp.maximum(1, jnp.abs(move[:size]).max() / 0.1)
        trials = state + 0.4 ** jnp.arange(3.0)[:, None] * move
        norms = jax.lax.map(lambda trial: jnp.linalg.norm(_residual(trial, fixed)), trials)
        return trials[jnp.argmin(norms)], norms.min(), count + 1

    active = fixed[0].scores(fixed[0].start, fixed[1])[1:] > -0.02
    first = jnp.append(fixed[0].start, 0.5 * active), jnp.array(1.0), 0
    state, norm, _ = jax.lax.while_loop(lambda c: (c[1] > 1e-7) & (c[2] < 40), step, first)
    found = jnp.where(norm < 1e-4, 1.0, jnp.nan)
    unit = at_root(_residual, state, (program, changes))[:size] * found
    return program.bounds[0] + unit * (program.bounds[1] - program.bounds[0])


def _named(program: Program, changes: list[tuple]) -> dict[str, Array]:
    return dict(zip(program.names, _solve(program, changes), strict=True))


def optimum(
    program: Program, index: int, measure: Any, uncertain: Mapping[str, Any] | None
) -> dict[str, Array]:
    measures = [own for own, function in enumerate(program.functions) if function]
    if measure is not None and index not in measures:
        raise ValueError(
            f"quantity {index} is not a measure; the objective is 0, and constraints follow"
        )
    changes = [
        function._changed(measure if own == index else None, uncertain) if function else (None, {})
        for own, function in enumerate(program.functions)
    ]
    return hand_back(call_wide(_named, program, changes), changes)
