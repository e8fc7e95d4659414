"""These are the joint laws in closed form. Each maps the last axis of its argument."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import ndtr
from numpyro.distributions.transforms import Transform

from jkrig.numerics.inversion import inverse
from jkrig.numerics.types import Floats
from jkrig.sampling.marginals.forms import FARTHEST, Law, Marginal, score_of

_RADIAL_REACH = 7.0  # The tables of the radius hold out to this normal score.


def whitened(root: Floats, rows: Array) -> Array:
    """Undo `rows @ root.T`, for a lower triangular `root`."""
    return solve_triangular(root, rows.T, lower=True).T


class Copula(Law):
    """A `Copula` joins marginals by the correlation of their normal scores."""

    marginals: tuple[Marginal, ...]
    mixing: Floats  # This is the Cholesky factor of that correlation matrix.

    def from_normal(self, u: Array) -> Array:
        scores = jnp.matmul(u, self.mixing.T).T
        columns = [own.from_normal(s) for own, s in zip(self.marginals, scores, strict=True)]
        return jnp.stack(columns, axis=-1)

    def to_normal(self, value: Array) -> Array:
        scores = [own.to_normal(v) for own, v in zip(self.marginals, value.T, strict=True)]
        return whitened(self.mixing, jnp.stack(scores, axis=-1).clip(-FARTHEST, FARTHEST))


class Each(Law):
    """`Each` gives every entry its own marginal, of one family whose parameters are stacked."""

    stacked: Marginal

    def from_normal(self, u: Array) -> Array:
        return jax.vmap(lambda own, v: own.from_normal(v), (0, -1), -1)(self.stacked, u)

    def to_normal(self, value: Array) -> Array:
        return jax.vmap(lambda own, v: own.to_normal(v), (0, -1), -1)(self.stacked, value)


class Elliptical(Law):
    """An `Elliptical` law keeps the normals' direction, and gives their length another law.

    Unlike a chain of conditional laws, this treats all entries alike.
    """

    centre: Floats
    root: Floats
    normals: Marginal  # This is the law of the squared length of standard normals.
    squares: Marginal  # This is the law that takes its place.

    def from_normal(self, u: Array) -> Array:
        return jnp.matmul(_stretched(u, self.normals, self.squares), self.root.T) + self.centre

    def to_normal(self, value: Array) -> Array:
        return _stretched(whitened(self.root, value - self.centre), self.squares, self.normals)


def _stretched(rows: Array, old: Marginal, new: Marginal) -> Array:
    least, most = old.from_normal(jnp.array([-_RADIAL_REACH, _RADIAL_REACH]))
    square = jnp.sum(rows**2, axis=-1, keepdims=True).clip(least, most)
    return rows * jnp.sqrt(new.from_normal(old.to_normal(square)) / square)


class Moved(Law):
    """A `Moved` law is another's after a one-to-one transform of numpyro's."""

    base: Law
    transform: Transform

    def from_normal(self, u: Array) -> Array:
        return jnp.asarray(self.transform(self.base.from_normal(u)))

    def to_normal(self, value: Array) -> Array:
        return self.base.to_normal(jnp.asarray(self.transform.inv(value)))


class NormalMixture(Law):
    """A `NormalMixture` draws each entry given those before it (Rosenblatt 1952).

    That conditional law is a mixture of normals in one variable, so the map is smooth, whereas one
    that first chose a component would jump.
    """

    log_weights: Floats  # (components,)
    means: Floats  # (components, entries)
    roots: Floats  # (components, entries, entries): the covariances' Cholesky factors

    def from_normal(self, u: Array) -> Array:
        return self._walk(u, forwards=True)

    def to_normal(self, value: Array) -> Array:
        return self._walk(value, forwards=False)

    def _walk(self, given: Array, forwards: bool) -> Array:
        def entry(state: tuple[Array, Array], own: tuple[Array, Array]) -> tuple:
            (log_weights, means), (place, known) = state, own
            column = jnp.asarray(self.roots)[:, :, place]
            weights, centres = jax.nn.softmax(log_weights), means[..., place]
            scales = column[:, place]

            def score(value: Array) -> Array:
                z = (value[..., None] - centres) / scales
                return score_of(*(jnp.sum(weights * ndtr(side * z), -1) for side in (1, -1)))

            start = jnp.sum(weights * (centres + scales * known[..., None]), -1)
            value = inverse(score, known, start, scales.max()) if forwards else known
            z = (value[..., None] - centres) / scales
            state = log_weights - z**2 / 2 - jnp.log(scales), means + z[..., None] * column
            return state, value if forwards else score(value)

        rows = jnp.zeros((*given.shape[:-1], 1))
        first = rows + self.log_weights, rows[..., None] + self.means
        places = jnp.arange(given.shape[-1])
        return jax.lax.scan(entry, first, (places, given.T))[1].T
