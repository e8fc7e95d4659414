"""Each failure mode of a probability has a design point, stated in the user's own terms."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import cast

import numpy as np
from scipy.special import ndtri

from jkrig.common.display import Displayed, brief
from jkrig.common.entries import grouped
from jkrig.common.names import unknown
from jkrig.estimation.design_points import Corner, design_points
from jkrig.estimation.integrand import Integrand
from jkrig.estimation.quantile import localised
from jkrig.measures.constraints import checked_number
from jkrig.measures.failure import FailureOfFunctions
from jkrig.measures.measure import leaves_of
from jkrig.numerics.precision import with_float64
from jkrig.problem.space import InputSpace
from jkrig.running.findings import Rarer

Value = float | np.ndarray
_CHARACTERISTIC = 0.05
_IDLE = 5e-4  # An input with a lesser α is neither a load nor a resistance.
_STEP = 1e-5


@dataclass(frozen=True, repr=False, eq=False)
class DesignPoint(Displayed):
    """The likeliest inputs for which one failure mode happens.

    Args:
        mode: What fails there.
        probability: That of the whole mode, by sampling. Modes may overlap.
        beta: The point's distance in standard normals, which is FORM's index of the mode.
        inputs: The uncertain inputs there, by name.
        alpha: The importance factors, by name. They are positive for a resistance, as in EN 1990,
            and their squares add up to 1.
        characteristic: The 5 % quantile of each resistance, and the 95 % quantile of each load.
        scores: The inputs' normal scores there. Fields have none.

    Example:
        >>> laws = {"r": dist.Normal(10.0, 0.8), "s": dist.Normal(7.0, 0.6)}
        >>> problem = jkrig.Problem(lambda p: {"g": p["r"] - p["s"]}, uncertain=laws)
        >>> risk = jkrig.failure_probability(problem, jkrig.Probability("g", below=0))
        >>> round(risk.design_points[0].inputs["r"], 1)
        8.1

    Source:
        Hasofer and Lind (1974), "Exact and Invariant Second-Moment Code Format". The factors are
        the vector γ of Der Kiureghian (2005), "First- and Second-Order Reliability Methods".
    """

    mode: str
    probability: float
    beta: float
    inputs: dict[str, Value]
    alpha: dict[str, Value]
    characteristic: dict[str, Value]
    scores: dict[str, Value]

    @with_float64
    def partial_factors(
        self, characteristic: Mapping[str, Value] | None = None
    ) -> dict[str, Value]:
        """The factors that take characteristic values to this point.

        Args:
            characteristic: Values by name, in place of those quantiles.

        Returns:
            For a load, its value here over the characteristic one. For a resistance, the inverse.
            It is NaN for an input that plays no part, and between values of unlike signs.
        """
        for name in (name for name in characteristic or () if name not in self.characteristic):
            raise ValueError(unknown("uncertain input", name, self.characteristic))
        factors = {}
        for name, own in (self.characteristic | dict(characteristic or {})).items():
            value, alpha = self.inputs[name], self.alpha[name]
            own = np.asarray(checked_number(f"the characteristic value of {name!r}", own))
            if own.shape not in ((), np.shape(value)):
                raise ValueError(f"{name!r} has the shape {np.shape(value)}, not {own.shape}")
            with np.errstate(divide="ignore", invalid="ignore"):
                ratio = np.where((own * value > 0) & (np.abs(alpha) > _IDLE), value / own, np.nan)
            # A load that is stated as negative, such as a suction, is a load all the same.
            factors[name] = np.where(alpha * own > 0, 1 / ratio, ratio)[()]
        return {name: own if np.ndim(own) else float(own) for name, own in factors.items()}

    def _summary(self) -> dict[str, object]:
        rows = {
            f"input {n}": f"{brief(own)}, α = {brief(np.round(self.alpha[n], 3))}"
            for n, own in self.inputs.items()
        }
        return {"mode": self.mode, "probability": self.probability, "beta": self.beta} | rows


def named_points(rarer: Rarer) -> list[DesignPoint]:
    """List each failure mode's design point, with the likeliest mode first."""
    space, x = rarer.task.space, rarer.x
    integrand = localised(cast(Integrand, rarer.criterion.integrand), x)
    corners = design_points(space, integrand, x, rarer.samples, np.random.default_rng(0))
    return [_point(rarer, corner, _mode(rarer, corner, integrand)) for corner in corners]


def _mode(rarer: Rarer, corner: Corner, integrand: Integrand) -> str:
    """Name the events that meet at a corner."""
    leaves = leaves_of(rarer.event)
    if isinstance(integrand.performance, FailureOfFunctions):
        owners = list(range(len(leaves)))
    else:
        owners = [own.output for own in integrand.surrogate.collapsed().sources]
    parts = dict.fromkeys(
        str(leaves[owners[c]])[2:-1] if c < len(owners) else "no result" for c in corner.columns
    )
    return "not " + " nor ".join(parts) if rarer.is_complement else " and ".join(parts)


def _importance(space: InputSpace, x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Give the safety margin's slope in each input, times that input's deviation at the point.

    At a design point the margin's gradient is along -u. The inputs' own normal scores would not
    do: a strength that is correlated with the load can be above its median there.
    """
    steps = _STEP * np.eye(len(u))
    slopes = (space.points(x, u + steps) - space.points(x, u - steps))[:, len(x) :]
    sizes = np.linalg.norm(slopes, axis=0)
    is_flat = space.discrete[len(x) :] | (sizes == 0)
    unit = np.where(is_flat, space.scores(np.eye(len(u))), slopes / np.where(is_flat, 1, sizes))
    importance = np.linalg.lstsq(unit, -u)[0]
    return importance / np.linalg.norm(importance)


def _point(rarer: Rarer, corner: Corner, mode: str) -> DesignPoint:
    space, x, sign = rarer.task.space, rarer.x, -1 if rarer.is_complement else 1
    alpha = sign * _importance(space, x, corner.u)
    whole, middle = (space.whole(space.points(x, u[None])[0]) for u in (corner.u, 0 * corner.u))
    levels = ndtri([_CHARACTERISTIC, 1 - _CHARACTERISTIC])
    low, high = space.quantiles(levels, x)[:, len(x) :]
    alphas, usual, scores = (
        grouped(dict(zip(space.uncertain, np.asarray(own).tolist(), strict=True)))
        for own in (alpha, np.where(alpha > 0, low, high), space.scores(corner.u))
    )
    for own in space.expansions:  # A field is one input, and a resistance if it is low there.
        drop = np.mean(middle[own.name] - whole[own.name])
        alphas[own.name] = float(np.linalg.norm(alphas[own.group]) * sign * np.sign(drop))
    return DesignPoint(
        mode,
        corner.share * rarer.probability,
        sign * float(np.linalg.norm(corner.u)),
        {name: whole[name] for name in space.groups},
        {name: alphas[name] for name in space.groups},
        *({name: own[name] for name in space.groups if name in own} for own in (usual, scores)),
    )
