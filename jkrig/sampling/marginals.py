"""Maps between a standard normal and any continuous distribution, accurate in both tails.

numpyro's `icdf` is missing for some distributions, needs TensorFlow Probability for others, and
rounds the upper tail away. So the commonest have closed forms here, and the rest get a table
made from their density. All are differentiable in the distribution's parameters.
"""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import log_ndtr, ndtr, ndtri
from numpyro.distributions import Distribution

from jkrig.numerics.pytree import Pytree
from jkrig.numerics.types import Floats

_CELLS = 4096
_LOGNORMAL = "; LogNormal takes the mean and the deviation of the logarithm"
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)


def _exponential(u: Array) -> Array:
    """−ln Φ(−u). JAX's `log_ndtr` loses digits where Φ is nearly 1."""
    return jnp.where(u > 0, -log_ndtr(-u), -jnp.log1p(-ndtr(jnp.where(u > 0, 0.0, u))))


def _from_log_survival(log_survival: Array) -> Array:
    upper = log_survival < -0.7
    tail = jnp.where(upper, jnp.exp(log_survival), -jnp.expm1(log_survival))
    return jnp.where(upper, -1.0, 1.0) * ndtri(tail)


# How a + b·g(u) is made: g, and its inverse.
_SHAPES = {
    "normal": (lambda u: u, lambda g: g),
    "uniform": (ndtr, ndtri),
    "exponential": (_exponential, lambda g: _from_log_survival(-g)),
    "log_exponential": (
        lambda u: jnp.log(_exponential(u)),
        lambda g: _from_log_survival(-jnp.exp(g)),
    ),
}


class Marginal(Pytree):
    def from_normal(self, u: Array) -> Array:
        raise NotImplementedError

    def to_normal(self, value: Array) -> Array:
        raise NotImplementedError


class _ClosedForm(Marginal):
    location: Floats | float
    scale: Floats | float
    shape: str = eqx.field(static=True)
    exponentiate: bool = eqx.field(static=True, default=False)

    def from_normal(self, u: Array) -> Array:
        # A negative scale mirrors the shape; the map must still rise, for correlations' sake.
        value = self.location + self.scale * _SHAPES[self.shape][0](jnp.sign(self.scale) * u)
        return jnp.exp(value) if self.exponentiate else value

    def to_normal(self, value: Array) -> Array:
        value = jnp.log(value) if self.exponentiate else value
        return jnp.sign(self.scale) * _SHAPES[self.shape][1]((value - self.location) / self.scale)


class Tabulated(Marginal):
    """Cubic Hermite interpolation between normal scores and the unconstrained value."""

    scores: Array
    free: Array
    slopes: Array
    mass: Array
    transform: dist.transforms.Transform

    def from_normal(self, u: Array) -> Array:
        return self.transform(_hermite(u, self.scores, self.free, self.slopes))

    def to_normal(self, value: Array) -> Array:
        return _hermite(self.transform.inv(value), self.free, self.scores, 1 / self.slopes)


def _hermite(at: Array, xs: Array, ys: Array, slopes: Array) -> Array:
    at = jnp.clip(at, xs[0], xs[-1])
    cell = jnp.clip(jnp.searchsorted(xs, at) - 1, 0, len(xs) - 2)
    width = jnp.maximum(xs[cell + 1] - xs[cell], 1e-300)
    rise = ys[cell + 1] - ys[cell]
    t = (at - xs[cell]) / width
    # Slopes above three times the secant would break monotony, as in a gap between two modes.
    left, right = (jnp.minimum(slopes[cell + i] * width, 3 * rise) for i in (0, 1))
    return ys[cell] + t * (rise + (1 - t) * ((left - rise) * (1 - t) - (right - rise) * t))


@jax.jit
def _tabulate(distribution: Distribution) -> Tabulated:
    transform = dist.biject_to(distribution.support)

    def log_density(free: Array) -> Array:
        value = transform(free)
        density = distribution.log_prob(value) + transform.log_abs_det_jacobian(free, value)
        return jnp.where(jnp.isfinite(density), density, -jnp.inf)

    coarse = jnp.linspace(-45, 45, 1153)

    def zoom(_: int, frame: tuple[Array, Array]) -> tuple[Array, Array]:
        free = frame[0] + frame[1] * jnp.sinh(coarse)
        density = log_density(free)
        best = jnp.argmax(density)
        peak_width = 0.4 * jnp.exp(-density[best])
        return free[best], jnp.minimum(peak_width, frame[1] * jnp.cosh(coarse[best]))

    stop = jax.lax.stop_gradient
    centre, width = stop(jax.lax.fori_loop(0, 12, zoom, (jnp.zeros(()), jnp.ones(()))))
    weight = log_density(centre + width * jnp.sinh(coarse)) + jnp.log(width * jnp.cosh(coarse))
    held = stop(weight) > -75
    ends = jnp.where(held, coarse, 45).min(), jnp.where(held, coarse, -45).max()
    grid = jnp.linspace(*ends, _CELLS + 1)
    half = (grid[1] - grid[0]) / 2
    nodes = grid[:-1, None] + half * (1 + _NODES)
    density = jnp.exp(log_density(centre + width * jnp.sinh(nodes))) * width * jnp.cosh(nodes)
    masses = half * density @ _WEIGHTS
    # Each tail is summed from its own end, so that neither is a difference from 1.
    below = jnp.pad(jnp.cumsum(masses), (1, 0))
    above = jnp.pad(jnp.cumsum(masses[::-1])[::-1], (0, 1))
    tail = jnp.maximum(jnp.where(below < above, below, above) / below[-1], 1e-40)
    scores = jnp.where(below < above, 1.0, -1.0) * ndtri(tail)
    free = centre + width * jnp.sinh(grid)
    log_slopes = jax.scipy.stats.norm.logpdf(scores) - jnp.maximum(log_density(free), -300)
    return Tabulated(scores, free, jnp.exp(log_slopes), below[-1], transform)


def marginal_of(d: Distribution) -> Marginal:
    kind = type(d)
    if kind in (dist.Normal, dist.LogNormal):
        return _ClosedForm(d.loc, d.scale, "normal", kind is dist.LogNormal)
    if kind is dist.Uniform:
        return _ClosedForm(d.low, d.high - d.low, "uniform")
    if kind is dist.Exponential:
        return _ClosedForm(0.0, 1 / d.rate, "exponential")
    if kind is dist.Gumbel:
        return _ClosedForm(d.loc, -d.scale, "log_exponential")
    if kind is dist.Weibull:
        return _ClosedForm(jnp.log(d.scale), 1 / d.concentration, "log_exponential", True)
    # Validation would turn rounding at the support's edge into warnings.
    with dist.distribution.validation_enabled(False):
        return _tabulate(jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype=float), d))


def checked_marginal(name: str, distribution: Distribution) -> Marginal:
    """`marginal_of`, or an error that says why this distribution cannot serve."""
    if not isinstance(distribution, dist.Distribution):
        raise TypeError(
            f"uncertain input {name!r} must be a numpyro distribution, or a function of the design "
            f"that returns one, not {type(distribution).__name__}{_remedy(distribution)}"
        )
    label = f"uncertain input {name!r} ({type(distribution).__name__})"
    if distribution.shape() != ():
        raise ValueError(
            f"{label} has shape {distribution.shape()}; give each scalar input its own name, and "
            "join them with `correlation`"
        )
    if distribution.is_discrete or isinstance(distribution, dist.Delta):
        raise ValueError(f"{label} is discrete, and kriging needs continuous inputs")
    try:
        marginal = marginal_of(distribution)
    except NotImplementedError as error:
        raise ValueError(f"{label} has no density or no known support") from error
    if isinstance(marginal, Tabulated) and not abs(float(marginal.mass) - 1) < 1e-4:
        raise ValueError(
            f"{label} cannot be inverted: its density integrates to {float(marginal.mass):.6g} in "
            "float64. Check its parameters and its support"
        )
    quantiles = np.asarray(_quantiles(marginal))
    hint = _LOGNORMAL if isinstance(distribution, dist.LogNormal) else ""
    backwards = getattr(distribution, "scale", 1) <= 0
    if backwards or not (np.isfinite(quantiles).all() and (np.diff(quantiles) > 0).all()):
        raise ValueError(f"{label} has no spread or invalid parameters{hint}")
    if hint and quantiles[1] > 1e30:
        warnings.warn(f"{label} has the median {quantiles[1]:.3g}{hint}", stacklevel=2)
    return marginal


def _remedy(given: object) -> str:
    if isinstance(given, type):
        return f"; call {given.__name__} with its parameters"
    if type(given).__module__.startswith("scipy"):
        return "; numpyro.distributions has SciPy's, as in Normal(mean, deviation)"
    return "; a constant belongs in the simulator" if isinstance(given, int | float) else ""


@jax.jit
def _quantiles(marginal: Marginal) -> Array:
    return marginal.from_normal(jnp.array([-1.0, 0.0, 1.0]))
