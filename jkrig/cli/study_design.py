"""This module reads a study file's design variables."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from jkrig.cli.expressions import Columns, Formula, formula
from jkrig.cli.sections import keys, within
from jkrig.numerics.types import Json
from jkrig.problem.axes import described
from jkrig.problem.variables import Choice, Variable, is_number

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

    def formula(self, text: object, others: Sequence[str] = ()) -> Formula:
        """Parse a formula of the numeric variables, of the columns and of `others`."""
        labelled = [
            name
            for name, own in self.variables.items()
            if isinstance(own, Choice) and not all(map(is_number, own.values))
        ]
        pairs: list = [own for own in self.variables.values() if isinstance(own, list)]
        has_arrays = any(isinstance(end, list) for pair in pairs for end in pair)
        names = [*self.variables, *self.columns, *others]
        return formula(text, names, labelled, self.columns, has_arrays or bool(others))
