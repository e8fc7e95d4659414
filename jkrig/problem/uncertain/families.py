"""`distribution` gives the families by the parameters that engineers know."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jaxtyping import PyTree
from numpy.typing import ArrayLike
from scipy import special

from jkrig.common.display import as_typed, brief
from jkrig.common.formulas import as_written
from jkrig.common.names import unknown
from jkrig.numerics.precision import as_array, is_traced, namespace_of, with_float64
from jkrig.sampling.marginals import predictive
from jkrig.sampling.marginals.reading import Distribution

Family = Callable[..., Distribution]
_SCIPY = "scipy."
_LEAST_TESTS = 3  # With fewer, the next test's law has no mean.
_SHOWN = 16  # A matrix of more numbers is described by its shape.
_POSITIVE = "lognormal", "gamma", "weibull", "exponential"
_SIZES = "deviation", "cov", "scale", "shape"


def _lognormal(mean: Array, deviation: Array) -> Distribution:
    xp = namespace_of(mean, deviation)
    variance = xp.log1p((deviation / mean) ** 2)
    return dist.LogNormal(xp.log(mean) - variance / 2, xp.sqrt(variance))


def _gumbel(mean: Array, deviation: Array) -> Distribution:
    scale = deviation * np.sqrt(6) / np.pi
    return dist.Gumbel(mean - np.euler_gamma * scale, scale)


def _weibull(mean: Array, deviation: Array) -> Distribution:
    xp = namespace_of(mean, deviation)
    own: PyTree = special if xp is np else jax.scipy.special
    target = xp.log1p((deviation / mean) ** 2)
    inverse = xp.sqrt(6 * target) / np.pi  # This is 1 / shape, exactly so for a small scatter.
    for _ in range(8):  # Newton's steps converge from there, since the function is convex.
        miss = own.gammaln(1 + 2 * inverse) - 2 * own.gammaln(1 + inverse) - target
        inverse -= miss / (2 * own.digamma(1 + 2 * inverse) - 2 * own.digamma(1 + inverse))
    return dist.Weibull(mean / xp.exp(own.gammaln(1 + inverse)), 1 / inverse)


def _truncated(mean: Array, deviation: Array, low: Array = -np.inf, high: Array = np.inf) -> PyTree:  # type: ignore[assignment]
    return dist.TruncatedNormal(mean, deviation, low=low, high=high)


# Each family has one or more ways to state it, which their parameters' names tell apart.
_FAMILIES: dict[str, tuple[Family, ...]] = {
    "normal": (lambda mean, deviation: dist.Normal(mean, deviation),),
    "lognormal": (_lognormal,),
    "gumbel": (_gumbel,),
    "gamma": (lambda mean, deviation: dist.Gamma((mean / deviation) ** 2, mean / deviation**2),),
    "uniform": (
        lambda low, high: dist.Uniform(low, high),
        lambda mean, deviation: dist.Uniform(mean - 3**0.5 * deviation, mean + 3**0.5 * deviation),
    ),
    "truncated_normal": (_truncated,),
    "weibull": (lambda scale, shape: dist.Weibull(scale, shape), _weibull),
    "exponential": (lambda mean: dist.Exponential(1 / mean),),
    "multivariate_normal": (lambda mean, covariance: dist.MultivariateNormal(mean, covariance),),
    "multivariate_t": (
        lambda centre, matrix, freedom: dist.MultivariateStudentT(
            freedom, centre, jnp.linalg.cholesky(matrix)
        ),
    ),
}
_PREDICTIVE: dict[str, Family] = {
    name: getattr(predictive, name) for name in ("normal", "gumbel", "uniform", *_POSITIVE)
}


@dataclass(frozen=True, repr=False)
class _Following:
    """A `_Following` is a distribution whose parameters are functions of other inputs."""

    family: str
    parameters: dict[str, PyTree]

    def __call__(self, values: Mapping[str, Array]) -> Distribution:
        pairs = self.parameters.items()
        return distribution(self.family, **{n: p(values) if callable(p) else p for n, p in pairs})

    def __repr__(self) -> str:
        return _in_words(self.family, self.parameters)


def distribution(family: str, *, data: ArrayLike | None = None, **parameters: PyTree) -> PyTree:
    """A distribution by the mean and the deviation of the variable itself, or from test results.

    Args:
        family: "normal", "lognormal", "gumbel", "gamma", "weibull", "uniform", "exponential",
            "truncated_normal", "multivariate_normal", "multivariate_t", or one of `scipy.stats`,
            as "scipy.genextreme".
        data: Test results, in place of the parameters. It then gives the law of the next test,
            which is the wider the fewer they are. A normal's `deviation` or a lognormal's `cov`
            may be given too, if it is known.
        parameters: `mean`, with `deviation` or with `cov`, which is their ratio; or the family's
            own, as `low` and `high`. Each is a number, an array or a function of the design.

    Returns:
        A distribution of numpyro or SciPy; if a parameter is a function, a function that gives it.

    Example:
        >>> steel = jkrig.distribution("lognormal", mean=355, cov=0.07)
        >>> round(float(steel.variance) ** 0.5, 2)
        24.85

    Source:
        EN 1990 (2002), "Basis of Structural Design", Annex D, for the law of the next test.
    """
    if not isinstance(family, str):
        raise TypeError(f"the first argument is a family's name, as 'lognormal'; not {family!r}")
    make = _family(family := family.lower(), parameters, data is not None)
    if any(map(callable, parameters.values())) and data is None:
        return _Following(family, parameters)
    numbers = {name: _checked(family, name, value) for name, value in parameters.items()}
    if data is not None:
        numbers["data"] = _tests(family, data, least=1 if numbers else _LEAST_TESTS)
    if "data" not in numbers and not family.startswith("multivariate"):
        _require_one_shape(family, {name: np.shape(own) for name, own in numbers.items()})
    if is_traced(numbers):
        return _made(make, numbers)
    if "low" in numbers and not np.all(numbers["low"] < numbers.get("high", np.inf)):
        raise ValueError(f"{_in_words(family, numbers)} needs low < high")
    if "cov" in numbers and not np.all(numbers.get("mean", 1)):
        raise ValueError(f"{family} has a mean of 0, and so needs `deviation` in place of `cov`")
    law = with_float64(_made)(make, numbers)
    law.as_stated = _in_words(family, numbers)
    return law


def _require_one_shape(family: str, shapes: dict[str, tuple[int, ...]]) -> None:
    try:
        np.broadcast_shapes(*shapes.values())
    except ValueError:
        raise ValueError(f"{family}'s parameters differ in their shapes: {shapes}") from None
    if len(shapes.get("cov", ())) > max(len(shapes.get("mean", ())), 1):
        raise ValueError(
            "`cov` is the deviation over the mean; for a matrix, give 'multivariate_normal' its "
            "`covariance`"
        )


def _made(make: Family, numbers: dict[str, PyTree]) -> Distribution:
    if "cov" in numbers and "data" not in numbers:
        numbers = dict(numbers)
        numbers["deviation"] = numbers.pop("cov") * abs(numbers["mean"])
    return make(**numbers)


def _family(family: str, given: Mapping[str, object], has_data: bool) -> Family:
    """Find the way of stating a family that takes the `given` parameters."""
    if family.startswith(_SCIPY) and not has_data:
        return _of_scipy(family.removeprefix(_SCIPY), given)
    if has_data and family not in _PREDICTIVE:
        raise ValueError(f"`data` needs one of the families {list(_PREDICTIVE)}, not {family!r}")
    if family not in _FAMILIES:
        known = unknown("distribution", family, _FAMILIES)
        raise ValueError(f"{known} (any of scipy.stats is written as '{_SCIPY}genextreme')")
    if {"cov", "deviation"} <= given.keys():
        raise ValueError("give `deviation` or `cov`, not both")
    ways = (_PREDICTIVE[family],) if has_data else _FAMILIES[family]
    has_ratio = not has_data and not family.startswith("multivariate")
    names = {"deviation" if name == "cov" and has_ratio else name for name in given}
    way = max(ways, key=lambda own: len(names & inspect.signature(own).parameters.keys()))
    takes = inspect.signature(way).parameters
    needed = [name for name, own in takes.items() if own.default is own.empty]
    allowed = [*takes, *["cov"] * ("deviation" in takes and not has_data)]
    _require(family + " with `data`" * has_data, {*names, *["data"] * has_data}, allowed, needed)
    return way


def _require(family: str, given: set[str], allowed: list[str], needed: list[str]) -> None:
    for name in sorted(given - set(allowed)):
        raise ValueError(f"{family} has an {unknown('parameter', name, allowed)}")
    for name in (name for name in needed if name not in given):
        raise ValueError(f"{family} needs {name!r}" + " or 'cov'" * (name == "deviation"))


def _of_scipy(name: str, given: Mapping[str, object]) -> Family:
    from scipy import stats

    kinds = stats.rv_continuous | stats.rv_discrete
    families = {own: value for own, value in vars(stats).items() if isinstance(value, kinds)}
    if name not in families:
        raise ValueError(unknown("family of scipy.stats", name, families))
    family = families[name]
    needed = (family.shapes or "").replace(",", " ").split()
    others = ["loc", "scale"] if isinstance(family, stats.rv_continuous) else ["loc"]
    _require(_SCIPY + name, set(given), [*needed, *others], needed)
    return family


def _checked(family: str, name: str, given: PyTree) -> PyTree:
    if is_traced(given):
        return as_array(given)
    try:
        value = np.asarray(given, float)[()]
    except (TypeError, ValueError):
        raise TypeError(f"{family}'s {name} must be numbers, not {given!r:.80}") from None
    if np.isnan(value).any() or name not in ("low", "high") and np.isinf(value).any():
        raise ValueError(f"{family}'s {name} must be finite, not {brief(value)}")
    if (name in _SIZES or name == "mean" and family in _POSITIVE) and np.any(value <= 0):
        raise ValueError(f"{family}'s {name} must be positive, not {brief(value)}")
    if name in ("covariance", "matrix"):
        is_square = value.ndim == 2 and np.array_equal(*np.indices(value.shape).max(axis=(1, 2)))
        if not (
            is_square and np.allclose(value, value.T, atol=0) and np.linalg.eigvalsh(value)[0] > 0
        ):
            raise ValueError(f"{family}'s {name} must be symmetric and positive definite")
    return value


def _tests(family: str, data: ArrayLike, least: int) -> np.ndarray:
    tests = np.atleast_1d(np.squeeze(_checked(family, "data", data)))
    if tests.ndim > 1 or len(tests) < least:
        raise ValueError(
            f"`data` must be a list of at least {least} results, and has the shape {tests.shape}"
        )
    if least > 1 and not np.ptp(tests):
        raise ValueError("the results in `data` are all the same, and so show no scatter")
    if family in _POSITIVE and tests.min() <= 0:
        raise ValueError(f"`data` of a {family} must be positive, and has {tests.min():g}")
    return tests


def _in_words(family: str, parameters: Mapping[str, PyTree]) -> str:
    def shown(name: str, value: PyTree) -> str:
        if name == "data":
            return f"{len(value)} tests, from {value.min():.5g} to {value.max():.5g}"
        return as_written(value) or "f(…)" if callable(value) else parameter_in_words(value)

    return f"{family}({', '.join(f'{n}={shown(n, own)}' for n, own in parameters.items())})"


def parameter_in_words(value: PyTree) -> str:
    if np.ndim(value) < 2 or np.size(value) <= _SHOWN:
        return as_typed(np.asarray(value, float))
    return " × ".join(map(str, np.shape(value))) + " numbers"
