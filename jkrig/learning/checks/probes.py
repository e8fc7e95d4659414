"""Probes at an answer's design go towards unseen failure, and among the predicted failures."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import cast

import numpy as np
from scipy.special import chdtri, ndtr, ndtri

from jkrig.estimation.integrand import Integrand
from jkrig.estimation.observed import observed_terms
from jkrig.estimation.quantile import localised
from jkrig.estimation.sample_average import margins_at, pointwise
from jkrig.learning.checks.covering import (
    Cover,
    failure_modes,
    greedy_cover,
    representatives,
)
from jkrig.learning.tuning import TUNING
from jkrig.measures.measure import NEGLIGIBLE, Measure, performance_of
from jkrig.measures.merging import by_output
from jkrig.measures.prediction import Role
from jkrig.measures.tails import Tail
from jkrig.numerics.types import Rng
from jkrig.optimize.criteria import Criterion
from jkrig.optimize.subproblem import Subproblem
from jkrig.problem.simulations import Simulations
from jkrig.sampling.densities import normal_points, resample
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
    ) -> tuple[np.ndarray, float, np.ndarray]:
        """Give probes that are predicted safe, and the share of hypothetical modes still open.

        The last part is those probes which each rule out a notable share of the modes.
        Runs that are still out count as predicted, until their results say otherwise.
        """
        space = self.subproblem.task.space
        if not self._sizes or not space.uncertain:
            return near.points[:0], 0.0, near.points[:0]
        indices = [-ndtri(TUNING.missed_share * size) for size in self._sizes]
        u = self._candidates(indices, retreats, rng)
        simulated, covers = space.normals(near.asked, self.x), list[Cover]()
        for (integrand, fails), index in zip(self._outcomes(near), indices, strict=False):
            if len(near.running):
                fails = np.append(fails, pointwise(integrand, near.running)[0])
            chances = partial(self._chances_of_safety, integrand)
            covers.append(failure_modes(index, simulated[fails < 0.1], u, chances, rng))
        if self.has_averages:  # Any run rules out its regions, whatever it gave.
            covers.append(failure_modes(indices[-1], simulated, u, _sure, rng))
        open_share = max(cover.open_share for cover in covers)
        rows, shares = greedy_cover(covers, count)
        chosen = u[rows]
        safe = u[np.min([cover.chances for cover in covers], axis=0) > 0.5]
        gaps = farthest_points(
            safe, np.vstack([simulated, chosen]), TUNING.least_probes - len(chosen)
        )
        probes = space.points(self.x, np.vstack([chosen, safe[gaps]]))
        return probes, open_share, probes[: np.sum(shares > TUNING.strict_open_share)]

    def _outcomes(self, near: Simulations) -> Iterator[tuple[Integrand, np.ndarray]]:
        """Yield for each of the `risks` its integrand, and 1 for each run that has failed."""
        limits = [*[None] * len(self.probabilities), *self.tails.values()]
        for (criterion, _), limit in zip(self.risks, limits, strict=True):
            measure = cast(Measure, criterion.quantity)
            integrand = cast(Integrand, criterion.integrand)
            like = integrand if criterion.is_probability else None
            fails = observed_terms(measure, near, like)[:, 0] if len(near) else np.empty(0)
            if limit is not None:
                side = cast(Tail, performance_of(measure)).rare_side
                fails = 1.0 * ~(side * (fails - limit) <= 0)
            yield integrand, fails

    def before_failures(self, fresh: Simulations, near: Simulations, count: int) -> np.ndarray:
        """Give probes on the way to the `fresh` runs that failed, as far out as is surely safe.

        Where only signs tell where a failure begins, a tilted plane can explain a few failed runs
        and pass the likely inputs by, although their region points at those with a corner.
        """
        space, found = self.subproblem.task.space, list[np.ndarray]()
        steps = np.linspace(0, 1, 33)[1:, None]
        for integrand, fails in self._outcomes(fresh) if space.uncertain else ():
            surrogate = integrand.surrogate
            if not surrogate.links and all(own.role != Role.GATE for own in surrogate.sources):
                continue
            for end in space.normals(fresh.points[(fails > 0.5) & ~fresh.failed], self.x):
                chances = self._chances_of_safety(integrand, steps * end)
                found += list(steps[chances > ndtr(TUNING.surprise)][-1:, None] * end)
        return self._spread_out(found, near, count)

    def before_surprises(self, surprises: np.ndarray, near: Simulations, count: int) -> np.ndarray:
        """Give probes on the way to points whose response was grossly unlike the prediction.

        What that means for an average depends on where it begins, which a model only guesses.
        """
        if not self.has_averages:
            return near.points[:0]
        space = self.subproblem.task.space
        steps = np.linspace(0.5, 1, count, endpoint=False)[:, None]
        ends = np.resize(space.normals(surprises), (count, len(space.uncertain)))
        return space.points(self.x, steps * ends)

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
