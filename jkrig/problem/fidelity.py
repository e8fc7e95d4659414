"""A fidelity is a cheaper version of the simulator."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real

# A simulator maps named inputs to named responses, or to those and their derivatives.
Simulator = Callable[[dict], Mapping | tuple[Mapping, Mapping] | None]

# In a table of runs, this column is 0 for the full simulator, and 1 for `cheaper[0]`.
FIDELITY = "fidelity"


@dataclass(frozen=True)
class Fidelity:
    """A cheaper simulator, such as a coarser mesh. It need not be accurate, only related.

    Args:
        simulator: With the same inputs and responses as the problem's own, and vectorised if that
            is; or a `Command`. None for a `Study` whose simulations are run by hand.
        cost: Of one run, as a share of one run of the full simulator.

    Example:
        >>> coarse = jkrig.Fidelity(lambda p: {"f": 2 * np.sin(9 * p["a"]) + 1}, cost=0.05)
        >>> problem = jkrig.Problem(
        ...     lambda p: {"f": np.sin(9 * p["a"]) + p["a"]},
        ...     design={"a": (0.2, 1)},
        ...     cheaper=[coarse],
        ... )
        >>> result = jkrig.minimize(problem, "f")
        >>> round(result.x["a"], 2), result.cost < result.nfev
        (0.51, True)

    Source:
        Kennedy and O'Hagan (2000), "Predicting the Output from a Complex Computer Code When Fast
        Approximations Are Available".
    """

    simulator: Simulator | None
    _: KW_ONLY
    cost: float

    def __post_init__(self) -> None:
        require_simulator(self.simulator)
        if not isinstance(self.cost, Real) or not 0 < float(self.cost) < 1:
            raise ValueError(
                f"cost is a share of one full run, so above 0 and below 1; not {self.cost!r}"
            )


def require_simulator(given: object) -> None:
    if given is not None and not callable(given):
        raise TypeError(f"the simulator must be callable, not {type(given).__name__}")


def checked_levels(given: Sequence[Fidelity]) -> tuple[Fidelity, ...]:
    if not isinstance(given, list | tuple) or not all(isinstance(f, Fidelity) for f in given):
        raise TypeError("cheaper must be a list, such as [jkrig.Fidelity(coarse, cost=0.05)]")
    return tuple(given)


def costs_of(cheaper: Sequence[Fidelity]) -> tuple[float, ...]:
    """Give the cost of one run at each level, the full simulator's first."""
    return 1.0, *(float(level.cost) for level in cheaper)
