"""A study file states its measures and constraints as tables."""

import operator
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce

from jaxtyping import PyTree

import jkrig
from jkrig.cli.expressions import Formula, formula
from jkrig.cli.sections import keys, listed
from jkrig.cli.study_design import Designs
from jkrig.measures.constraints import number
from jkrig.measures.sums import Sum
from jkrig.numerics.types import Json
from jkrig.problem.variables import is_number

# Each kind of measure has these further keys.
_KINDS = {
    "formula": [],
    "expected": ["deviations"],
    "quantile": ["level"],
    "superquantile": ["level"],
    "probability": ["above", "below"],
    "fragility": ["dispersion"],
    "any": [],
    "all": [],
    "sum": [],
}
_TAILS: dict[str, Callable] = {"quantile": jkrig.Quantile, "superquantile": jkrig.Superquantile}
_RELATIONS = {"at_most": operator.le, "at_least": operator.ge, "equal_to": operator.eq}
LIMITS = (*_RELATIONS, "beta")  # These keys make a constraint of a measure.


@dataclass(frozen=True)
class Measures:
    design: Designs
    responses: Sequence[str]  # If the simulator's table declares responses, there are no others.

    def measure(self, table: Json, extra: Sequence[str] = ()) -> PyTree:
        keys(table, [*_KINDS, *dict.fromkeys(sum(_KINDS.values(), [])), *extra])
        kinds = [kind for kind in _KINDS if kind in table]
        if len(kinds) != 1:
            raise ValueError(f"give exactly one of {', '.join(_KINDS)}")
        kind, value = kinds[0], table[kinds[0]]
        required = _KINDS[kind] if kind in ("fragility", *_TAILS) else []
        keys(table, [kind, *_KINDS[kind], *extra], required)
        if kind == "formula":
            return self.design.formula(value)
        if kind == "probability":
            sides = {side: table.get(side) for side in _KINDS[kind]}
            return jkrig.Probability(self._failing(value), **sides)
        if kind == "fragility":
            return jkrig.Fragility(value, dispersion=table["dispersion"])
        if kind in ("expected", *_TAILS):
            quantity = value if str(value).isidentifier() else formula(value, None)
            if kind in _TAILS:
                return _TAILS[kind](quantity, table["level"])
            if "deviations" in table:
                return jkrig.MeanPlusDeviations(quantity, k=table["deviations"])
            return jkrig.Expected(quantity)
        if not value:
            raise ValueError(
                f"{kind} needs a list of {'measures' if kind == 'sum' else 'probabilities'}"
            )
        if kind == "sum":
            return self._sum(listed(value))
        join = operator.or_ if kind == "any" else operator.and_
        return reduce(join, map(self.measure, listed(value)))

    def _failing(self, text: Json) -> str | Formula:
        """Tell a formula from a response's name, which here may be as odd as `v-out` or `u(3)`."""
        if not isinstance(text, str) or text.isidentifier() or text in self.responses:
            return text
        is_formula = self.responses or re.search(r"\s[-+*/^]+\s", text)
        return formula(text, None) if is_formula else text

    def _sum(self, tables: list[Json]) -> jkrig.Measure:
        terms = [(own.get("times", 1), self.measure(own, ["times"])) for own in map(keys, tables)]
        for times, _ in (term for term in terms if not is_number(term[0])):
            raise ValueError(f"times must be a number, not {times!r}")
        if all(callable(term) for _, term in terms):
            raise ValueError("a sum needs a measure among its parts; else write one formula")
        return Sum(terms)

    def constraints(self, table: Json) -> list:
        measure = self.measure(table, LIMITS)
        if "beta" in table:
            if not hasattr(measure, "beta") or table.keys() & set(_RELATIONS):
                raise ValueError("beta is the least index of a probability, in place of at_most")
            return [measure.beta >= table["beta"]]
        bounds = {key: float(table[key]) for key in _RELATIONS if key in table}
        if not bounds:
            raise ValueError("give at_most or at_least, or else equal_to")
        if not callable(measure):
            return [_RELATIONS[key](measure, limit) for key, limit in bounds.items()]
        signs = {"at_most": [1], "at_least": [-1], "equal_to": [1, -1]}
        pairs = ((sign, limit) for key, limit in bounds.items() for sign in signs[key])
        return [_excess(measure, sign, limit) for sign, limit in pairs]


def _excess(own: Formula, sign: int, limit: float) -> Formula:
    """Give how far a formula passes its limit, as a formula that can be read in a report."""
    text = f"({own.text}) - {number(limit)}" if sign > 0 else f"{number(limit)} - ({own.text})"
    stated = own.columns, (own.text, sign, limit)
    return Formula(text, own.reads, lambda x: sign * (own(x) - limit), *stated)
