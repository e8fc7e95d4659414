"""These are the kinds of design variable besides a plain range."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np

# A simulator gets one of these for each input.
Value = float | int | str | bool | None
_DIGITS = re.compile(r"[-+]?[\d.]+")
_EXACT_INTEGERS = 2**53  # Beyond it, a float64 cannot hold each one.


def is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _require_ends(kind: str, low: float, high: float) -> None:
    if not (is_number(low) and is_number(high) and -np.inf < low < high < np.inf):
        raise ValueError(f"{kind} needs two finite numbers, low < high; got {low!r} and {high!r}")


@dataclass(frozen=True)
class LogRange:
    """A positive design variable that spans decades. It is searched and modelled by its logarithm.

    Args:
        low: The least value, above zero.
        high: The greatest.

    Example:
        >>> loss = lambda p: {"loss": (np.log10(p["c"]) + 2) ** 2}
        >>> problem = jkrig.Problem(loss, design={"c": jkrig.LogRange(1e-5, 1e5)})
        >>> round(jkrig.minimize(problem, "loss").x["c"], 3)
        0.01
    """

    low: float
    high: float

    def __post_init__(self) -> None:
        _require_ends("LogRange", self.low, self.high)
        if self.low <= 0:
            raise ValueError(f"LogRange takes the values themselves, above zero; not {self.low}")


@dataclass(frozen=True)
class Integer:
    """A design variable that is a whole number. The simulator gets an `int`.

    Args:
        low: The least value.
        high: The greatest, which is allowed too.

    Example:
        >>> loss = lambda p: {"loss": (p["bolts"] - 6.8) ** 2}
        >>> problem = jkrig.Problem(loss, design={"bolts": jkrig.Integer(2, 12)})
        >>> jkrig.minimize(problem, "loss").x
        {'bolts': 7}

    Source:
        Land and Doig (1960), "An Automatic Method of Solving Discrete Programming Problems".
    """

    low: int
    high: int

    def __post_init__(self) -> None:
        _require_ends("Integer", self.low, self.high)
        for name, end in vars(self).items():
            if end % 1 or abs(end) > _EXACT_INTEGERS:
                raise ValueError(f"Integer needs whole numbers up to 2**53, not {end!r}")
            object.__setattr__(self, name, int(end))


@dataclass(frozen=True)
class Choice:
    """A design variable that takes one of the listed values, which the simulator gets as they are.

    Args:
        values: Numbers are ordered, as sizes from a catalogue. With any text, truth value or None
            among them they are labels, and the model learns which are alike.

    Example:
        >>> weight = {"steel": 7.8, "alloy": 2.7, "titanium": 4.5}
        >>> loss = lambda p: {"loss": weight[p["metal"]] * p["gauge"]}
        >>> design = {"metal": jkrig.Choice(list(weight)), "gauge": jkrig.Choice([0.6, 0.8, 1.0])}
        >>> jkrig.minimize(jkrig.Problem(loss, design=design), "loss").x
        {'metal': 'alloy', 'gauge': 0.6}

    Source:
        Zhang, Tao, Chen and Apley (2020), "A Latent Variable Approach to Gaussian Process Modeling
        with Qualitative and Quantitative Factors".
    """

    values: Iterable[Value]

    def __post_init__(self) -> None:
        given = self.values
        if isinstance(given, str | bytes) or not isinstance(given, Iterable):
            raise TypeError(f"Choice takes a list, such as ['mild', 'alloy']; not {given!r}")
        values = [v.item() if isinstance(v, np.generic) else v for v in given]
        for value in values:
            if not isinstance(value, Value) or (
                isinstance(value, float) and not np.isfinite(value)
            ):
                raise ValueError(
                    f"a Choice holds finite numbers or text, not {value!r}; give names, and look "
                    "them up in the simulator"
                )
        if isinstance(given, set | frozenset):  # Its order differs between processes.
            values.sort(key=str)
        if len({*values}) < len(values) or len({*map(str, values)}) < len(values):
            raise ValueError(f"a Choice has a value twice: {values}")
        texts = [value for value in values if isinstance(value, str)]
        if any(map(is_number, values)) and (quoted := list(filter(_DIGITS.fullmatch, texts))):
            raise ValueError(
                f"a Choice mixes numbers with {quoted[0]!r}; quote all of them or none"
            )
        if len(values) < 2:
            raise ValueError(
                "a Choice needs two values or more; a constant belongs in the simulator"
            )
        object.__setattr__(self, "values", tuple(values))


Variable = tuple[float, float] | LogRange | Integer | Choice
Design = Mapping[str, Value]  # The keys are the variables' names.
