"""This module reads a study file's design variables and distributions."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from jkrig.cli.expressions import Columns, Formula, formula
from jkrig.cli.sections import keys, within
from jkrig.common.names import unknown
from jkrig.numerics.types import Json
from jkrig.problem.axes import described
from jkrig.problem.followers import Maker
from jkrig.problem.variables import Choice, Variable, is_number
from jkrig.sampling.marginals.reading import Distribution

_KINDS = "log", "integer", "choice"


@dataclass
class Designs:
    """`Designs` holds the variables, and any further columns of a `choice`, such as a price."""

    variables: dict[str, Variable] = field(default_factory=dict)
    columns: Columns = field(default_factory=dict)

    @classmethod
    def of(cls, section: Json) -> "Designs":
        designs = cls()
        for name, given in keys(section).items():
            with within(f"[design] {name}"):
                designs._add(name, given, list(section))
        return designs

    def _add(self, name: str, given: Json, taken: list[str]) -> None:
        if not isinstance(given, dict):
            self.variables[name] = given
            return
        kind = next((kind for kind in _KINDS if kind in given), "")
        others = keys(given, None if kind == "choice" else [kind] if kind else _KINDS)
        values = others.pop(kind, None)
        if not isinstance(values, list) or (kind != "choice" and len(values) != 2):
            raise ValueError("give log = [low, high], integer = [low, high] or choice = [...]")
        self.variables[name] = described({kind: values})
        for column, numbers in others.items():
            fits = isinstance(numbers, list) and len(numbers) == len(values)
            if not fits or not all(map(is_number, numbers)):
                raise ValueError(f"{column} must be a list of {len(values)} numbers, as choice has")
            if column in taken or column in self.columns:
                raise ValueError(f"the name {column!r} is taken")
            self.columns[column] = name, dict(zip(values, numbers, strict=True))

    def formula(self, text: object) -> Formula:
        """Parse a formula of the numeric variables and of the columns."""
        labelled = [
            name
            for name, own in self.variables.items()
            if isinstance(own, Choice) and not all(map(is_number, own.values))
        ]
        pairs: list = [own for own in self.variables.values() if isinstance(own, list)]
        has_arrays = any(isinstance(end, list) for pair in pairs for end in pair)
        return formula(text, [*self.variables, *self.columns], labelled, self.columns, has_arrays)


def _lognormal(mean: Array, deviation: Array) -> Distribution:
    variance = jnp.log1p((deviation / mean) ** 2)
    return dist.LogNormal(jnp.log(mean) - variance / 2, jnp.sqrt(variance))


def _gumbel(mean: Array, deviation: Array) -> Distribution:
    scale = deviation * np.sqrt(6) / np.pi
    return dist.Gumbel(mean - np.euler_gamma * scale, scale)


_DISTRIBUTIONS: dict[str, Callable[..., Distribution]] = {
    "normal": lambda mean, deviation: dist.Normal(mean, deviation),
    "lognormal": _lognormal,
    "gumbel": _gumbel,
    "gamma": lambda mean, deviation: dist.Gamma((mean / deviation) ** 2, mean / deviation**2),
    "uniform": lambda low, high: dist.Uniform(low, high),
    "truncated_normal": lambda mean, deviation, low, high: dist.TruncatedNormal(
        mean, deviation, low=low, high=high
    ),
    "weibull": lambda scale, shape: dist.Weibull(scale, shape),
    "exponential": lambda mean: dist.Exponential(1 / mean),
}
_SCIPY = "scipy."


def _of_scipy(name: str) -> tuple[Callable[..., Distribution], list[str], list[str]]:
    """Give a family of `scipy.stats`, its required parameters and its optional ones."""
    from scipy import stats

    kinds = stats.rv_continuous | stats.rv_discrete
    families = {own: value for own, value in vars(stats).items() if isinstance(value, kinds)}
    if name not in families:
        raise ValueError(unknown("family of scipy.stats", name, families))
    family = families[name]
    others = ["loc", "scale"] if isinstance(family, stats.rv_continuous) else ["loc"]
    return family, (family.shapes or "").replace(",", " ").split(), others


def distribution(table: Json, designs: Designs) -> Distribution | Maker:
    kind = str(keys(table, required=["distribution"])["distribution"]).lower()
    if kind.startswith(_SCIPY):
        family, needed, others = _of_scipy(kind.removeprefix(_SCIPY))
    elif kind in _DISTRIBUTIONS:
        family, others = _DISTRIBUTIONS[kind], []
        needed = list(inspect.signature(family).parameters)
    else:
        known = unknown("distribution", kind, _DISTRIBUTIONS)
        raise ValueError(f"{known} (any of scipy.stats is written as '{_SCIPY}genextreme')")
    given = keys(table, ["distribution", *needed, *others], needed)
    parts = {name: designs.formula(given[name]) for name in [*needed, *others] if name in given}

    def make(x: Mapping[str, Array]) -> Distribution:
        return family(**{name: part(x) for name, part in parts.items()})

    try:
        return make({})
    except KeyError:  # A parameter names a design variable.
        return make
