"""Where to probe: towards unseen failure, among predicted failures, and away from an optimum."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import cast

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import chdtri, ndtri

from jkrig.estimation.integrand import Integrand
from jkrig.estimation.measuring import performance_of
from jkrig.estimation.observed import observed_terms
from jkrig.estimation.quantile import localised
from jkrig.estimation.sample_average import margins_at, pointwise
from jkrig.estimation.tails import Tail
from jkrig.numerics.types import Rng
from jkrig.optimize.admissible import admissible_units
from jkrig.optimize.box import Box
from jkrig.optimize.criteria import Criterion
from jkrig.optimize.refutation.covering import (
    Cover,
    basins,
    failure_modes,
    greedy_cover,
    representatives,
)
from jkrig.optimize.refutation.verdict import SURE
from jkrig.optimize.subproblem import Subproblem
from jkrig.problem.explicit import ExplicitFunction
from jkrig.problem.measures import NEGLIGIBLE, Measure
from jkrig.problem.simulations import Simulations
from jkrig.sampling.densities import Mixture, resample
from jkrig.sampling.designs import farthest_points

# A missed failure mode matters if it would add this share to a probability, or to its limit.
_MATTERS = 0.05
# Probes keep each input within this many times that mode's reliability index. In the corners of
# that cube they are far enough out to meet a mode of any direction.
_REACH = 1.3
_FARTHEST = 8.0  # In deviations; beyond it a bounded input's values are all rounded to its end
# Each time that probes crash the simulator, the next have this share of their radius.
_RETREAT = 0.75
_CANDIDATES = 1024
_LEAST = 2  # Of a kind. If earlier runs have ruled all regions out, they go to the widest gaps.
_NEAR_KINK = 0.4  # In deviations of a margin
# A plateau is this share of the designs, within this share of the objective's range.
_PLATEAU, _LEVEL = 1 / 3, 0.05


@dataclass(frozen=True)
class Claim:
    """That the quantities have these values at the design `x`."""

    subproblem: Subproblem
    x: np.ndarray
    values: np.ndarray

    @cached_property
    def probabilities(self) -> list[tuple[Criterion, float]]:
        """Each one by its rarer side, since a yield is as right as its complement is."""
        pairs = zip(self.subproblem.criteria, self.values, strict=True)
        return [
            criterion.rarer_side(value) for criterion, value in pairs if criterion.is_probability
        ]

    @cached_property
    def risks(self) -> list[tuple[Criterion, float]]:
        """Each probability or tail, with the size beside which a missed mode would matter."""
        risks = [(c, max(value, c.level or 0, NEGLIGIBLE)) for c, value in self.probabilities]
        for index, threshold in self.tails.items():
            tail = self.subproblem.criteria[index]
            event = replace(tail, integrand=tail.exceeding(threshold))
            risks.append((event, cast(float, tail.rarity)))
        return risks

    @cached_property
    def tails(self) -> dict[int, float]:
        """By a tail's place among the criteria: its value, or a limit that lies farther out."""
        thresholds = {}
        for index, (c, value) in enumerate(zip(self.subproblem.criteria, self.values, strict=True)):
            if c.rarity:
                side = cast(Tail, cast(Integrand, c.integrand).performance).rare_side
                limit = c.constraint.limit if c.constraint else value
                thresholds[index] = float(side * max(side * value, side * limit))
        return thresholds

    @property
    def rests_on_modes(self) -> bool:
        """Whether a risk that is not far below its limit reads a response with modes."""
        close = [c for c, p in self.probabilities if p >= _MATTERS * (c.level or 0)]
        close += [self.subproblem.criteria[index] for index in self.tails]
        return any(cast(Integrand, c.integrand).surrogate.modes is not None for c in close)

    @property
    def likely_radius(self) -> float:
        """All that lies farther out, in standard normal space, is too rare to matter."""
        least = min((size for _, size in self.risks), default=1.0)
        return float(
            np.sqrt(chdtri(len(self.subproblem.task.space.uncertain) or 1, _MATTERS * least))
        )

    def is_far(self, points: np.ndarray) -> np.ndarray:
        normals = self.subproblem.task.space.normals(points)
        return np.linalg.norm(normals, axis=1) > self.likely_radius

    def unseen_failures(
        self, near: Simulations, count: int, retreats: int, rng: Rng
    ) -> tuple[np.ndarray, float]:
        """Points that are predicted safe, and the share of supposed modes that is still open.

        Runs that are still out count as predicted, until their results say otherwise.
        """
        space = self.subproblem.task.space
        if not self.risks or not space.uncertain:
            return near.points[:0], 0.0
        indices = [-ndtri(_MATTERS * size) for _, size in self.risks]
        u = self._candidates(indices, retreats, rng)
        simulated, covers = space.normals(near.asked, self.x), list[Cover]()
        limits = [*[None] * len(self.probabilities), *self.tails.values()]
        for (criterion, _), index, limit in zip(self.risks, indices, limits, strict=True):
            measure = cast(Measure, criterion.quantity)
            integrand = cast(Integrand, criterion.integrand)
            like = integrand if criterion.is_probability else None
            fails = observed_terms(measure, near, like)[:, 0] if len(near) else np.empty(0)
            if limit is not None:
                side = cast(Tail, performance_of(measure)).rare_side
                fails = 1.0 * ~(side * (fails - limit) <= 0)
            if len(near.running):
                fails = np.append(fails, pointwise(integrand, space.model_inputs(near.running))[0])
            chances = partial(self._chances_of_safety, integrand)
            covers.append(failure_modes(index, simulated[fails < 0.1], u, chances, rng))
        open_share = max(cover.open_share for cover in covers)
        chosen = u[greedy_cover(covers, count)]
        safe = u[np.min([cover.chances for cover in covers], axis=0) > 0.5]
        gaps = farthest_points(safe, np.vstack([simulated, chosen]), _LEAST - len(chosen))
        return space.points(self.x, np.vstack([chosen, safe[gaps]])), open_share

    def _chances_of_safety(self, integrand: Integrand, u: np.ndarray) -> np.ndarray:
        return np.asarray(margins_at(integrand, self.x, u).terms())[:, 1]

    def _candidates(self, indices: list[float], retreats: int, rng: Rng) -> np.ndarray:
        dimension = len(self.subproblem.task.space.uncertain)
        index = rng.choice(indices, (2 * _CANDIDATES, 1))
        side = np.minimum(index * (1 + (_REACH - 1) ** (1 + retreats)), _FARTHEST)
        spread = index * 2 ** rng.uniform(-1, 3, index.shape)
        u = np.clip(spread * rng.standard_normal((len(index), dimension)), -side, side)
        radius = np.maximum(
            side * np.sqrt(dimension) * _RETREAT**retreats, 0.999 * self.likely_radius
        )
        return u * np.minimum(1, radius / np.linalg.norm(u, axis=1, keepdims=True))

    def towards(self, crashed: np.ndarray) -> np.ndarray:
        """The farthest likely points towards far crashes: on their mean, and on its main axis."""
        space = self.subproblem.task.space
        mean = space.normals(crashed, self.x).mean(axis=0)
        u = np.unique([mean, mean * (np.abs(mean) == np.abs(mean).max())], axis=0)
        radii = np.linalg.norm(u, axis=1, keepdims=True) + 1e-9
        return space.points(self.x, 0.999 * self.likely_radius * u / radii)

    def predicted_failures(self, near: Simulations, count: int, rng: Rng) -> np.ndarray:
        """Just within failure, where they best stand for the risk that is claimed.

        They also meet a mode that fails a little sooner there, which no supposed region covers.
        Deeper in, a steep mode would hide such a one if it were mild.
        """
        space, drawn = self.subproblem.task.space, list[np.ndarray]()
        for criterion, size in self.risks if space.uncertain else ():
            u, weights, _ = criterion.proposal.draw(_CANDIDATES, rng)
            margins = margins_at(cast(Integrand, criterion.integrand), self.x, u)
            fails = np.asarray(margins.terms())
            if (mass := weights * fails[:, 0] * (fails[:, 0] > 0.5)).sum() > _MATTERS * size:
                rows = resample(mass, _CANDIDATES // 4, rng)
                drawn.append(u[rows[np.argsort(margins.system()[rows])[: len(rows) // 2]]])
        if not drawn:
            return near.points[:0]
        return space.points(self.x, representatives(np.vstack(drawn), count))

    def near_edges(self, near: Simulations, count: int, rng: Rng) -> np.ndarray:
        """On both sides of where modes meet near failure, and of where crashes begin.

        A response may jump where it seems to bend, and a classifier has no variance to go by.
        """
        space, found = self.subproblem.task.space, list[np.ndarray]()
        for criterion, size in self.risks if space.uncertain else ():
            integrand = cast(Integrand, criterion.integrand)
            if integrand.surrogate.modes is None and integrand.surrogate.crashes is None:
                continue
            u, weights, _ = criterion.proposal.draw(2 * _CANDIDATES, rng)
            edge = np.zeros(len(u), bool)
            if integrand.surrogate.modes is not None:
                margins = margins_at(localised(integrand, self.x), self.x, u).mean
                edge |= np.sort(np.abs(margins), axis=1)[:, 1] < _NEAR_KINK
            if integrand.surrogate.crashes is not None:
                score = np.abs(margins_at(integrand, self.x, u).mean[:, -1])
                edge |= (score > SURE) & (score < 3 * SURE)
            if weights @ edge > _MATTERS * size:
                found.append(u[np.unique(resample(weights * edge, 4 * count, rng))])
        return self._spread_out(found, near, count)

    def _spread_out(self, drawn: list[np.ndarray], near: Simulations, count: int) -> np.ndarray:
        """Points at those of the standard normals that lie farthest from the simulations."""
        if not drawn:
            return near.points[:0]
        space, u = self.subproblem.task.space, np.vstack(drawn)
        seen = space.normals(near.asked, self.x)
        return space.points(self.x, u[farthest_points(u, seen, count)])


def other_basins(
    claims: list[Claim], data: Simulations, count: int, rng: Rng
) -> tuple[np.ndarray, float]:
    """Designs where a better optimum has room to hide, and the share of such basins still open."""
    subproblem = claims[0].subproblem
    task, space = subproblem.task, subproblem.task.space
    units = admissible_units(task, Box.whole(len(space.design)), _CANDIDATES, rng)
    if len(task.objectives) == 1 and isinstance(cost := task.objectives[0], ExplicitFunction):
        units = units[np.array(list(map(cost, space.from_unit(units)))) < claims[0].values[0]]
    if not len(units):
        return data.points[:0], 0.0
    known = space.units(data.asked)
    simulated, places = space.lattice.embedded(known.copy()), space.lattice.embedded(units)
    simulated[np.isnan(known).any(axis=1)] = np.inf
    cover = basins(simulated, places)
    chosen = greedy_cover([cover], count)
    gaps = farthest_points(places, np.vstack([simulated, places[chosen]]), _LEAST - len(chosen))
    units = units[np.append(chosen, gaps)]
    # A design is better if it is safe where the optimum fails.
    densities = [(1.0, c.density) for c in subproblem.criteria if c.density]
    density = Mixture.of(*densities) if densities else Mixture.normal(len(space.uncertain))
    return space.at(units, density.independent_draws(len(units), rng)), cover.open_share


def has_plateau(subproblem: Subproblem, data: Simulations) -> bool:
    """Whether an objective is level over much of the design space, and so points nowhere.

    Each simulated design speaks for those nearest to it, so that a cluster counts as one.
    """
    task, space = subproblem.task, subproblem.task.space
    units = np.unique(np.nan_to_num(space.units(data.points), nan=0.5), axis=0)
    rng = np.random.default_rng(task.seed)  # The same designs each time, or the answer would waver
    everywhere = admissible_units(task, Box.whole(len(space.design)), _CANDIDATES, rng)
    nearest = cdist(*map(space.lattice.embedded, (everywhere, units))).argmin(axis=1)
    rows, counts = np.unique(nearest, return_counts=True)
    if not len(rows):
        return False
    X = space.model_inputs(space.at(units[rows], np.zeros((len(rows), len(space.uncertain)))))
    for criterion in subproblem.criteria[: len(task.objectives)]:
        if criterion.integrand and not criterion.is_probability:
            h = pointwise(criterion.integrand, X)[0]
            level = np.abs(h - h[:, None]) <= _LEVEL * np.ptp(h) / 2
            # Any bowl is level at its bottom.
            above = (h - h.min() > 2 * _LEVEL * np.ptp(h)) | (np.ptp(h) == 0)
            if np.any(above & (level @ counts >= _PLATEAU * counts.sum())):
                return True
    return False
