"""Probes go towards unseen failure, among predicted failures, and away from an optimum."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import cast

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import chdtri, ndtr, ndtri

from jkrig.estimation.integrand import Integrand
from jkrig.estimation.observed import observed_terms
from jkrig.estimation.quantile import localised
from jkrig.estimation.sample_average import margins_at, pointwise
from jkrig.learning.checks.covering import (
    Cover,
    basins,
    failure_modes,
    greedy_cover,
    representatives,
)
from jkrig.learning.tuning import TUNING
from jkrig.measures.measure import NEGLIGIBLE, Measure, performance_of
from jkrig.measures.merging import by_output
from jkrig.measures.tails import Tail
from jkrig.numerics.types import Rng
from jkrig.optimize.admissible import admissible_units
from jkrig.optimize.box import Box
from jkrig.optimize.criteria import Criterion
from jkrig.optimize.subproblem import Subproblem
from jkrig.problem.explicit import ExplicitFunction
from jkrig.problem.simulations import Simulations
from jkrig.sampling.densities import Mixture, normal_points, resample
from jkrig.sampling.designs import farthest_points


@dataclass(frozen=True)
class Claim:
    """A `Claim` states that the task's quantities have these values at the design `x`."""

    subproblem: Subproblem
    x: np.ndarray
    values: np.ndarray

    @cached_property
    def parts(self) -> list[tuple[Criterion, float]]:
        """List `Subproblem.parts` with their values. The terms of a sum are estimated here."""
        rng, pairs = (
            np.random.default_rng(0),
            zip(self.subproblem.criteria, self.values, strict=True),
        )
        return [
            (part, value if part is whole else part.estimator(TUNING.drawn, rng)(self.x).value)
            for whole, value in pairs
            for part in whole.parts
        ]

    @cached_property
    def probabilities(self) -> list[tuple[Criterion, float]]:
        """List each probability by its rarer side, since a yield is as right as its complement."""
        return [own.rarer_side(value) for own, value in self.parts if own.is_probability]

    @cached_property
    def risks(self) -> list[tuple[Criterion, float]]:
        """List each probability or tail, with the size against which a missed mode is judged."""
        risks = [(c, max(value, c.level or 0, NEGLIGIBLE)) for c, value in self.probabilities]
        for index, threshold in self.tails.items():
            tail = self.parts[index][0]
            event = replace(tail, integrand=tail.exceeding(threshold))
            risks.append((event, cast(float, tail.rarity)))
        return risks

    @cached_property
    def tails(self) -> dict[int, float]:
        """Map a tail's index in `parts` to its value, or to its limit if that is farther out."""
        thresholds = {}
        for index, (c, value) in enumerate(self.parts):
            if c.rarity:
                side = cast(Tail, cast(Integrand, c.integrand).performance).rare_side
                limit = c.constraint.limit if c.constraint else value
                thresholds[index] = float(side * max(side * value, side * limit))
        return thresholds

    @cached_property
    def has_averages(self) -> bool:
        """Tell whether a mean or its like is claimed, which a rare but huge response would move."""
        return any(own.integrand and not own.is_rare for own, _ in self.parts)

    @property
    def _sizes(self) -> list[float]:
        """List the probabilities against which a missed region is judged."""
        return [size for _, size in self.risks] + [TUNING.rare_region] * self.has_averages

    @property
    def rests_on_modes(self) -> bool:
        """Tell whether a risk that is not far below its limit reads a response with modes."""
        close = [c for c, p in self.probabilities if p >= TUNING.missed_share * (c.level or 0)]
        close += [self.parts[index][0] for index in self.tails]
        return any(cast(Integrand, c.integrand).surrogate.modes is not None for c in close)

    @property
    def likely_radius(self) -> float:
        """Give the radius in standard normal space beyond which inputs are too rare to matter."""
        least = min(self._sizes, default=1.0)
        return float(
            np.sqrt(
                chdtri(len(self.subproblem.task.space.uncertain) or 1, TUNING.missed_share * least)
            )
        )

    def is_far(self, points: np.ndarray) -> np.ndarray:
        normals = self.subproblem.task.space.normals(points)
        return np.linalg.norm(normals, axis=1) > self.likely_radius

    def unseen_failures(
        self, near: Simulations, count: int, retreats: int, rng: Rng
    ) -> tuple[np.ndarray, float]:
        """Give probes that are predicted safe, and the share of hypothetical modes still open.

        Runs that are still out count as predicted, until their results say otherwise.
        """
        space = self.subproblem.task.space
        if not self._sizes or not space.uncertain:
            return near.points[:0], 0.0
        indices = [-ndtri(TUNING.missed_share * size) for size in self._sizes]
        u = self._candidates(indices, retreats, rng)
        simulated, covers = space.normals(near.asked, self.x), list[Cover]()
        limits = [*[None] * len(self.probabilities), *self.tails.values()]
        for (criterion, _), index, limit in zip(self.risks, indices, limits, strict=False):
            measure = cast(Measure, criterion.quantity)
            integrand = cast(Integrand, criterion.integrand)
            like = integrand if criterion.is_probability else None
            fails = observed_terms(measure, near, like)[:, 0] if len(near) else np.empty(0)
            if limit is not None:
                side = cast(Tail, performance_of(measure)).rare_side
                fails = 1.0 * ~(side * (fails - limit) <= 0)
            if len(near.running):
                fails = np.append(fails, pointwise(integrand, near.running)[0])
            chances = partial(self._chances_of_safety, integrand)
            covers.append(failure_modes(index, simulated[fails < 0.1], u, chances, rng))
        if self.has_averages:  # Any run rules out its regions, whatever it gave.
            covers.append(failure_modes(indices[-1], simulated, u, _sure, rng))
        open_share = max(cover.open_share for cover in covers)
        chosen = u[greedy_cover(covers, count)]
        safe = u[np.min([cover.chances for cover in covers], axis=0) > 0.5]
        gaps = farthest_points(
            safe, np.vstack([simulated, chosen]), TUNING.least_probes - len(chosen)
        )
        return space.points(self.x, np.vstack([chosen, safe[gaps]])), open_share

    def shares(self, points: np.ndarray, near: Simulations) -> np.ndarray:
        """Give the probability of the region for which each probe speaks.

        A surprise there began anywhere between the probe and the farthest run in its direction. So
        this is the mean, over those places, of the probability beyond them.
        """
        space = self.subproblem.task.space
        u = space.normals(points, self.x)
        radii = np.linalg.norm(u, axis=1) + 1e-9
        reached = np.max(space.normals(near.points, self.x) @ u.T / radii, axis=0, initial=0)
        return ndtr(-np.linspace(np.minimum(reached, radii), radii, 32)).mean(axis=0)

    def _chances_of_safety(self, integrand: Integrand, u: np.ndarray) -> np.ndarray:
        return np.asarray(margins_at(integrand, self.x, u).terms())[:, 1]

    def _candidates(self, indices: list[float], retreats: int, rng: Rng) -> np.ndarray:
        dimension = len(self.subproblem.task.space.uncertain)
        index = rng.choice(indices, (2 * TUNING.drawn, 1))
        side = np.minimum(index * (1 + (TUNING.probe_reach - 1) ** (1 + retreats)), TUNING.farthest)
        spread = index * 2 ** rng.uniform(-1, 3, index.shape)
        u = np.clip(spread * rng.standard_normal((len(index), dimension)), -side, side)
        radius = np.maximum(
            side * np.sqrt(dimension) * TUNING.retreat**retreats, 0.999 * self.likely_radius
        )
        return u * np.minimum(1, radius / np.linalg.norm(u, axis=1, keepdims=True))

    def towards(self, crashed: np.ndarray) -> np.ndarray:
        """Give the farthest likely points along the mean of far crashes, and its main axis."""
        space = self.subproblem.task.space
        mean = space.normals(crashed, self.x).mean(axis=0)
        u = np.unique([mean, mean * (np.abs(mean) == np.abs(mean).max())], axis=0)
        radii = np.linalg.norm(u, axis=1, keepdims=True) + 1e-9
        return space.points(self.x, 0.999 * self.likely_radius * u / radii)

    def predicted_failures(self, near: Simulations, count: int, rng: Rng) -> np.ndarray:
        """Give probes in the predicted failure region that represent the claimed risk.

        Most lie just inside it. They also meet a mode that fails a little sooner there, which no
        hypothetical region covers, and which a steep mode would hide deeper in. A quarter lie
        beyond nearly all of the risk, since the region may be a band or an island that ends sooner.
        """
        space, shallow, deep = self.subproblem.task.space, list[np.ndarray](), list[np.ndarray]()
        are_slight = list[bool]()
        for criterion, size in self.risks if space.uncertain else ():
            u, weights, _ = criterion.proposal.draw(TUNING.drawn, rng)
            margins = margins_at(cast(Integrand, criterion.integrand), self.x, u)
            fails = np.asarray(margins.terms())[:, 0]
            are_slight.append(weights @ fails <= TUNING.missed_share * size)
            if (mass := weights * fails * (fails > 0.5)).sum() > TUNING.missed_share * size:
                rows = resample(mass, TUNING.drawn // 4, rng)
                by_depth = u[rows[np.argsort(margins.system()[rows])]]
                shallow.append(by_depth[: len(rows) // 2])
                deep.append(by_depth[-int(2 * TUNING.missed_share * len(rows)) :])
        if are_slight and all(are_slight):
            return self._towards_failure(count)
        if not shallow:
            return near.points[:0]
        shares = (shallow, count - count // 4), (deep, count // 4)
        chosen = [representatives(np.vstack(own), share) for own, share in shares]
        return space.points(self.x, np.vstack(chosen))

    def _towards_failure(self, count: int) -> np.ndarray:
        """Give probes along the rise of the nearest margin, where no failure is predicted at all.

        A response may peak on the way, as at a resonance, and far probes would leap over that.
        """
        space, rises = self.subproblem.task.space, []
        u = normal_points(TUNING.drawn, len(space.uncertain), np.random.default_rng(0))
        for criterion, size in self.risks:
            margin = margins_at(cast(Integrand, criterion.integrand), self.x, u).system()
            slopes = (margin - margin.mean()) @ u / len(u)
            steepness = np.linalg.norm(slopes) + 1e-100
            rises.append((margin.mean() / steepness, slopes / steepness, size))
        _, direction, size = max(rises, key=lambda own: own[0])
        # The first design has seen the start of the way, and the far probes see its end.
        radii = np.linspace(0, -ndtri(TUNING.missed_share * size), count + 3)[2:-1]
        return space.points(self.x, radii[:, None] * direction)

    def near_edges(self, near: Simulations, count: int, rng: Rng) -> np.ndarray:
        """Give probes on both sides of where modes meet near failure, and where crashes begin.

        A response may jump where it seems to bend, and a classifier has no variance to go by.
        """
        space, found = self.subproblem.task.space, list[np.ndarray]()
        for criterion, size in self.risks if space.uncertain else ():
            integrand = cast(Integrand, criterion.integrand)
            has_modes = any(
                len(own) > 1 for own in by_output(integrand.surrogate.collapsed().sources)
            )
            if not has_modes and integrand.surrogate.crashes is None:
                continue
            u, weights, _ = criterion.proposal.draw(2 * TUNING.drawn, rng)
            edge = np.zeros(len(u), bool)
            if has_modes:
                margins = margins_at(localised(integrand, self.x), self.x, u).mean
                edge |= np.sort(np.abs(margins), axis=1)[:, 1] < TUNING.near_kink
            if integrand.surrogate.crashes is not None:
                score = np.abs(margins_at(integrand, self.x, u).mean[:, -1])
                edge |= (score > TUNING.surprise) & (score < 3 * TUNING.surprise)
            if weights @ edge > TUNING.missed_share * size:
                found.append(u[np.unique(resample(weights * edge, 4 * count, rng))])
        return self._spread_out(found, near, count)

    def _spread_out(self, drawn: list[np.ndarray], near: Simulations, count: int) -> np.ndarray:
        """Give the points for those `drawn` standard normals that lie farthest from the runs."""
        if not drawn:
            return near.points[:0]
        space, u = self.subproblem.task.space, np.vstack(drawn)
        seen = space.normals(near.asked, self.x)
        return space.points(self.x, u[farthest_points(u, seen, count)])


def _sure(u: np.ndarray) -> np.ndarray:
    return np.ones(len(u))


def other_basins(
    claims: list[Claim], data: Simulations, count: int, rng: Rng
) -> tuple[np.ndarray, float]:
    """Give probes where a better optimum could hide, and the share of such basins still open."""
    subproblem = claims[0].subproblem
    task, space = subproblem.task, subproblem.task.space
    units = admissible_units(task, Box.whole(len(space.design)), TUNING.drawn, rng)
    if len(task.objectives) == 1 and isinstance(cost := task.objectives[0], ExplicitFunction):
        units = units[np.array(list(map(cost, space.from_unit(units)))) < claims[0].values[0]]
    if not len(units):
        return data.points[:0], 0.0
    known = space.units(data.asked)
    simulated, places = space.lattice.embedded(known.copy()), space.lattice.embedded(units)
    simulated[np.isnan(known).any(axis=1)] = np.inf
    cover = basins(simulated, places)
    chosen = greedy_cover([cover], count)
    gaps = farthest_points(
        places, np.vstack([simulated, places[chosen]]), TUNING.least_probes - len(chosen)
    )
    units = units[np.append(chosen, gaps)]
    # A design is better if it is safe where the optimum fails.
    densities = [(1.0, c.density) for c in subproblem.criteria if c.density]
    density = Mixture.of(*densities) if densities else Mixture.normal(len(space.uncertain))
    return space.at(units, density.independent_draws(len(units), rng)), cover.open_share


def has_plateau(subproblem: Subproblem, data: Simulations) -> bool:
    """Tell whether an objective is flat over much of the design space, and so has no slope.

    Each simulated design stands for the designs nearest to it, so that a cluster counts as one.
    """
    task, space = subproblem.task, subproblem.task.space
    units = np.unique(np.nan_to_num(space.units(data.points), nan=0.5), axis=0)
    # The designs must be the same each time, or the answer would waver.
    rng = np.random.default_rng(task.seed)
    everywhere = admissible_units(task, Box.whole(len(space.design)), TUNING.drawn, rng)
    nearest = cdist(*map(space.lattice.embedded, (everywhere, units))).argmin(axis=1)
    rows, counts = np.unique(nearest, return_counts=True)
    if not len(rows):
        return False
    points = space.at(units[rows], np.zeros((len(rows), len(space.uncertain))))
    objectives = subproblem.criteria[: len(task.objectives)]
    for criterion in (part for whole in objectives for part in whole.parts):
        if criterion.integrand and not criterion.is_probability:
            h = pointwise(criterion.integrand, points)[0]
            level = np.abs(h - h[:, None]) <= TUNING.plateau_height * np.ptp(h) / 2
            # Any bowl is flat at its bottom, so only higher ground counts.
            above = (h - h.min() > 2 * TUNING.plateau_height * np.ptp(h)) | (np.ptp(h) == 0)
            if np.any(above & (level @ counts >= TUNING.plateau_share * counts.sum())):
                return True
    return False
