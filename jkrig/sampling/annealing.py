"""This module improves a Latin hypercube by simulated annealing, with swaps within a column."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jkrig.numerics.compiling import Effort, host_jit

_STAGES = 30
_FEW_ENTRIES = 512  # A design with up to this many entries takes longer to compile than to anneal.


class Potential(NamedTuple):
    """A `Potential` is the criterion Σ 1 / (squared distance)^power, over all pairs of points."""

    power: int
    periodic: bool

    def squares(self, offsets: Array) -> Array:
        return (jnp.minimum(abs(offsets), 1 - abs(offsets)) if self.periodic else offsets) ** 2

    def energy(self, squared: Array) -> Array:
        return 1 / jnp.maximum(squared, 1e-10) ** self.power


CRITERIA = {
    "audze_eglajs": Potential(1, periodic=False),
    "periodic": Potential(1, periodic=True),
    "maximin": Potential(15, periodic=False),  # This is φ_p with p = 30.
}


def _anneal(
    points: Array, key: Array, fixed: Array, count: Array, swaps: Array, criterion: Potential
) -> Array:
    """Anneal the rows from `fixed` to `count`. Earlier rows stay, and later ones are padding."""
    size, dimension = points.shape
    index = jnp.arange(size)
    block = 256  # Random numbers come in blocks, which is far cheaper than one by one.

    def swap(state: tuple, draw: tuple) -> tuple[tuple, Array]:
        columns, squared, total = state
        i, j, column, threshold = draw
        values = columns[column]
        rows = jnp.stack([squared[i], squared[j]])
        change = criterion.squares(values - values[j]) - criterion.squares(values - values[i])
        others = (index != i) & (index != j) & (index < count)
        moved = jnp.where(others, rows + jnp.stack([change, -change]), rows)
        gain = jnp.sum(criterion.energy(moved) - criterion.energy(rows))
        accept = gain < threshold * total

        def accepted(columns: Array, squared: Array) -> tuple[Array, Array]:
            swapped = jnp.where(index == i, values[j], jnp.where(index == j, values[i], values))
            for row, new in ((i, moved[0]), (j, moved[1])):
                squared = jax.lax.dynamic_update_index_in_dim(squared, new, row, 0)
                squared = jax.lax.dynamic_update_index_in_dim(squared, new, row, 1)
            return jax.lax.dynamic_update_index_in_dim(columns, swapped, column, 0), squared

        columns, squared = jax.lax.cond(accept, accepted, lambda *same: same, columns, squared)
        return (columns, squared, jnp.maximum(total + accept * gain, 1e-6 * total)), gain / total

    def stage(number: Array, carried: tuple) -> tuple:
        columns, squared, typical = carried
        # The temperature falls, relative to the size of a typical change.
        cooling = 0.3 * 0.03 ** (number / _STAGES) * (number < _STAGES - 2)
        pairs = (index[:, None] < index) & (index < count) & (index >= fixed)
        total = jnp.sum(jnp.where(pairs, criterion.energy(squared), 0))

        def run(repeat: Array, inner: tuple) -> tuple:
            state, typical = inner
            own_key = jax.random.fold_in(key, repeat * _STAGES + number)
            draws = jax.random.uniform(own_key, (4, block))
            free = count - fixed
            i = (draws[0] * free).astype(int)
            j = (i + 1 + (draws[1] * (free - 1)).astype(int)) % free
            thresholds = -cooling * typical * jnp.log1p(-draws[3])
            column = (draws[2] * dimension).astype(int)
            state, gains = jax.lax.scan(swap, state, (fixed + i, fixed + j, column, thresholds))
            return state, jnp.exp(jnp.mean(jnp.log(jnp.abs(gains) + 1e-12)))

        repeats = -(-swaps // (_STAGES * block))
        state, typical = jax.lax.fori_loop(0, repeats, run, ((columns, squared, total), typical))
        return *state[:2], typical

    def add(squared: Array, values: Array) -> tuple[Array, None]:
        return squared + criterion.squares(values[:, None] - values), None

    squared, _ = jax.lax.scan(add, jnp.zeros((size, size)), points.T)
    return jax.lax.fori_loop(0, _STAGES, stage, (points.T, squared, jnp.zeros(())))[0].T


def _effort(points: Array, *_: object) -> Effort:
    return Effort.LOW if points.size <= _FEW_ENTRIES else Effort.MEDIUM


anneal = host_jit(_anneal, static=(5,), effort=_effort)


@partial(host_jit, static=(5,), effort=Effort.MEDIUM)
def anneal_many(
    points: Array, keys: Array, fixed: Array, count: Array, swaps: Array, criterion: Potential
) -> Array:
    return jax.vmap(lambda p, key: _anneal(p, key, fixed, count, swaps, criterion))(points, keys)
