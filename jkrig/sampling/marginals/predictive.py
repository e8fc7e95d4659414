"""A predictive law is that of the next test, given a few earlier ones from a known family.

The parameters are averaged out under the prior that no change of units or origin alters. In a
family of location and scale, the next test then falls below the p-quantile with a probability of
exactly p, however few the tests (Fraser 1968; EN 1990, Annex D, for the normal and the lognormal).
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import logsumexp
from numpyro.distributions import constraints, transforms
from scipy import special

from jkrig.numerics.precision import call_in_float64, to_caller_precision, with_float64
from jkrig.sampling.marginals.of_numpyro import of_numpyro

_NODES, _ZOOMS = 192, 3
_EXACT_RATIO, _EXACT_DEVIATIONS = 30, 10
_DEPTH = 45  # A shape whose log posterior lies so far below the best one's has no weight.


class _Averaged(dist.Distribution):
    """An `_Averaged` law is a mixture over a shape parameter, whose scale is integrated out."""

    pytree_data_fields = "log_weights", "shapes", "sums", "count", "centre", "unit"

    def __init__(self, *fields: np.ndarray | np.float64) -> None:
        self.log_weights, self.shapes, self.sums, self.count, self.centre, self.unit = fields
        super().__init__(validate_args=False)

    def _log_densities(self, value: Array) -> Array:
        """Give the log density of a standardised value, for each shape."""
        raise NotImplementedError

    def log_prob(self, value: Array, intermediates: object = None) -> Array:
        own = self._log_densities((jnp.asarray(value)[..., None] - self.centre) / self.unit)
        return logsumexp(self.log_weights + own, axis=-1) - jnp.log(self.unit)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        marginal, u = with_float64(of_numpyro)(self), jax.random.normal(key, sample_shape)
        return to_caller_precision(call_in_float64(type(marginal).from_normal, marginal, u), u)


class _Gumbel(_Averaged):
    support = constraints.real

    def _log_densities(self, value: Array) -> Array:
        exponent = -self.shapes * value - self.sums
        tail = (self.count + 1) * jnp.logaddexp(0, exponent)
        return jnp.log(self.count * self.shapes) + exponent - tail


class _Gamma(_Averaged):
    support = constraints.positive

    def _log_densities(self, value: Array) -> Array:
        shapes, ratio = self.shapes, value / self.count
        powers = shapes * jnp.log(ratio) - (self.count + 1) * shapes * jnp.log1p(ratio)
        return powers - jnp.log(value) - self.sums


class _DrawnIn(transforms.Transform):
    """A `_DrawnIn` leaves logarithms as they are within a range, and all but bounds them beyond.

    After a few tests, a logarithm has a tail like a power's. Its far quantiles would be values such
    as 10¹⁰⁰, which no simulator can take, and which fail or hold just as those at the range's ends.
    """

    def __init__(self, low: float, high: float) -> None:
        self.low, self.high = low, high

    @classmethod
    def around(cls, logs: np.ndarray) -> "_DrawnIn":
        reach = max(np.log(_EXACT_RATIO), _EXACT_DEVIATIONS * logs.std())
        return cls(logs.mean() - reach, logs.mean() + reach)

    def _beyond(self, value: Array, bend: Callable[[Array], Array]) -> Array:
        excess = value - (inside := jnp.clip(value, self.low, self.high))
        return inside + jnp.sign(excess) * bend(bend(jnp.abs(excess)))

    def __call__(self, x: Array) -> Array:
        return self._beyond(x, jnp.log1p)

    def _inverse(self, y: Array) -> Array:
        return self._beyond(y, jnp.expm1)

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: object = None) -> Array:
        once = jnp.log1p(jnp.abs(x - jnp.clip(x, self.low, self.high)))
        return -once - jnp.log1p(once)

    def tree_flatten(self) -> tuple:
        return (self.low, self.high), (("low", "high"), {})


def _grid(log_posterior: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Give log weights and shapes that integrate a posterior density of the shape's logarithm."""
    logs = np.linspace(-25, 25, _NODES)
    for _ in range(_ZOOMS):
        values = log_posterior(np.exp(logs))
        held = np.flatnonzero(values > values.max() - _DEPTH)
        logs = np.linspace(logs[max(held[0] - 1, 0)], logs[min(held[-1] + 1, _NODES - 1)], _NODES)
    return special.log_softmax(log_posterior(np.exp(logs))), np.exp(logs)


def normal(data: np.ndarray, deviation: float | None = None) -> dist.Distribution:
    widening = np.sqrt(1 + 1 / len(data))
    if deviation is not None:
        return dist.Normal(data.mean(), deviation * widening)
    return dist.StudentT(np.float64(len(data) - 1), data.mean(), data.std(ddof=1) * widening)


def lognormal(data: np.ndarray, cov: float | None = None) -> dist.Distribution:
    logs = normal(np.log(data), None if cov is None else np.sqrt(np.log1p(cov**2)))
    return dist.TransformedDistribution(
        logs, [_DrawnIn.around(np.log(data)), transforms.ExpTransform()]
    )


def gumbel(data: np.ndarray) -> dist.Distribution:
    count, z = len(data), (data - data.mean()) / data.std()

    def sums(rates: np.ndarray) -> np.ndarray:
        return special.logsumexp(-np.outer(rates, z), axis=1)

    log_weights, rates = _grid(lambda rates: (count - 1) * np.log(rates) - count * sums(rates))
    return _Gumbel(log_weights, rates, sums(rates), np.float64(count), data.mean(), data.std())


def weibull(data: np.ndarray) -> dist.Distribution:
    steps = [
        transforms.AffineTransform(0.0, -1.0),
        _DrawnIn.around(np.log(data)),
        transforms.ExpTransform(),
    ]
    return dist.TransformedDistribution(gumbel(-np.log(data)), steps)


def gamma(data: np.ndarray) -> dist.Distribution:
    count, logs = len(data), np.sum(np.log(data / data.sum()))

    def log_posterior(shapes: np.ndarray) -> np.ndarray:
        # This is the reference prior of the shape, beside 1 / scale (Yang and Berger 1996).
        information = np.maximum(shapes**2 * special.polygamma(1, shapes) - shapes, 0.5)
        gammas = special.gammaln(count * shapes) - count * special.gammaln(shapes)
        return gammas + shapes * logs + np.log(information) / 2

    log_weights, shapes = _grid(log_posterior)
    sums = special.betaln(shapes, count * shapes)
    return _Gamma(log_weights, shapes, sums, np.float64(count), np.float64(0), data.mean())


def exponential(data: np.ndarray) -> dist.Distribution:
    lomax = dist.Pareto(np.float64(1), np.float64(len(data)))
    return dist.TransformedDistribution(lomax, transforms.AffineTransform(-data.sum(), data.sum()))


class _Plateau(dist.MixtureGeneral):
    """The density is stated here, since numpyro's would let each tail reach over the plateau."""

    def log_prob(self, value: Array, intermediates: None = None) -> Array:
        shares, flat = self.mixing_distribution.probs, self.component_distributions[0]
        width, power = flat.high - flat.low, shares[0] / shares[1] + 1
        reach = jnp.maximum(jnp.maximum(value - flat.low, flat.high - value), width)
        return jnp.log(shares[0] / width) - power * jnp.log(reach / width)


def uniform(data: np.ndarray) -> dist.Distribution:
    """Give a plateau over the tests' range, with a tail on each side that holds 1 / (n + 1)."""
    count, low, high = len(data), data.min(), data.max()
    tail = dist.Pareto(high - low, np.float64(count - 1))
    sides = [
        dist.TransformedDistribution(tail, transforms.AffineTransform(*own))
        for own in ((high, -1.0), (low, 1.0))
    ]
    shares = dist.Categorical(probs=np.array([count - 1, 1, 1]) / (count + 1))
    return _Plateau(shares, [dist.Uniform(low, high), *sides], support=constraints.real)
