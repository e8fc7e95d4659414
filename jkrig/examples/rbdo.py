"""These reliability-based design problems have known optima."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpyro.distributions as dist
from scipy.special import ndtr

import jkrig
from jkrig.examples.reliability import lognormal
from jkrig.measures.constraints import Constraint
from jkrig.numerics.types import Floats

__all__ = ["Case", "short_column", "youn_choi", "zhao"]


class Case(NamedTuple):
    """A problem of reliability-based design.

    Args:
        problem: For `minimize`.
        cost: Its objective.
        constraints: Its constraints.
        best_cost: With the true probabilities at their limits.

    Example:
        >>> problem, cost, constraints, best_cost = short_column()
        >>> cost({"b": 8.0, "h": 25.0}), constraints[0].measure
        (200.0, P(g < 0))
    """

    problem: "jkrig.Problem"
    cost: Callable[[Mapping[str, Floats]], Floats]
    constraints: list[Constraint]
    best_cost: float


def _around_design(simulator: Callable[..., dict[str, Floats]]) -> "jkrig.Problem":
    return jkrig.Problem(
        lambda p: simulator(p["X1"], p["X2"]),
        design={"d1": (0.0, 10.0), "d2": (0.0, 10.0)},
        uncertain={
            "X1": lambda x: dist.Normal(x["d1"], 0.3),
            "X2": lambda x: dist.Normal(x["d2"], 0.3),
        },
        inputs=["X1", "X2"],
        vectorized=True,
    )


def zhao() -> Case:
    """Two variables and three curved limits, where a positive G fails.

    Returns:
        The problem with its cost, constraints and best cost.

    Example:
        >>> zhao().best_cost
        -1.908

    Source:
        Zhao, Choi, Lee, Lamb and Gorsich (2011), "Conservative Surrogate Model Using Weighted
        Kriging Variance for Sampling-Based RBDO", Section 6.1.
    """

    def simulator(a: Floats, b: Floats) -> dict[str, Floats]:
        y = 0.9063 * a + 0.4226 * b - 6
        z = 0.4226 * a - 0.9063 * b
        return {
            "G1": 1 - a**2 * b / 20,
            "G2": -1 + y**2 + y**3 - 0.6 * y**4 + z,
            "G3": 1 - 80 / (a**2 + 8 * b + 5),
        }

    def cost(x: Mapping[str, Floats]) -> Floats:
        return -((x["d1"] + x["d2"] - 10) ** 2) / 30 - (x["d1"] - x["d2"] + 10) ** 2 / 120

    limits = [jkrig.Probability(name, above=0.0) <= 0.02275 for name in ("G1", "G2", "G3")]
    return Case(_around_design(simulator), cost, limits, -1.908)


def youn_choi() -> Case:
    """Two variables and three limits, at a reliability index of 3.

    Returns:
        The problem with its cost, constraints and best cost.

    Example:
        >>> youn_choi().best_cost
        6.729

    Source:
        Youn and Choi (2004), "An Investigation of Nonlinearity of Reliability-Based Design
        Optimization Approaches".
    """

    def simulator(a: Floats, b: Floats) -> dict[str, Floats]:
        return {
            "g1": a**2 * b / 20 - 1,
            "g2": (a + b - 5) ** 2 / 30 + (a - b - 12) ** 2 / 120 - 1,
            "g3": 80 / (a**2 + 8 * b + 5) - 1,
        }

    limits = [jkrig.Probability(name, below=0.0) <= ndtr(-3) for name in ("g1", "g2", "g3")]
    return Case(_around_design(simulator), lambda x: x["d1"] + x["d2"], limits, 6.729)


def short_column() -> Case:
    """The least section under correlated axial load and moment, at a reliability index of 2.5.

    Returns:
        The problem with its cost, constraints and best cost.

    Example:
        >>> short_column().best_cost
        216.1

    Source:
        Kuschel and Rackwitz (1997), "Two Basic Problems in Reliability-Based Structural
        Optimization".
    """

    def simulator(p: Mapping[str, Floats]) -> dict[str, Floats]:
        strength = p["b"] * p["h"] * p["Y"]
        return {"g": 1 - 4 * p["M"] / (strength * p["h"]) - (p["P"] / strength) ** 2}

    problem = jkrig.Problem(
        simulator,
        design={"b": (5.0, 15.0), "h": (15.0, 25.0)},
        uncertain={
            "P": dist.Normal(500.0, 100.0),
            "M": dist.Normal(2000.0, 400.0),
            "Y": lognormal(5, 0.5),
        },
        correlation={("P", "M"): 0.5},
        vectorized=True,
    )
    return Case(
        problem, lambda x: x["b"] * x["h"], [jkrig.Probability("g", below=0.0) <= ndtr(-2.5)], 216.1
    )
