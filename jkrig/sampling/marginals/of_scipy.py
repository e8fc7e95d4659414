"""This module makes marginals of SciPy's frozen distributions and newer ones like `stats.Normal`.

Tables are made from the distribution function, since many families find a quantile by a search.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree
from numpyro.distributions.transforms import AffineTransform
from scipy.special import ndtr, ndtri

from jkrig.numerics.precision import is_traced
from jkrig.sampling.marginals.discrete import Discrete, counted, listed
from jkrig.sampling.marginals.forms import ClosedForm, Marginal, Transformed
from jkrig.sampling.marginals.tables import Support, Tabulated, hermite

_FIRST_SCORES = np.arange(-3.0, 4.0)
# Farther out, a tail that is computed as a difference from 1 is only rounding error.
_LAST_SCORE = 7.9
_OUTWARD_STEPS = 120
# A cell is halved while the score at its middle is off by more than `_TOLERANCE`, or while its
# scores span more than `_WIDEST`.
_TOLERANCE, _WIDEST = 1e-7, 0.25
_ROUNDING = 1e-15  # This is the rounding error of a probability.
_HALVINGS, _MOST_NODES = 40, 4096
# A bound this many times the bulk's width away would only cost digits.
_FAR_BOUND = 1e4

Function = Callable[[np.ndarray], np.ndarray]


def is_scipys(given: object) -> bool:
    return any(kind.__module__.startswith("scipy.stats") for kind in type(given).__mro__)


def of_scipy(given: PyTree) -> Marginal:
    from scipy import stats

    if isinstance(given, stats.rv_continuous | stats.rv_discrete):
        if given.numargs or getattr(stats, given.name, None) is given:
            raise ValueError(f"is a family; call {given.name} with its parameters")
        given = given()  # A histogram or a list of values, for example, takes no parameters.
    if not (hasattr(given, "icdf") or isinstance(given, stats.distributions.rv_frozen)):
        raise ValueError("has no map from standard normals; give a sample of it as jkrig.Draws")
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # SciPy warns of its quadratures far out in the tails.
        family = getattr(given, "dist", None)
        standard = type(getattr(stats, getattr(family, "name", ""), None)) is type(family)
        if standard and type(given) is type(stats.norm()):
            return _standardised(given)
        return _of_law(given)


def _standardised(frozen: PyTree) -> Marginal:
    """Give the marginal of a frozen distribution as its standard form, shifted and scaled.

    Location and scale stay outside the table, and so may be huge, tiny or traced.
    """
    name, names = frozen.dist.name, (frozen.dist.shapes or "").replace(",", " ").split()
    values = {"loc": 0.0, "scale": 1.0} | frozen.kwds
    values |= dict(zip([*names, "loc", "scale"], frozen.args, strict=False))
    if any(map(np.ndim, values.values())):
        raise ValueError("has arrays as parameters, where a law of one number is needed")
    loc, scale, shapes = values["loc"], values["scale"], [values[shape] for shape in names]
    if not is_traced(scale) and not scale > 0:
        raise ValueError(f"has the scale {scale}, which must be positive")
    loc, scale = (1.0 * number for number in (loc, scale))
    if name in (closed := {"norm": "normal", "uniform": "uniform", "expon": "exponential"}):
        return ClosedForm(loc, scale, closed[name])
    if name == "lognorm" and (is_traced(shapes) or shapes[0] > 0):
        base: Marginal = ClosedForm(jnp.zeros(()), 1.0 * shapes[0], "normal", True)
    elif is_traced(shapes):
        raise TypeError(
            f"of SciPy's {name}, only loc and scale can follow the design; use numpyro's"
        )
    else:
        base = standard(name, *map(float, shapes))
    return Transformed(base, AffineTransform(loc, scale))


@lru_cache(64)
def standard(name: str, *shapes: float) -> Marginal:
    from scipy import stats

    return _of_law(getattr(stats, name)(*shapes))


def _of_law(given: PyTree) -> Marginal:
    from scipy import stats

    # The newer distributions and the frozen ones have different names for these two functions.
    quantile, above = (given.icdf, given.ccdf) if hasattr(given, "icdf") else (given.ppf, given.sf)
    median = np.asarray(quantile(np.array(0.5)))
    if median.ndim:
        raise ValueError("has arrays as parameters; for an array, use a frozen family or numpyro's")
    if not np.isfinite(median):
        raise ValueError("has invalid parameters")
    ends = tuple(map(float, given.support()))
    family = getattr(given, "dist", given)
    if hasattr(family, "xk"):
        return listed(family.xk + (ends[0] - family.xk[0]), family.pk)
    if isinstance(family, stats.rv_discrete):
        return _shifted_lattice(given)
    if any("discrete" in kind.__name__.lower() for kind in type(given).__mro__):
        return counted(given.pmf, float(median), ends)
    return _tabulated(given, quantile, above, *ends)


def _shifted_lattice(frozen: PyTree) -> Discrete:
    """List a discrete distribution's values without its shift `loc`, and then shift them.

    SciPy's own mass is 0 wherever rounding makes (k + loc) − loc differ from k.
    """
    count, options = frozen.dist.numargs, dict(frozen.kwds)
    loc = frozen.args[count] if len(frozen.args) > count else options.pop("loc", 0)
    whole = frozen.dist(*frozen.args[:count], **options)
    lattice = counted(whole.pmf, float(whole.ppf(0.5)), tuple(map(float, whole.support())))
    return replace(lattice, values=lattice.values + loc)


def _tabulated(
    given: PyTree, quantile: Function, above: Function, low: float, high: float
) -> Tabulated:
    bulk = quantile(ndtr(_FIRST_SCORES))
    reach = _FAR_BOUND * np.ptp(bulk)
    support = Support(
        low if bulk[0] - low < reach else None, high if high - bulk[-1] < reach else None
    )

    def nodes(free: np.ndarray) -> np.ndarray:
        """Give rows of a normal score, an unconstrained value and its slope in the score."""
        values = np.asarray(support.value(free, np))
        free, upper = np.asarray(support.free(values, np)), values > bulk[len(bulk) // 2]
        scores = np.empty(len(values))
        for side, tail, sign in ((upper, above, -1), (~upper, given.cdf, 1)):
            if side.any():
                scores[side] = sign * ndtri(tail(values[side]))
        log_density = given.logpdf(values) + support.log_stretch(free, np)
        slopes = np.exp((-(scores**2) / 2 - log_density).clip(-600, 600)) / np.sqrt(2 * np.pi)
        inside = (values > low) & (values < high)
        return np.column_stack([np.where(inside, scores, np.nan), free, slopes])

    table = _rising(nodes(np.asarray(support.free(bulk, np))))
    if len(table) < 2:
        raise ValueError("has no spread that float64 can show")
    tails = [_outwards(nodes, table[end], side) for end, side in ((0, -1), (-1, 1))]
    scores, free, slopes = _refined(nodes, _rising(np.vstack([table, *tails]))).T
    return Tabulated(scores, free, slopes, support)


def _rising(table: np.ndarray) -> np.ndarray:
    """Sort the table, and drop the rows that rounding has put out of order."""
    table = table[np.isfinite(table).all(axis=1)]
    table = table[np.unique(table[:, 1], return_index=True)[1]]
    scores = table[:, 0]
    middle = int(np.argmin(np.abs(scores))) if len(table) else 0
    lower = np.minimum.accumulate(scores[:middle][::-1])[::-1]
    return table[scores == np.append(lower, np.maximum.accumulate(scores[middle:]))]


def _outwards(nodes: Function, last: np.ndarray, side: int) -> np.ndarray:
    """Add nodes outwards for as far as SciPy's tail is reliable.

    The tail may end at a bound that SciPy does not state.
    """
    found, step, room = [last], last[2], np.inf
    for _ in range(_OUTWARD_STEPS):
        score, free, _ = found[-1]
        if side * score > _LAST_SCORE or free + side * step == free:
            break
        (node,) = nodes(np.array([free + side * step]))
        if np.isfinite(node).all() and side * node[0] >= side * score:
            found.append(node)
            step, room = 4 * step, room - step
        else:
            room = step
        step = min(step, room / 2)
    return np.array(found)


def _refined(nodes: Function, table: np.ndarray) -> np.ndarray:
    middles = (table[:-1, 1] + table[1:, 1]) / 2
    for _ in range(_HALVINGS):
        if not len(middles) or len(table) + len(middles) > _MOST_NODES:
            break
        (scores, free, slopes), new = table.T, nodes(middles)
        cells = np.searchsorted(free, middles).clip(1, len(free) - 1)
        forwards = (hermite(new[:, 0], scores, free, slopes, np) - new[:, 1]) / new[:, 2]
        backwards = hermite(new[:, 1], free, scores, 1 / slopes, np) - new[:, 0]
        allowed = _TOLERANCE + _ROUNDING / ndtr(-np.abs(new[:, 0]))
        rough = np.maximum(np.abs(forwards), np.abs(backwards)) > allowed
        rough |= scores[cells] - scores[cells - 1] > _WIDEST
        rough &= (new[:, 0] >= scores[cells - 1]) & (new[:, 0] <= scores[cells])
        rough &= (new[:, 1] > free[cells - 1]) & (new[:, 1] < free[cells])
        middles = np.concatenate([(free[cells - end] + middles)[rough] / 2 for end in (0, 1)])
        table = _rising(np.vstack([table, new]))
    return table
