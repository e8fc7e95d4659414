"""Two compiled passes go over a measure's samples: one for its values, and one for gradients.

Each takes a batch of designs, and reduces on the device. What they keep of single samples stays
there, unless the host asks for it.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkrig.estimation.integrand import Integrand
from jkrig.measures.failure import Failure
from jkrig.measures.margins import Margins
from jkrig.measures.performance import Performance
from jkrig.measures.prediction import Prediction
from jkrig.numerics.buffers import buffered, filled_by, tile_for, tile_of
from jkrig.numerics.compiling import Effort, effort_for, host_jit
from jkrig.numerics.pytree import Pytree, with_fields
from jkrig.numerics.tiles import pad_rows
from jkrig.numerics.types import Floats
from jkrig.problem.space import values_at
from jkrig.surrogate.surrogate import Surrogate


class Packed(Pytree):
    """`Packed` holds samples in buffers, as points where no distribution follows the design.

    Those need no transformation at each design, and no program need compile one.
    """

    rows: Array
    weights: Array
    count: Floats
    at_design: Floats  # If so, a pass's design replaces the one in the rows.
    are_normals: bool = eqx.field(static=True, default=False)
    # This holds, for each tile, the correlations' factor that no design changes.
    random_part: Array | None = None

    @classmethod
    def of(cls, surrogate: Surrogate, u: np.ndarray, weights: np.ndarray) -> "Packed":
        random, rows = surrogate.random, u
        if not random.follow_design:
            x = np.zeros((len(u), surrogate.design_count))
            rows = np.hstack([x, values_at(random, x, u) if u.size else u])
        tile = tile_for(len(u)) if u.size else 1
        parts = buffered(rows, tile), buffered(weights, tile, repeats=False), np.array(len(u))
        return cls(*parts, np.array(True), random.follow_design)

    @classmethod
    def of_points(cls, points: np.ndarray) -> "Packed":
        tile = tile_for(len(points))
        weights = buffered(np.ones(len(points)), tile, repeats=False)
        return cls(buffered(points, tile), weights, np.array(len(points)), np.array(False))

    @property
    def tiles(self) -> Floats:
        """Give the number of tiles that are filled."""
        return -(-self.count // self.weights.shape[1])

    def points(self, surrogate: Surrogate, x: Array, place: Array) -> Array:
        rows, columns = tile_of(self.rows, place), np.arange(self.rows.shape[-1])
        if self.are_normals:
            return surrogate.points(x, rows)
        selection = 1.0 * (np.arange(len(x))[:, None] == columns)
        return jnp.where(self.at_design & (columns < len(x)), x @ selection, rows)


class Designs(NamedTuple):
    """`Designs` are a batch that is padded to as many designs as a buffer has tiles."""

    x: Floats
    shifts: Floats  # Each design has its own `Integrand.shift`.
    real: Floats  # So many leading designs are no padding.

    @classmethod
    def of(cls, xs: np.ndarray, packed: Packed) -> "Designs":
        size = len(packed.weights)
        return cls(pad_rows(np.asarray(xs, float), size), np.zeros(size), np.array(len(xs)))


class Summary(NamedTuple):
    """A `Summary` holds the estimate at each design."""

    value: Array
    error: Array  # This is the standard error, by the delta method.
    averages: Array
    chain: Array  # This is the value's derivative in the averages.


class Details(NamedTuple):
    """`Details` hold what a linearisation needs of each sample."""

    slopes: Array  # These are the terms' derivatives in each output's mean.
    deviations: Array  # These are the kriging standard deviations.
    plug_in: Array  # These are the terms without the kriging error.


class Values(NamedTuple):
    """`Values` are the result of a pass. Their buffers hold one design's tiles after another's."""

    summary: Summary
    terms: Array
    margins: Margins | None  # Only a probability has them.
    details: Details  # They are zeros unless they were asked for.


def _effort(integrand: Integrand, *_: object) -> Effort:
    return effort_for(integrand.surrogate.model.shape[0])


def _effort_for_values(integrand: Integrand, *_: object) -> Effort:
    """Choose the compiler's effort, which one study's many passes repay even for a small model."""
    return effort_for(integrand.surrogate.model.shape[0], small=Effort.MEDIUM)


def _prediction(integrand: Integrand, packed: Packed, x: Array, place: Array) -> Prediction:
    points, split = packed.points(surrogate := integrand.surrogate, x, place), None
    if packed.random_part is not None:
        design_part = surrogate.correlation_part(points[:1], of_design=True)
        split = tile_of(packed.random_part, place), design_part[..., 0]
    return integrand.predict(points, split)


def _item(integrand: Integrand, packed: Packed, designs: Designs, item: Array) -> tuple:
    """Give the integrand, the design and the samples' tile of this place in a pass's buffers."""
    design, place = jax.lax.div(item, packed.tiles), jax.lax.rem(item, packed.tiles)
    x, shift = tile_of(designs[:2], design)
    return with_fields(integrand, shift=shift), x, place


def _by_design(packed: Packed, parts: Array) -> Array:
    """Sum what each tile has given. Those that are not filled have given zeros."""
    places = jnp.arange(len(parts))
    is_its = (places // packed.tiles == places[:, None]).reshape(len(parts), len(parts), 1)
    return jnp.where(is_its, parts.reshape(len(parts), -1), 0.0).sum(axis=1).reshape(parts.shape)


def _summary(
    performance: Performance, packed: Packed, designs: Designs, weighted: Array
) -> Summary:
    """Reduce the buffer of the terms times their weights."""
    size, tile, _ = weighted.shape

    def of_design(design: Array) -> Summary:
        def total(function: Callable[[Array, Array], Array], first: Array) -> Array:
            def add(place: Array, so_far: Array) -> Array:
                return so_far + function(tile_of(weighted, design * packed.tiles + place), place)

            return jax.lax.fori_loop(0, packed.tiles, add, first)

        averages = total(lambda own, _: own.sum(axis=0), jnp.zeros(weighted.shape[2]))
        value, chain = jax.value_and_grad(partial(performance.value, xp=jnp))(averages)

        def squares(own: Array, place: Array) -> Array:
            is_real = place * tile + jnp.arange(tile) < packed.count
            return jnp.sum(is_real * ((own - averages / packed.count) @ chain) ** 2)

        variance = total(squares, jnp.zeros(())) * packed.count / jnp.maximum(packed.count - 1, 1)
        return Summary(value, jnp.sqrt(variance), averages, chain)

    return filled_by(of_design, designs.real, size)


@partial(host_jit, effort=_effort_for_values)
def values(integrand: Integrand, packed: Packed, designs: Designs, detailed: Array) -> Values:
    def visit(item: Array) -> tuple:
        own, x, place = _item(integrand, packed, designs, item)
        prediction = _prediction(own, packed, x, place)
        terms_of = jax.jit(own.terms)  # It is needed thrice, and traced once.

        def details() -> Details:
            def moved(error: Array) -> Array:
                return terms_of(prediction._replace(mean=prediction.mean + error))

            slopes = jax.jacfwd(moved)(jnp.zeros(prediction.mean.shape[1]))
            plug_in = terms_of(prediction._replace(variance=0 * prediction.variance))
            return Details(slopes, jnp.sqrt(prediction.variance), plug_in)

        terms, columns = terms_of(prediction), prediction.mean.shape[1]
        none = Details(jnp.zeros((*terms.shape, columns)), 0 * prediction.mean, 0 * terms)
        margins = own.margins(prediction) if isinstance(own.performance, Failure) else None
        weighted = tile_of(packed.weights, place)[:, None] * terms
        return weighted, terms, margins, jax.lax.cond(detailed, details, lambda: none)

    weighted, *kept = filled_by(visit, designs.real * packed.tiles, len(packed.weights))
    return Values(_summary(integrand.performance, packed, designs, weighted), *kept)


@partial(host_jit, effort=_effort)
def gradients(
    integrand: Integrand, packed: Packed, designs: Designs, pulls: Array | None
) -> tuple[Summary, Array]:
    """Give the values and their gradients, each tile's by a backward pass of its own.

    For a measure that is no function of averages, `pulls` is its derivative in each term.
    """
    performance = integrand.performance

    def visit(item: Array) -> tuple[Array, Array]:
        own, x, place = _item(integrand, packed, designs, item)
        weights = tile_of(packed.weights, place)

        def sums(x: Array) -> tuple[Array, Array]:
            terms = own.terms(_prediction(own, packed, x, place))
            if pulls is not None:
                return jnp.vdot(tile_of(pulls, item), terms)[None], terms
            return weights @ terms[:, : performance.moving], terms

        moving, pull_back, terms = jax.vjp(sums, x, has_aux=True)
        jacobian = jnp.stack([pull_back(row)[0] for row in np.eye(len(moving))])
        return weights[:, None] * terms, jacobian

    weighted, jacobians = filled_by(visit, designs.real * packed.tiles, len(packed.weights))
    summary, jacobians = (
        _summary(performance, packed, designs, weighted),
        _by_design(packed, jacobians),
    )
    if pulls is not None:
        return summary, jacobians[:, 0]
    return summary, jnp.einsum("dm,dmx->dx", performance.of_moving(summary.chain), jacobians)


@partial(host_jit, effort=_effort)
def random_part_of(integrand: Integrand, packed: Packed, x: Array) -> Array:
    def visit(place: Array) -> Array:
        points = packed.points(surrogate := integrand.surrogate, x, place)
        return surrogate.correlation_part(points, of_design=False)

    return filled_by(visit, packed.tiles, len(packed.weights))
