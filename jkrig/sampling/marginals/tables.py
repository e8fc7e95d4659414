"""This module's marginals interpolate between known pairs of a value and its normal score."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from jkrig.numerics.pytree import Pytree
from jkrig.numerics.types import Floats, Namespace
from jkrig.sampling.marginals.forms import REACH, Law, Marginal, Number, between, score_of

_CELLS = 4096
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
# Each zoom narrows the grid at the mode thirteenfold.
_ZOOMS = 24
# Nearer to a bound than this share of it, half of a distance's digits are lost to rounding.
_RESOLVED = 1e-8
_TINY = 1e-300
_MASS_TOLERANCE = 1e-4
# Each of a mixture's components adds nodes to the table at these normal scores.
_COMPONENT_SCORES = np.linspace(-REACH, REACH, 1025)


class Support(Pytree):
    """A `Support` is an increasing map from the real line onto a distribution's range.

    The unconstrained coordinate is called `free`. A bound of None leaves that side unbounded.
    """

    low: Number | None = None
    high: Number | None = None

    def value(self, free: Floats, xp: Namespace = jnp) -> Array:
        low, high = self.low, self.high
        if low is None:
            return xp.asarray(free) if high is None else high - xp.exp(-free)
        if high is None:
            return low + xp.exp(free)
        nearer = xp.exp(xp.where(free < 0, free, -free))
        gap = (high - low) * nearer / (1 + nearer)
        return xp.where(free < 0, low + gap, high - gap)

    def free(self, value: Floats, xp: Namespace = jnp) -> Array:
        if self.low is None and self.high is None:
            return xp.asarray(value)
        above = 1.0 if self.low is None else xp.maximum(value - self.low, _TINY)
        below = 1.0 if self.high is None else xp.maximum(self.high - value, _TINY)
        return xp.log(above) - xp.log(below)

    def log_stretch(self, free: Floats, xp: Namespace = jnp) -> Array:
        """Give the log Jacobian, ln d(value) / d(free)."""
        if self.low is None or self.high is None:
            return xp.asarray(free) * ((self.low is not None) - (self.high is not None))
        return xp.log(self.high - self.low) - xp.logaddexp(0, free) - xp.logaddexp(0, -free)

    def resolved(self) -> tuple[Number, Number]:
        """Give the range of `free` in which rounding leaves values well apart from the bounds."""
        span = 1.0 if self.low is None or self.high is None else self.high - self.low

        def depth(bound: Number | None) -> Number:
            if bound is None:
                return np.inf
            return -jnp.log(jnp.maximum(_RESOLVED * jnp.abs(bound) / span, _TINY**0.5))

        return -depth(self.low), depth(self.high)


class Tabulated(Marginal):
    """A `Tabulated` links normal scores to unconstrained values by cubic Hermite interpolation."""

    scores: Floats
    free: Floats
    slopes: Floats
    support: Support

    def from_normal(self, u: Array) -> Array:
        return self.support.value(hermite(u, self.scores, self.free, self.slopes))

    def to_normal(self, value: Array) -> Array:
        return hermite(self.support.free(value), self.free, self.scores, 1 / self.slopes)


def hermite(at: Floats, xs: Floats, ys: Floats, slopes: Floats, xp: Namespace = jnp) -> Array:
    xs, ys, slopes = map(xp.asarray, (xs, ys, slopes))
    at = xp.clip(at, xs[0], xs[-1])
    cell = xp.clip(xp.searchsorted(xs, at) - 1, 0, len(xs) - 2)
    width = xp.maximum(xs[cell + 1] - xs[cell], _TINY)
    rise = ys[cell + 1] - ys[cell]
    t = (at - xs[cell]) / width
    # Slopes above three times the secant would break monotonicity, as in a gap between two modes.
    left, right = (xp.minimum(slopes[cell + i] * width, 3 * rise) for i in (0, 1))
    return ys[cell] + t * (rise + (1 - t) * ((left - rise) * (1 - t) - (right - rise) * t))


def is_made_by_jax(marginal: Law) -> bool:
    """Tell whether the marginal holds a table that JAX must rebuild when its parameters change."""
    parts = jax.tree.leaves(marginal, is_leaf=lambda part: isinstance(part, Tabulated))
    return any(isinstance(p, Tabulated) and isinstance(p.scores, jax.Array) for p in parts)


def _in_free_terms(log_prob: Callable[[Array], Array], support: Support) -> Callable:
    """Give the log density as a function of the unconstrained coordinate."""

    def direct(free: Array) -> Array:
        density = log_prob(support.value(free)) + support.log_stretch(free)
        return jnp.where(jnp.isfinite(density), density, -jnp.inf)

    def continued(free: Array) -> Array:
        # A density that piles up at a bound does so as a power, which is a straight line here.
        edge = free.clip(*jax.lax.stop_gradient(support.resolved()))
        density, rise = jax.jvp(direct, (edge,), (free - edge,))
        return density + jnp.where((free != edge) & jnp.isfinite(rise), rise, 0.0)

    return direct if support.low is None and support.high is None else continued


def from_density(log_prob: Callable[[Array], Array], support: Support) -> Tabulated:
    """Tabulate a density by quadrature around its mode.

    All values are NaN unless the density integrates to one.
    """
    log_density, coarse = _in_free_terms(log_prob, support), jnp.linspace(-45, 45, 1153)
    stop = jax.lax.stop_gradient

    def zoom(_: int, frame: tuple[Array, Array]) -> tuple[Array, Array]:
        free = frame[0] + frame[1] * jnp.sinh(coarse)
        best = jnp.argmax(stop(log_density(free)))
        return free[best], frame[1] * jnp.cosh(coarse[best]) * (coarse[1] - coarse[0])

    centre = stop(jax.lax.fori_loop(0, _ZOOMS, zoom, (jnp.zeros(()), jnp.ones(())))[0])
    # A normal density with the same peak height has this standard deviation.
    width = stop(0.4 * jnp.exp(-log_density(centre)))
    weight = log_density(centre + width * jnp.sinh(coarse)) + jnp.log(width * jnp.cosh(coarse))
    held = jnp.convolve(1.0 * (stop(weight) > -75), jnp.ones(3), "same") > 0
    grid = jnp.linspace(
        jnp.where(held, coarse, 45).min(), jnp.where(held, coarse, -45).max(), _CELLS + 1
    )
    half = (grid[1] - grid[0]) / 2
    nodes = grid[:-1, None] + half * (1 + _NODES)
    density = jnp.exp(log_density(centre + width * jnp.sinh(nodes))) * width * jnp.cosh(nodes)
    masses = half * density @ _WEIGHTS
    # Each tail is summed from its own end, so that neither is a difference from 1.
    below = jnp.pad(jnp.cumsum(masses), (1, 0))
    above = jnp.pad(jnp.cumsum(masses[::-1])[::-1], (0, 1))
    scores = score_of(below + 1e-40, above + 1e-40)
    free = centre + width * jnp.sinh(grid)
    log_slopes = jax.scipy.stats.norm.logpdf(scores) - jnp.maximum(log_density(free), -300)
    free = jnp.where(jnp.abs(below[-1] - 1) < _MASS_TOLERANCE, free, jnp.nan)
    return Tabulated(scores, free, jnp.exp(log_slopes), support)


def score_anywhere(marginal: Marginal, values: Floats) -> Array:
    """Give normal scores as `to_normal` does, but ±40 beyond the range where that is defined."""
    low, median, high = marginal.from_normal(jnp.array([-REACH, 0.0, REACH]))
    inside = (values > low) & (values < high)
    within = marginal.to_normal(jnp.where(inside, values, median))
    return jnp.where(inside, within, jnp.where(values > low, 40.0, -40.0))


def _from_tails(tails: Callable[[Array], tuple[Array, Array]], nodes: list[Array]) -> Tabulated:
    """Tabulate a distribution whose masses below and above any value are known."""
    values = jnp.sort(jnp.concatenate(nodes))
    scores, rises = jax.jvp(lambda v: score_of(*tails(v)), (values,), (jnp.ones_like(values),))
    slopes = 1 / jnp.nan_to_num(rises).clip(1e-100, 1e100)
    return Tabulated(jax.lax.cummax(scores), values, slopes, Support())


@jax.jit
def mixed(weights: Array, components: Sequence[Marginal]) -> Tabulated:
    """Tabulate a mixture at each component's quantiles, so that no light or far one is missed."""

    def tails(values: Array) -> tuple[Array, Array]:
        scores = jnp.stack([score_anywhere(part, values) for part in components])
        return weights @ ndtr(scores), weights @ ndtr(-scores)

    scores = jnp.asarray(_COMPONENT_SCORES)
    return _from_tails(tails, [part.from_normal(scores) for part in components])


@jax.jit
def folded(base: Marginal) -> Tabulated:
    """Tabulate the distribution of the absolute value of `base`."""

    def tails(values: Array) -> tuple[Array, Array]:
        left, right = score_anywhere(base, -values), score_anywhere(base, values)
        return between(left, right), ndtr(left) + ndtr(-right)

    sizes = jnp.abs(base.from_normal(jnp.asarray(_COMPONENT_SCORES)))
    # The lower tail may now lie at zero, in the base's bulk, where its quantiles are too far apart.
    return _from_tails(tails, [sizes, jnp.median(sizes) * np.geomspace(1e-13, 1, len(sizes))])
