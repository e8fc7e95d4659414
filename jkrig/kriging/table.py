"""This module relates a kriging model to the user's table, and answers in the user's units.

The kriging models ln |y| where that predicts better, so that the output is lognormal. The noise may
have a model of its own, and the kriging may hold the rows in another order, or only some of them.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jkrig.kriging.columns import Labels
from jkrig.kriging.data import Data
from jkrig.kriging.posterior import Kriging, Posterior, normal_interval
from jkrig.numerics.precision import from_device, is_traced, namespace_of
from jkrig.numerics.pytree import Pytree, with_fields
from jkrig.numerics.types import Floats, Namespace

# Beyond this variance of its logarithm, a lognormal's moments come from a tail of which the data
# say nothing, and explode. From there on the variance grows only in proportion.
_WIDE = 1.0
_GREATEST_POWER = 300.0  # The exponential of this can still be squared without overflow.


class Arrangement(Pytree):
    """An `Arrangement` maps the kriging's rows to the table's, if it shuffled or omitted some."""

    X: Floats  # The inputs of the rows that are left out
    y: Floats
    # These are the positions in the table of the kriging's rows, and then of the rows left out.
    # Rows that were added later have none.
    places: Floats

    def in_order(self, used: Floats, others: Floats) -> np.ndarray:
        """Put values of the kriging's rows and of the others into the table's order."""
        used, others, places = from_device((used, others, self.places))
        xp, count = namespace_of(used, others, places), len(places) - len(others)
        whole = xp.concatenate([used[:count], others])[xp.argsort(places)]
        return xp.concatenate([whole, used[count:]])


class Table(Pytree):
    signs: Floats  # (outputs,): the sign of an output that is modelled by its logarithm, or else 0
    y: Floats  # The kriging's `data.y` as it was given, which an exponential would not restore
    # This models each output's log noise variance, on the modelled scale.
    scatter: Kriging | None = None
    arrangement: Arrangement | None = None


def signs_of(y: Floats) -> np.ndarray:
    """Give each column's sign if all its values have it, and else 0."""
    return 1.0 * np.all(y > 0, axis=0) - np.all(y < 0, axis=0)


def to_modelled(data: Data, signs: Floats) -> Data:
    """Take logarithms of the outputs that have a sign. Known noise follows to first order."""
    xp, is_logged = namespace_of(data, signs), (signs := from_device(signs)) != 0
    if not is_traced(signs) and not is_logged.any():
        return data
    values = data.y
    if data.direction is not None:  # A derivative is divided by the value at its point.
        is_its = (data.X[:, None] == data.X).all(axis=-1) & (data.is_value > 0)
        values = data.y[is_its.argmax(axis=1)]
    values = xp.where(is_logged, values, 1.0)
    logs = xp.log(values * xp.where(is_logged, signs, 1.0))
    y = xp.where(is_logged & (data.is_value[:, None] > 0), logs, data.y / values)
    return with_fields(data, y=y, noise=None if data.noise is None else data.noise / values**2)


def from_modelled(values: Floats, signs: Floats, xp: Namespace = jnp) -> Array:
    power = xp.minimum(xp.where(signs != 0, values, 0.0), _GREATEST_POWER)
    return xp.where(signs != 0, signs * xp.exp(power), values)


def _half_variance(variance: Floats, signs: Floats, xp: Namespace = jnp) -> Array:
    """Give how far the logarithm of a lognormal's mean lies above that of its median."""
    return xp.minimum(variance, _WIDE) * (signs != 0) / 2


def user_moments(
    mean: Floats, variance: Floats, noise: Floats, signs: Floats, xp: Namespace = jnp
) -> tuple[Array, Array]:
    """Turn moments on the modelled scale into the user's. The `noise` is on that scale too.

    A response is the mean of its measurements, and so lies above their median. The kriging's error
    is a lognormal factor whose mean is one. So wider intervals never move the prediction.
    """
    centre = from_modelled(mean + _half_variance(noise, signs, xp), signs, xp)
    share = xp.expm1(2 * _half_variance(variance, signs, xp)) * xp.maximum(variance / _WIDE, 1.0)
    return centre, xp.where(signs != 0, (centre * signs) ** 2 * share, variance)


def row_noise(model: Kriging) -> Floats:
    """Give the (padded rows, outputs) variances of the noise in the model's own rows."""
    hyper, data, factors, unit, inflation = from_device(
        (model.hyper, model.data, model.factors.variance, model.scaling.y_scale, model.inflation)
    )
    estimated = hyper.nugget * factors.reshape(-1) * unit**2 * inflation
    return estimated + (0 * data.y if data.noise is None else data.noise)


def with_even_noise(model: Kriging, table: Table | None) -> Kriging:
    """Give the kriging with one level of noise, where it has found a noise that varies."""
    if table is None or table.scatter is None:
        return model
    hyper, data, unit = from_device((model.hyper, model.data, model.scaling.y_scale))
    nugget = np.median(np.asarray(data.unpadded().noise), axis=0) / unit**2 / hyper.variance
    even = replace(hyper, nugget=nugget, variance=None)
    return model.factorised(hyper=even, data=replace(data, noise=None))


class InUserUnits(Pytree):
    """An `InUserUnits` turns a `Posterior` on the modelled scales into one in the user's units."""

    modelled: Posterior
    signs: Floats  # As in `Table`
    scatter: Kriging | None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.modelled.shape

    @property
    def rows(self) -> int:
        return self.modelled.rows

    @property
    def vector(self) -> bool:
        return self.modelled.vector

    @property
    def labels(self) -> Labels:
        return self.modelled.labels

    def _noise(self, X: Array) -> Array:
        if self.scatter is None:
            return self.modelled.noise_at(X)
        return jnp.exp(self.scatter.moments(X)[0])

    def _centring(self, X: Array, variance: Array) -> Array:
        """Give the shift that turns the kriging's normal into the logarithm of the response."""
        return _half_variance(self._noise(X), self.signs) - _half_variance(variance, self.signs)

    def moments(self, X: Array) -> tuple[Array, Array]:
        return user_moments(*self.modelled.moments(X), self._noise(X), self.signs)

    def covariance(self, X: Array) -> Array:
        covariance, size = self.modelled.covariance(X), self.moments(X)[0] * self.signs
        stretch = jnp.sqrt(jnp.maximum(jnp.diagonal(covariance).T / _WIDE, 1.0))
        stretches = stretch[:, None] * stretch
        lognormal = size[:, None] * size * jnp.expm1(covariance / stretches) * stretches
        return jnp.where(self.signs != 0, lognormal, covariance)

    def draws(self, X: Array, key: Array, count: int) -> Array:
        centring = self._centring(X, self.modelled.moments(X)[1])
        return from_modelled(self.modelled.draws(X, key, count) + centring, self.signs)

    def drawn(self, key: Array, waves: int) -> PyTree:
        return self.modelled.drawn(key, waves)

    def along(self, drawn: PyTree, X: Array) -> Array:
        centring = self._centring(X, self.modelled.moments(X)[1])
        return from_modelled(self.modelled.along(drawn, X) + centring, self.signs)

    def noise_at(self, X: Array) -> Array:
        noise = self._noise(X)
        return user_moments(self.modelled.moments(X)[0], noise, noise, self.signs)[1]

    def interval(self, X: Array, score: Array, measured: bool) -> tuple[Array, Array]:
        mean, variance = self.modelled.moments(X)
        if measured:
            moments = mean - _half_variance(variance, self.signs), variance + self._noise(X)
        else:
            moments = mean + self._centring(X, variance), variance
        first, second = (from_modelled(end, self.signs) for end in normal_interval(*moments, score))
        return jnp.minimum(first, second), jnp.maximum(first, second)


def mean_noise(model: Kriging, table: Table) -> Array:
    """Give each output's estimated noise variance in the user's units, averaged over the rows."""
    own = model if table.scatter else with_fields(model, data=replace(model.data, noise=None))
    noise = row_noise(own)
    noise = jnp.where(table.signs != 0, -jnp.expm1(-noise) * table.y**2, noise)
    return model.data.is_full @ noise / model.data.is_full.sum()


def table_of(
    model: Kriging,
    signs: np.ndarray,
    given: Floats | None = None,
    **others: Kriging | Arrangement | None,
) -> Table | None:
    """Build the `Table`, or give None if the kriging alone describes the user's data.

    `given` holds the outputs of the kriging's rows as the user gave them, without padding.
    """
    if not signs.any() and all(own is None for own in others.values()):
        return None
    y = from_modelled(np.asarray(model.data.y), signs, np)
    if given is not None:
        y = y.copy()
        y[: len(given)] = given
    with jax.enable_x64(True):
        return jax.device_put(Table(signs, y, **others))  # type: ignore[arg-type]
