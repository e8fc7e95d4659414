"""Under a transformation a model's shapes are fixed, so new rows go into its spare ones."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jkrig.kriging.data import Data
from jkrig.kriging.posterior import Kriging
from jkrig.kriging.repeats import without_repeats
from jkrig.kriging.table import Table, to_modelled
from jkrig.numerics.pytree import with_fields

Parts = tuple[Kriging, Table | None]


def with_spare_rows(model: Kriging, table: Table | None, *, spare: int) -> Parts:
    """Give the model with so many more unused rows. It must run in float64."""
    return _of_rows(model, table, *_longer(model.data, table, spare))


def with_traced_rows(model: Kriging, table: Table | None, given: Data, *, spare: int) -> Parts:
    """Put the `given` rows into unused ones, after adding `spare` such. Lacking room gives NaN."""
    (data, y), new = _longer(model.data, table, spare), given
    if table:
        new = to_modelled(given, table.signs)
        if table.scatter is not None:
            new = replace(new, noise=jnp.exp(table.scatter.moments(jnp.asarray(new.X))[0]))
    if data.direction is not None and new.direction is None:
        new = replace(new, direction=jnp.zeros_like(new.X))
    if data.level is not None:
        new = replace(new, level=jnp.zeros(len(new.X), data.level.dtype))
    (free,) = jnp.nonzero(data.mask == 0, size=len(new.X), fill_value=len(data.X))
    places = jnp.where(new.mask > 0, free[jnp.cumsum(new.mask > 0) - 1], len(data.X) + 1)

    def put(old: Array, rows: Array) -> Array:
        return old.at[places].set(rows, mode="drop")

    data = without_repeats(jax.tree.map(put, data, new), jnp.all(model.hyper.nugget > 0))
    data = replace(data, y=data.y + jnp.where(jnp.any(places == len(data.X)), jnp.nan, 0.0))
    return _of_rows(model, table, data, None if y is None else put(y, jnp.asarray(given.y)))


def _longer(data: Data, table: Table | None, spare: int) -> tuple[Data, Array | None]:
    index = np.append(np.arange(len(data.X)), np.zeros(spare, int))
    longer, y = jax.tree.map(lambda column: column[index], (data, table and table.y))
    return replace(longer, mask=jnp.pad(data.mask, (0, spare))), y


def _of_rows(model: Kriging, table: Table | None, data: Data, y: Array | None) -> Parts:
    return model.factorised(data=data), table and with_fields(table, y=y)


def rows_in_use(columns: PyTree, data: Data, *, count: int | None) -> PyTree:
    """Give the `count` rows that are values, or with no count all rows, with NaN in the others."""
    size = len(data.X)
    if count is None:
        places = jnp.where(data.is_full > 0, np.arange(size), size)
    else:
        (places,) = jnp.nonzero(data.is_full, size=count, fill_value=size)
    return jax.tree.map(lambda own: own.at[places].get(mode="fill"), columns)
