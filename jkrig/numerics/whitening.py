"""This module computes |W c|² for many columns c, which is the main cost of a kriging variance.

W is the inverse Cholesky factor, and c holds a query's correlations with the training rows. The
product is twice as fast in float32. That is used for large products, where its rounding leaves each
1 − |W c|² right to 1 %. `jax.default_matmul_precision("highest")` keeps to float64, and is the
default for a program that has switched float64 on.
"""

from collections.abc import Iterable
from functools import partial, reduce

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

Blocks = tuple[Array, ...]  # `linalg.row_blocks` makes them.

_ROWS, _COLUMNS = 512, 256  # Below either, the product is too cheap to matter.
_HEAD = 48
_ALLOWED = 0.01
# Up to this many columns with too much rounding error are recomputed alone in float64.
_MENDED = 16
# This is the rounding error for each unit of the scale that `_rounded` gives. Near the limit,
# different models gave 16 to 33 times float32's unit roundoff.
_ROUNDING = 36 * 2.0**-24


def explained(blocks: Blocks, columns: Array, prior: Array | float = 1.0) -> Array:
    """Give |W c|². The shortcut is only for a `prior` variance that is known to be 1."""
    large = isinstance(prior, float) and len(columns) >= _ROWS and columns.shape[1] >= _COLUMNS
    if large and jax.default_matmul_precision.value in (None, "default"):
        return _quick(blocks, columns)
    return _exact(blocks, columns)[0]


def _column_sums(rows: Array) -> Array:
    return jnp.ones(len(rows)) @ rows  # XLA's product is faster than its sum.


def _total(parts: Iterable[Array]) -> Array:
    return reduce(jnp.add, parts)


def _padded(rows: Array, count: int) -> Array:
    return jnp.pad(rows, ((0, count - len(rows)), (0, 0)))


def _exact(blocks: Blocks, columns: Array, pull: bool = False) -> tuple[Array, ...]:
    """Give |W c|² in float64, and with `pull` also Wᵀ W c, which is half its gradient."""
    parts = [block @ columns[: block.shape[1]] for block in blocks]
    total = _total(_column_sums(part**2) for part in parts)
    pulled = (_padded(b.T @ part, len(columns)) for b, part in zip(blocks, parts, strict=True))
    return (total, _total(pulled)) if pull else (total,)


def _rounded(blocks: Blocks, columns: Array, pull: bool) -> tuple[Array, ...]:
    """Give the scale of the rounding error, and then the results of `_exact`, mostly in float32.

    The first rows explain nearly all of the variance, and so stay in float64. The other rows take
    small differences of large correlations, so the correlations are centred for them.
    """
    product = partial(jnp.matmul, precision="highest")  # A GPU would round float32 further.
    head = columns[:_HEAD]
    mean, first = _column_sums(head) / _HEAD, blocks[0][:_HEAD, :_HEAD] @ head
    total, gain, parts = _column_sums(first**2), jnp.zeros(len(mean)), []
    centred = (columns - mean).astype(jnp.float32)
    for place, block in enumerate(blocks):
        own, of_mean = block.astype(jnp.float32), block @ jnp.ones(block.shape[1])
        part = product(own, centred[: own.shape[1]]) + jnp.outer(of_mean, mean).astype(own.dtype)
        counted = 1.0 * (jnp.arange(len(own)) >= (0 if place else _HEAD)).astype(own.dtype)
        squares = product(counted, part * part)
        total, gain = total + squares, gain + squares * jnp.vdot(own, own) / len(own)
        parts.append((own, part))
    scale = jnp.sqrt(gain) * jnp.max(jnp.abs(centred), axis=0)
    if not pull:
        return scale, total
    pulled = (_padded(product(own.T, part), len(columns)) for own, part in parts)
    return scale, total, _total(pulled).astype(jnp.float64)


def _checked(blocks: Blocks, columns: Array, pull: bool) -> tuple[Array, ...]:
    narrow, wide = (partial(way, blocks, columns, pull) for way in (_rounded, _exact))
    # A float32 attempt that fails is wasted, so it is skipped if the variances look too small. The
    # least variance is about a fifth of a training row's variance given the other rows.
    least = len(columns) / 5 / sum(jnp.vdot(block, block) for block in blocks)
    unknown = tuple(jnp.full(part.shape, jnp.nan) for part in jax.eval_shape(narrow))
    scale, *tried = jax.lax.cond(_ALLOWED * least > _ROUNDING, narrow, lambda: unknown)
    fails = ~(_ROUNDING * scale < _ALLOWED * (1 - tried[0]))

    def mended() -> tuple[Array, ...]:
        places = jax.lax.top_k(fails.astype(jnp.float32), _MENDED)[1]
        pairs = zip(tried, _exact(blocks, columns[:, places], pull), strict=True)
        return tuple(rough.at[..., places].set(exact) for rough, exact in pairs)

    way = fails.any().astype(int) + (fails.sum() > _MENDED)
    return jax.lax.switch(way, [lambda: tuple(tried), mended, wide])


@jax.custom_jvp
def _quick(blocks: Blocks, columns: Array) -> Array:
    return _checked(blocks, columns, pull=False)[0]


@partial(_quick.defjvp, symbolic_zeros=True)
def _quick_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    if all(isinstance(block, SymbolicZero) for block in tangents[0]):
        value, pulled = _checked(primals[0], primals[1], pull=True)
        return value, 2 * jnp.sum(pulled * tangents[1], axis=0)
    moved = jax.tree.map(lambda t: t if isinstance(t, Array) else jnp.zeros(t.shape), tangents)
    return jax.jvp(lambda *own: _exact(*own)[0], primals, moved)
