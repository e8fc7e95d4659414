"""A fragility is a probability of failure at a threshold that is lognormal itself."""

from collections.abc import Iterator, Mapping

from numpy.typing import ArrayLike

from jkrig.measures.constraints import checked_number, number
from jkrig.measures.failure import Failure
from jkrig.measures.margins import Structure
from jkrig.measures.measure import NO_QUANTITY, Threshold
from jkrig.measures.prediction import Output
from jkrig.measures.probabilities import ProbabilityMeasure
from jkrig.measures.quantity import quantity_of
from jkrig.numerics.types import Floats


class Fragility(ProbabilityMeasure):
    """The mean of lognormal fragilities Φ((ln z − ln b) / √(σ² + dispersion²)) over responses z.

    σ² is the kriging variance of ln z.

    Args:
        thresholds: Each response's b, by name.
        dispersion: The deviation of ln b: one number, or one for each response by name.

    Example:
        >>> jkrig.Fragility({"drift": 0.02}, dispersion=0.3) <= 0.01
        Fragility(drift > 0.02) <= 0.01

    Source:
        Taflanidis and Medina (2014), "Adaptive Kriging for Simulation-Based Design under
        Uncertainty", Eq. 27.
    """

    thresholds: dict[str, Floats]
    dispersion: dict[str, Floats]

    def __init__(
        self,
        thresholds: Mapping[str, ArrayLike],
        *,
        dispersion: ArrayLike | Mapping[str, ArrayLike],
    ) -> None:
        if not isinstance(thresholds, Mapping) or not thresholds:
            raise ValueError("Fragility needs a dict of responses and their thresholds")
        if not isinstance(dispersion, Mapping):
            dispersion = dict.fromkeys(thresholds, dispersion)
        if set(dispersion) != set(thresholds):
            raise ValueError(f"dispersion must name the responses {list(thresholds)}")
        names = sorted(thresholds)  # JAX sorts the keys of a dict anyway.
        self.quantity = NO_QUANTITY
        self.thresholds = {
            n: checked_number(f"the threshold of {n!r}", thresholds[n], 0, strict=True)
            for n in names
        }
        self.dispersion = {n: checked_number("dispersion", dispersion[n], 0) for n in names}

    def _outputs(self) -> tuple[Output, ...]:
        return tuple(Output(name, lognormal=True) for name in self.thresholds)

    def _thresholds(self) -> Iterator[Threshold]:
        return (Threshold(quantity_of(n), 1.0, b, True) for n, b in self.thresholds.items())

    def _performance(self) -> Failure:
        modes = len(self.thresholds)
        numbers = tuple(self.thresholds.values()), tuple(self.dispersion.values())
        return Failure(*numbers, (1.0,) * modes, Structure("mean", tuple(range(modes))))

    def _words(self) -> str:
        limits = ", ".join(f"{name} at {number(b)}" for name, b in self.thresholds.items())
        return f"the mean fragility of {limits}"

    def __repr__(self) -> str:
        return f"Fragility({', '.join(f'{n} > {number(b)}' for n, b in self.thresholds.items())})"
