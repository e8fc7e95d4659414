"""A `Reliability` says of one probability what the design codes speak of."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import cast

import numpy as np
from jaxtyping import PyTree
from scipy.special import ndtr, ndtri

from jkrig.common.display import Displayed, brief, to_its_error
from jkrig.common.entries import grouped
from jkrig.common.names import unknown
from jkrig.estimation.design_points import Corner, design_points
from jkrig.estimation.elasticities import Pulls, Slopes, of_marginal, of_values, on_modes
from jkrig.estimation.function import BANDWIDTH
from jkrig.estimation.integrand import Integrand
from jkrig.estimation.quantile import localised
from jkrig.measures.failure import FailureOfFunctions
from jkrig.measures.measure import Measure, leaves_of
from jkrig.measures.probabilities import Event, Probability, limit_state
from jkrig.numerics.precision import with_float64
from jkrig.optimize.criteria import Criterion
from jkrig.problem.problem import assembly_of
from jkrig.problem.space import InputSpace
from jkrig.running.findings import Findings
from jkrig.sampling.densities import Samples
from jkrig.sampling.joint.expansions import Modes
from jkrig.sampling.marginals.forms import Marginal
from jkrig.sampling.statistics import Z_95

Value = float | np.ndarray
_SAMPLES = 2**16
_CHARACTERISTIC = 0.05


@dataclass(frozen=True, repr=False, eq=False)
class DesignPoint(Displayed):
    """The likeliest inputs for which one failure mode happens.

    Attributes:
        mode: What fails there.
        probability: That of the whole mode, by sampling. Modes may overlap.
        beta: The point's distance in standard normals, which is FORM's index of the mode.
        inputs: The uncertain inputs there, by name.
        alpha: The importance factors, by name. They are positive for a resistance, as in EN 1990,
            and their squares add up to 1.
        characteristic: The 5 % quantile of each resistance, and the 95 % quantile of each load.
    """

    mode: str
    probability: float
    beta: float
    inputs: dict[str, Value]
    alpha: dict[str, Value]
    characteristic: dict[str, Value]

    def partial_factors(
        self, characteristic: Mapping[str, Value] | None = None
    ) -> dict[str, Value]:
        """The factors that take characteristic values to this point.

        Args:
            characteristic: Values by name, in place of those quantiles.

        Returns:
            For a load, its value here over the characteristic one. For a resistance, the inverse.
        """
        for name in (name for name in characteristic or () if name not in self.characteristic):
            raise ValueError(unknown("uncertain input", name, self.characteristic))
        factors = {}
        for name, own in (self.characteristic | dict(characteristic or {})).items():
            with np.errstate(divide="ignore", invalid="ignore"):
                ratio = np.divide(self.inputs[name], own)
                factors[name] = np.where(np.greater(self.alpha[name], 0), 1 / ratio, ratio)[()]
        return {name: own if np.ndim(own) else float(own) for name, own in factors.items()}

    def _summary(self) -> dict[str, object]:
        rows = {
            f"input {n}": f"{brief(own)}, α = {brief(np.round(self.alpha[n], 3))}"
            for n, own in self.inputs.items()
        }
        return {"mode": self.mode, "probability": self.probability, "beta": self.beta} | rows


@dataclass(frozen=True, repr=False, eq=False)
class Reliability(Displayed):
    """What the design codes ask of a probability.

    It all comes from the surrogate, with no more runs.

    Example:
        >>> laws = {"r": dist.Normal(10.0, 0.8), "s": dist.Normal(7.0, 0.6)}
        >>> problem = jkrig.Problem(lambda p: {"g": p["r"] - p["s"]}, uncertain=laws)
        >>> own = jkrig.failure_probability(problem, jkrig.Probability("g", below=0))
        >>> round(own.beta, 1), round(own.design_points[0].alpha["r"], 2)
        (3.0, 0.8)

    Source:
        EN 1990 (2002), "Basis of Structural Design", Annex C.
    """

    _findings: Findings
    _index: int
    _row: tuple[int, ...] = field(default=())  # It picks a design of a front.

    @property
    def probability(self) -> float:
        """Give the probability, as the study has estimated it."""
        return float(self._findings.answer.values[self._row][self._index])

    @property
    def interval(self) -> tuple[float, float]:
        """Give its 95 % interval."""
        answer, value = self._findings.answer, self.probability
        if answer.interval and not self._index:
            return answer.interval
        # The error counts on the index's scale, where the interval cannot pass 0 or 1.
        reach = (
            Z_95
            * answer.errors[self._row][self._index]
            / (np.exp(-(self.beta**2) / 2) / np.sqrt(2 * np.pi) + 1e-300)
        )
        ends = ndtr(-self.beta + np.array([-reach, reach])) if 0 < value < 1 else (value, value)
        return float(ends[0]), float(ends[1])

    @property
    def beta(self) -> float:
        """Give the reliability index, −Φ⁻¹ of the probability."""
        return float(-ndtri(self.probability))

    @property
    def beta_interval(self) -> tuple[float, float]:
        """Give the index's 95 % interval."""
        low, high = self.interval
        return float(-ndtri(high)), float(-ndtri(low))

    @property
    def _space(self) -> InputSpace:
        return self._findings.task.space

    @property
    def _x(self) -> np.ndarray:
        return self._findings.answer.x[self._row]

    @cached_property
    def _rarer(self) -> tuple[Criterion, Samples, float]:
        """Give the rarer of the event and its complement, samples of it, and its probability."""
        rng, whole = (
            np.random.default_rng(self._findings.task.seed),
            self._findings.criterion(self._index),
        )
        side, risk = (
            (whole.opposite(), 1 - self.probability)
            if self.probability > 0.5
            else (whole, self.probability)
        )
        side = side.adapted(self._space.to_unit(self._x), None, rng)
        return side, side.proposal.draw(_SAMPLES, rng), risk

    @cached_property
    @with_float64
    def design_points(self) -> list[DesignPoint]:
        """List each failure mode's design point, with the likeliest mode first.

        There are none for a `Fragility` or with random noise, where no inputs alone mean failure.
        """
        task = self._findings.task
        if task.problem.noise == "random" or not (
            isinstance(task.quantities[self._index], Event) and task.space.uncertain
        ):
            return []
        side, samples, risk = self._rarer
        integrand, rng = (
            localised(cast(Integrand, side.integrand), self._x),
            np.random.default_rng(0),
        )
        return [
            self._point(own, integrand, risk)
            for own in design_points(self._space, integrand, self._x, samples, rng)
        ]

    def _point(self, corner: Corner, integrand: Integrand, risk: float) -> DesignPoint:
        space, sign = self._space, -1 if self.probability > 0.5 else 1
        scores = space.scores(corner.u)
        alpha = -sign * scores / np.linalg.norm(scores)
        whole = space.whole(space.points(self._x, corner.u[None])[0])
        low, high = space.quantiles(ndtri([_CHARACTERISTIC, 1 - _CHARACTERISTIC]), self._x)[
            :, len(self._x) :
        ]
        alphas, usual = (
            grouped(dict(zip(space.uncertain, np.asarray(own).tolist(), strict=True)))
            for own in (alpha, np.where(alpha > 0, low, high))
        )
        for own in space.expansions:  # A field is one input, and a resistance if it is low there.
            middle = space.whole(space.points(self._x, 0 * corner.u[None])[0])[own.name]
            alphas[own.name] = float(
                np.linalg.norm(alphas[own.group])
                * sign
                * np.sign(np.mean(middle - whole[own.name]))
            )
        leaves = leaves_of(self._findings.task.quantities[self._index])
        sources = integrand.surrogate.collapsed().sources
        owners = (
            range(len(leaves))
            if isinstance(integrand.performance, FailureOfFunctions)
            else [own.output for own in sources]
        )
        parts = (
            str(leaves[owners[c]])[2:-1] if c < len(owners) else "no result" for c in corner.columns
        )
        return DesignPoint(
            "not " * (sign < 0) + (" and " if sign > 0 else " nor ").join(dict.fromkeys(parts)),
            corner.share * risk,
            sign * float(np.linalg.norm(corner.u)),
            {name: whole[name] for name in space.groups},
            {name: alphas[name] for name in space.groups},
            {name: usual[name] for name in space.groups if name in usual},
        )

    @cached_property
    @with_float64
    def _slopes(self) -> dict[str, dict[str, tuple[PyTree, PyTree]]]:
        """Give each number, with the derivative of the rarer side's log probability in it."""
        space, x, (side, samples, risk) = self._space, self._x, self._rarer
        measure = cast(Measure, side.quantity)
        pulls = (
            space.uncertain
            and risk > 0
            and Pulls.of(space, _smoothed(side, x, samples, risk), measure, x, samples)
        )
        if not pulls:
            return {}
        found = self._of_inputs(pulls, samples)
        rows = [
            grouped({name: own[kind][moment] for name, own in found.items()})
            for moment in (0, 1)
            for kind in (0, 1)
        ]
        slopes = {
            n: {"mean": (rows[0][n], rows[1][n]), "deviation": (rows[2][n], rows[3][n])}
            for n in space.groups
            if n in rows[0]
        }
        for event, pulled in zip(leaves_of(measure), leaves_of(pulls.of_measure), strict=True):
            if isinstance(event, Probability):
                numbers = (
                    np.asarray(limit_state(cast(Probability, own))[1]) for own in (event, pulled)
                )
                slopes[str(event)[2:-1]] = {"threshold": tuple(numbers)}
        return slopes

    def _of_inputs(self, pulls: Pulls, samples: Samples) -> dict[str, Slopes]:
        space, x, found = self._space, self._x, dict[str, Slopes | None]()
        scores, stated = space.scores(samples.u), assembly_of(self._findings.task.problem).stated
        marginals, modes = (
            space.random.marginals_at(x),
            {n for own in space.expansions for n in own.modes},
        )
        if joints := space.random.in_joints:
            values, prior = (
                own[:, len(x) :] for own in (space.points(x, samples.u), space.drawn(x))
            )
        for place, name in enumerate(space.uncertain):
            if name in modes or space.discrete[len(x) + place]:
                continue
            if place in joints:
                found[name] = of_values(
                    values[:, place], prior[:, place], pulls.of_values[:, place]
                )
                continue
            law = stated.get(name)
            law = law(space.named(x)) if space.random.makers[place] and callable(law) else law
            found[name] = of_marginal(
                marginals[place], law, partial(_pulled, pulls.of_scores[:, place], scores[:, place])
            )
        for own in space.expansions:
            if isinstance(own, Modes) and isinstance(own.marginal, Marginal):
                places = space.groups[own.name]
                pulled = partial(on_modes, own, scores[:, places], pulls.of_scores[:, places])
                found[own.name] = of_marginal(
                    own.marginal, getattr(stated.get(own.name), "marginal", None), pulled
                )
        lacking = {getattr(name, "array", name) for name, own in found.items() if own is None}
        return {n: own for n, own in found.items() if own and getattr(n, "array", n) not in lacking}

    @property
    def derivatives(self) -> dict[str, dict[str, Value]]:
        """Give the probability's derivatives in each input's "mean" and "deviation", by its name.

        Each "threshold" stands under its event, as "stress > 250". One moment is held while the
        other moves, and the law stays in its family. Discrete laws have none, nor those with no
        variance.
        """
        risk = self.probability - (self.probability > 0.5)
        return self._scaled(lambda number, slope: risk * slope)

    @property
    def elasticities(self) -> dict[str, dict[str, Value]]:
        """Give the per cent by which the probability rises, as each of those rises by one."""
        share = (self.probability - (self.probability > 0.5)) / (self.probability or 1)
        return self._scaled(
            lambda number, slope: share * slope * np.where(np.isfinite(number), number, 0)
        )

    def _scaled(self, scale: PyTree) -> dict[str, dict[str, Value]]:
        found = {
            name: {key: scale(*pair) for key, pair in own.items()}
            for name, own in self._slopes.items()
        }
        return {
            name: {k: v if np.ndim(v) else float(v) for k, v in own.items()}
            for name, own in found.items()
        }

    @cached_property
    def _ranking(self) -> dict[str, tuple[float, float]]:
        return self._findings.sensitivity(self._index, self._x)

    @property
    def sensitivity(self) -> dict[str, float]:
        """Rank the uncertain inputs by falling relative entropy, as drivers of failure."""
        return {name: value for name, (value, _) in self._ranking.items()}

    @property
    def sensitivity_error(self) -> dict[str, float]:
        """Give the standard errors of `sensitivity`."""
        return {name: error for name, (_, error) in self._ranking.items()}

    def _summary(self) -> dict[str, object]:
        error = float(np.ptp(self.interval)) / (2 * Z_95)
        return {
            "event": str(self._findings.task.quantities[self._index]),
            "probability": to_its_error(self.probability, error, 3),
            "beta": "{:.3f}, from {:.3f} to {:.3f}".format(self.beta, *self.beta_interval),
        }


def _smoothed(side: Criterion, x: np.ndarray, samples: Samples, risk: float) -> Integrand:
    return replace(side, constraint=None).smoothed(x, samples, risk, BANDWIDTH)


def _pulled(pulls: np.ndarray, scores: np.ndarray, move: PyTree) -> np.ndarray:
    return pulls @ move(scores)
