"""This module defines marginals in closed form, which are differentiable in their parameters."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr, ndtr, ndtri
from numpyro.distributions.transforms import Transform

from jkrig.numerics.pytree import Pytree
from jkrig.numerics.types import Floats

# Beyond this normal score, the tail probability is too small for float64.
FARTHEST = 37.0
REACH = 8.0  # No probability matters beyond this normal score.
Number = Floats | float


class Law(Pytree):
    """A `Law` maps independent standard normals to as many inputs' values, and back."""

    def from_normal(self, u: Array) -> Array:
        raise NotImplementedError

    def to_normal(self, value: Array) -> Array:
        raise NotImplementedError


class Marginal(Law):
    """A `Marginal` is a non-decreasing map from a standard normal score to an input's value."""

    def stretch(self, u: Floats) -> tuple[Floats, Floats]:
        """Give the least and the greatest score that map to the same value as `u`."""
        return u, u


def score_of(below: Array, above: Array) -> Array:
    """Give the normal score of a value from the probability masses below and above it.

    The smaller mass decides, so that neither tail is rounded away.
    """
    lower = below < above
    tail = jnp.where(lower, below, above) / (below + above)
    return jnp.where(lower, 1.0, -1.0) * ndtri(jnp.maximum(tail, 1e-300))


def between(left: Array, right: Array) -> Array:
    """Give the mass between two scores, taken in the nearer tail so that it is not rounded away."""
    return jnp.where(left > 0, ndtr(-left) - ndtr(-right), ndtr(right) - ndtr(left))


def _exponential(u: Array) -> Array:
    """Compute −ln Φ(−u), avoiding JAX's `log_ndtr` where Φ is nearly 1 and it loses digits."""
    return jnp.where(u > 0, -log_ndtr(-u), -jnp.log1p(-ndtr(jnp.where(u > 0, 0.0, u))))


def _from_log_survival(log_survival: Array) -> Array:
    upper = log_survival < -0.7
    tail = jnp.where(upper, jnp.exp(log_survival), -jnp.expm1(log_survival))
    return jnp.where(upper, -1.0, 1.0) * ndtri(tail)


# A closed form is a + b·g(u). Each entry holds one function g and its inverse.
_SHAPES = {
    "normal": (lambda u: u, lambda g: g),
    "uniform": (ndtr, ndtri),
    "exponential": (_exponential, lambda g: _from_log_survival(-g)),
    "softplus": (lambda u: jnp.logaddexp(u, 0), lambda g: g + jnp.log(-jnp.expm1(-g))),
    "log_exponential": (
        lambda u: jnp.log(_exponential(u)),
        lambda g: _from_log_survival(-jnp.exp(g)),
    ),
}


class ClosedForm(Marginal):
    location: Number
    scale: Number
    shape: str = eqx.field(static=True)
    exponentiate: bool = eqx.field(static=True, default=False)

    def from_normal(self, u: Array) -> Array:
        # A negative scale mirrors the shape; the map must still rise, for correlations' sake.
        value = self.location + self.scale * _SHAPES[self.shape][0](jnp.sign(self.scale) * u)
        return jnp.exp(value) if self.exponentiate else value

    def to_normal(self, value: Array) -> Array:
        value = jnp.log(value) if self.exponentiate else value
        return jnp.sign(self.scale) * _SHAPES[self.shape][1]((value - self.location) / self.scale)


def is_normal(marginal: Marginal | None) -> bool:
    closed = isinstance(marginal, ClosedForm) and (marginal.shape, marginal.exponentiate)
    return closed == ("normal", False)


class Transformed(Marginal):
    base: Marginal
    transform: Transform  # The transform must be monotonic, whether it rises or falls.

    def forward(self, value: Array) -> Array:
        return jnp.asarray(self.transform(value))

    def backward(self, value: Array) -> Array:
        return jnp.asarray(self.transform.inv(value))

    def _sign(self) -> Array:
        low, high = self.forward(self.base.from_normal(jnp.array([-1.0, 1.0])))
        return jnp.where(high < low, -1.0, 1.0)

    def from_normal(self, u: Array) -> Array:
        return self.forward(self.base.from_normal(self._sign() * u))

    def to_normal(self, value: Array) -> Array:
        return self._sign() * self.base.to_normal(self.backward(value))


class Truncated(Marginal):
    """A `Truncated` restricts its base to a range, by truncating the underlying standard normal."""

    base: Marginal
    low: Number
    high: Number

    def _ends(self) -> Array:
        ends = jnp.array([self.low, self.high])
        # An infinite end must not enter a derivative.
        inner = jnp.where(jnp.isfinite(ends), ends, self.base.from_normal(jnp.zeros(2)))
        return jnp.where(jnp.isfinite(ends), self.base.to_normal(inner), ends).clip(-40, 40)

    def from_normal(self, u: Array) -> Array:
        a, b = self._ends()
        below, above = (ndtr(s * a) * ndtr(-u) + ndtr(s * b) * ndtr(u) for s in (1, -1))
        return self.base.from_normal(score_of(below, above)).clip(self.low, self.high)

    def to_normal(self, value: Array) -> Array:
        (a, b), score = self._ends(), self.base.to_normal(value)
        return score_of(between(a, score), between(score, b))


class Switched(Marginal):
    """A `Switched` selects one of several laws by weights.

    The weights are 0 or 1, except between two sizes of a catalogue, where the laws blend.
    """

    cases: tuple[Law, ...]
    weights: Array

    def _blend(self, values: list[Array]) -> Array:
        pairs = zip(self.weights, values, strict=True)
        # A value may lie outside the support of a case that has no weight.
        return jnp.asarray(sum(weight * jnp.nan_to_num(value) for weight, value in pairs))

    def from_normal(self, u: Array) -> Array:
        return self._blend([case.from_normal(u) for case in self.cases])

    def to_normal(self, value: Array) -> Array:
        return self._blend([case.to_normal(value) for case in self.cases])
