"""This module fits a smooth joint law to draws, in four steps that can each be undone.

Each column is freed of its bounds. It then loses what a quadratic in the earlier columns explains,
which straightens a curved ridge. A mixture of normals takes what is left, such as several modes.
A mixture alone would follow a ridge by straight pieces, and leave it in the tails. Last, each of
the mixture's scores is made normal, since its tails may be too heavy or too light.
"""

import hashlib
import warnings
from itertools import combinations_with_replacement
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.integrate import cumulative_trapezoid
from scipy.optimize import minimize
from scipy.special import ndtri

from jkrig.numerics.types import Floats
from jkrig.sampling.joint.laws import Copula, NormalMixture
from jkrig.sampling.marginals.forms import ClosedForm, Law, Marginal
from jkrig.sampling.marginals.tables import Support, Tabulated

Ends = tuple[float, float]
ENOUGH = 10  # So many draws in a region tell its probability to about a third.
_MOST_DRAWS = 20_000  # More are thinned, since they would change the fit very little.
_INDEPENDENT = 0.8
_COMPONENTS = (1, 2, 3, 4, 6, 8, 12, 16, 24)
_PATIENCE = 3  # The search for components ends after so many counts that are no better.
# Next to one bound, a column is linear beyond this multiple of its median, and logarithmic below.
_KNEES = (0.02, 0.3, 3.0, 1e4)
_KNOTS, _SLOPES = (3, 5, 9), (0.3, 5.0)
_SEARCHED_ORDER = 12  # With more columns, their order is left as it is.
# The last 0.4 % of draws span a ninth of the 3.6 % before them at a hard edge, and in a normal
# tail about as much as those.
_OUTERMOST, _EDGE = 0.004, 0.25


class Smoothed(Law):
    """A `Smoothed` law is fitted to draws, and remembers how many independent ones they equal."""

    scales: Copula  # It takes the free coordinates to the columns' own ranges.
    centre: Floats
    spread: Floats
    # Column j is its rest, plus (1, z) bends[j] (1, z)ᵀ of the standardised columns z before it.
    bends: Floats
    rest: NormalMixture
    tails: Copula  # It takes standard normals to the scores that the draws have in that mixture.
    ends: Floats  # (2, columns): the least and the greatest draws
    worth: Floats
    order: tuple[int, ...] = eqx.field(static=True)
    digest: str = eqx.field(static=True)  # It is that of the draws.
    prior: Law | None = None  # If the draws are of the normals behind a law, it is this one.

    def _bend(self, z: Array, column: int) -> Array:
        row = jnp.concatenate([jnp.ones_like(z[..., :1]), z], axis=-1)
        return jnp.sum(jnp.matmul(row, self.bends[column]) * row, axis=-1)

    def from_normal(self, u: Array) -> Array:
        order = np.array(self.order)
        z = self.rest.from_normal(self.tails.from_normal(u[..., order]))
        for column in range(len(order)):
            z = z.at[..., column].add(self._bend(z, column))
        values = self.scales.from_normal(z[..., np.argsort(order)] * self.spread + self.centre)
        return self.prior.from_normal(values) if self.prior else values

    def to_normal(self, value: Array) -> Array:
        order, value = np.array(self.order), self.prior.to_normal(value) if self.prior else value
        free = jnp.stack(
            [m.to_normal(v) for m, v in zip(self.scales.marginals, value.T, strict=True)], -1
        )
        z = ((free - self.centre) / self.spread)[..., order]
        rest = z - jnp.stack([self._bend(z, column) for column in range(len(order))], axis=-1)
        return self.tails.to_normal(self.rest.to_normal(rest))[..., np.argsort(order)]


class _Scale(NamedTuple):
    marginal: Marginal
    free: np.ndarray
    log_slope: float  # This is the mean of ln d(free) / d(value), with `free` standardised.


def smoothed(draws: np.ndarray, bounds: list[Ends | None], worth: float | None = None) -> Smoothed:
    """Fit the law to (draws, columns). Information criteria make each choice."""
    worth = worth or independent_count(draws)
    digest = hashlib.sha256(draws.tobytes() + repr(bounds).encode())
    ends = np.array([draws.min(axis=0), draws.max(axis=0)])
    ranges = [own or _ends_of(column) for own, column in zip(bounds, draws.T, strict=True)]
    draws = draws[:: -(-len(draws) // _MOST_DRAWS)]
    price = np.log(size := min(worth, len(draws))) / (2 * size)  # A bend's parameter costs so much.
    options = [_scales(column, *own) for column, own in zip(draws.T, ranges, strict=True)]
    scales, order = _arranged(options, price)
    free = np.column_stack([own.free for own in scales])
    z = _standardised(free)[:, order]
    bends, cost = _bends(z, price)
    row = np.column_stack([np.ones(len(z)), z])
    rest = z - np.column_stack([np.sum(row @ own * row, axis=1) for own in bends])
    # A quadratic through several modes may bend each of them, which the mixture must then undo.
    bent, straight = _mixture(rest, size), _mixture(z, size)
    if straight[0] < bent[0] + cost:
        bends, bent, rest = 0 * bends, straight, z
    scores = np.asarray(jax.jit(NormalMixture.to_normal)(bent[1], rest))
    tails = Copula(tuple(_made_normal(own, size) for own in scores.T), np.eye(len(order)))
    copula = Copula(tuple(own.marginal for own in scales), np.eye(len(scales)))
    moments = free.mean(axis=0), free.std(axis=0)
    stated: tuple = ends, np.array(worth), tuple(order), digest.hexdigest()
    return Smoothed(copula, *moments, bends, bent[1], tails, *stated)


def independent_count(draws: np.ndarray) -> float:
    """Give the number of independent draws that a Markov chain's equal."""
    from numpyro.diagnostics import effective_sample_size

    steps = np.diff(draws, axis=0)
    if np.any(np.all(steps >= 0, axis=0) | np.all(steps <= 0, axis=0)):
        return float(len(draws))  # The table was sorted, so its order tells nothing.
    ranks = np.argsort(np.argsort(draws, axis=0), axis=0)
    sizes = np.asarray(effective_sample_size(ndtri((ranks[None] + 0.5) / len(draws))))
    least = float(np.where(sizes > 0, sizes, np.inf).min())
    # Independent draws get an estimate that is somewhat too low by chance.
    return max(least, 2.0) if least < _INDEPENDENT * len(draws) else float(len(draws))


def _ends_of(column: np.ndarray) -> Ends:
    """Find a column's bounds: an edge at which its draws crowd, or else zero if it has one sign."""

    def lower(values: np.ndarray) -> float:
        first, outer, inner = np.quantile(values, [0, _OUTERMOST, 10 * _OUTERMOST])
        count = _OUTERMOST * len(values)
        # Fewer draws could crowd so by chance.
        is_edge = count >= 8 and 0 < outer - first < _EDGE * (inner - outer)
        edge = first - (outer - first) / count if is_edge else -np.inf
        return max(edge, 0.0) if first > 0 else edge

    return lower(column), -lower(-column)


def _scales(column: np.ndarray, low: float, high: float) -> list[_Scale]:
    """List the maps of the real line onto the column's range that are worth a trial."""

    def scale(marginal: Marginal, free: np.ndarray, log_slopes: np.ndarray | float) -> _Scale:
        return _Scale(marginal, free, float(np.mean(log_slopes) - np.log(free.std())))

    if np.isinf(low) and np.isinf(high):
        centre, spread = column.mean(), column.std()
        return [scale(ClosedForm(centre, spread, "normal"), (column - centre) / spread, 0.0)]
    if np.isfinite(high - low):
        free = ndtri(
            np.clip(
                (column - low) / (high - low),
                *np.array([1, 2 * len(column) - 1]) / (2 * len(column)),
            )
        )
        return [scale(ClosedForm(low, high - low, "uniform"), free, 0.0)]
    bound, side = (low, 1) if np.isfinite(low) else (high, -1)
    gaps, found = side * (column - bound), []
    gaps = np.maximum(gaps, gaps[gaps > 0].min() / 2)
    for knee in np.median(gaps) * np.array(_KNEES):
        bend = np.log(-np.expm1(-gaps / knee))
        marginal = ClosedForm(bound, side * knee, "softplus")
        found.append(scale(marginal, side * (gaps / knee + bend), -bend - np.log(knee)))
    return found


def _standardised(columns: np.ndarray) -> np.ndarray:
    return (columns - columns.mean(axis=0)) / columns.std(axis=0)


def _arranged(options: list[list[_Scale]], price: float) -> tuple[list[_Scale], list[int]]:
    """Choose the columns' scales and their order, by one change at a time.

    The order matters, since y = x² is a quadratic in x, but x has two values for each y.
    """

    def loss(choice: tuple[list[_Scale], list[int]]) -> float:
        scales, order = choice
        z = _standardised(np.column_stack([scales[place].free for place in order]))
        gains = (_regression(z, column, price)[1] for column in range(len(order)))
        return sum(gains) - sum(own.log_slope for own in scales)

    def alone(own: _Scale) -> float:
        return -own.log_slope

    best = [min(own, key=alone) for own in options], list(range(len(options)))
    for _ in range(2 * (len(options) <= _SEARCHED_ORDER)):
        for place, choices in enumerate(options):
            scales, order = best
            others = [own for own in order if own != place]
            orders = {(*order,), (place, *others), (*others, place)}
            trials = [
                ([*scales[:place], own, *scales[place + 1 :]], list(order))
                for own in choices
                for order in sorted(orders)
            ]
            best = min([best, *trials], key=lambda own: round(loss(own), 9))
    return best


def _regression(z: np.ndarray, column: int, price: float) -> tuple[np.ndarray, float]:
    """Regress a column on those before it, and on the products of those that pay their price.

    It gives the matrix of the quadratic form, and the loss for each draw.
    """
    row = np.column_stack([np.ones(len(z)), z[:, :column]])
    pairs = [(0, j) for j in range(column + 1)]
    spare = list(combinations_with_replacement(range(1, column + 1), 2))
    while True:
        terms = np.column_stack([row[:, i] * row[:, j] for i, j in pairs])
        weights = np.linalg.lstsq(terms.T @ terms, terms.T @ z[:, column])[0]
        rest = z[:, column] - terms @ weights
        variance = max(np.mean(rest**2), 1e-16)
        if not spare or len(pairs) > len(z) / 10:
            break
        # A score test that does not take the rest's spread for even, which in a funnel it is not.
        slopes, squares = (row.T * rest) @ row, (row.T**2 * rest**2) @ row**2
        pair = max(spare, key=lambda own: slopes[own] ** 2 / (squares[own] + 1e-300))
        rivals = np.log(len(spare)) / len(z)  # The best of many terms gains so much by chance.
        if slopes[pair] ** 2 / (squares[pair] + 1e-300) < 2 * len(z) * (price + rivals):
            break
        pairs.append(spare.pop(spare.index(pair)))
    form = np.zeros((z.shape[1] + 1,) * 2)
    form[*np.transpose(pairs)] = weights
    return form, np.log(variance) / 2 + price * (len(pairs) - column - 1)


def _bends(z: np.ndarray, price: float) -> tuple[np.ndarray, float]:
    """Give each column's quadratic form, and the price of their products."""
    forms = np.array([_regression(z, column, price)[0] for column in range(z.shape[1])])
    return forms, price * np.count_nonzero(forms[:, 1:])


def _mixture(columns: np.ndarray, size: float) -> tuple[float, NormalMixture]:
    """Give the mixture of normals that is best by Akaike's criterion, with its loss for each draw.

    The Bayesian criterion would spare the components that only a tail needs.
    """
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.mixture import GaussianMixture

    spread, count = columns.std(axis=0).clip(1e-8), columns.shape[1]
    each, scaled = (count + 1) * (count + 2) / 2, columns / spread
    found: list[tuple[float, NormalMixture]] = []
    for components in _COMPONENTS:
        best = min(range(len(found)), key=lambda place: found[place][0], default=0)
        if found and (len(found) - best > _PATIENCE or 5 * components * each > len(columns)):
            break
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            fitted = GaussianMixture(components, tol=1 / size, max_iter=200, random_state=0)
            loss = components * each / size - fitted.fit(scaled).score(scaled)
        roots = spread[:, None] * np.linalg.cholesky(fitted.covariances_)
        law = NormalMixture(np.log(fitted.weights_), spread * fitted.means_, roots)
        found.append((loss + np.log(spread).sum(), law))
    return min(found, key=lambda own: own[0])


def _made_normal(scores: np.ndarray, size: float) -> Marginal:
    """Give the marginal of nearly normal scores. It is the standard normal unless knots pay."""
    found = [(float(np.mean(scores**2) / 2), cast(Marginal, ClosedForm(0.0, 1.0, "normal")))]
    for count in _KNOTS:
        # Three draws lie beyond each last knot, and from there on the tail is a normal one.
        loss, table = _spline(scores, np.linspace(-1, 1, count) * -ndtri(3 / max(size, _KNOTS[-1])))
        found.append((loss + 2 * (count - 1) / size, table))
    return min(found, key=lambda own: own[0])[1]


def _spline(scores: np.ndarray, knots: np.ndarray) -> tuple[float, Tabulated]:
    """Fit a map to true normal scores, whose slope is linear between knots, by its likelihood."""
    grid = np.linspace(-40, 40, 1601)
    hats = np.array([np.interp(grid, knots, row) for row in np.eye(len(knots))])
    rises = cumulative_trapezoid(hats, grid, initial=0)
    slopes, values = (
        np.array([np.interp(scores, grid, row) for row in own]) for own in (hats, rises)
    )
    values -= (means := values.mean(axis=1, keepdims=True))

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        z, slope = weights @ values, weights @ slopes
        return np.mean(z**2 / 2 - np.log(slope)), (values @ z - slopes @ (1 / slope)) / len(z)

    best = minimize(loss, np.ones(len(knots)), jac=True, bounds=[_SLOPES] * len(knots), tol=1e-12)
    return best.fun, Tabulated(best.x @ (rises - means), grid, 1 / (best.x @ hats), Support())
