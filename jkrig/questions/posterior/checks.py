"""Before a calibration succeeds, it tests the surrogate in and around it, and seeks other modes."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from jkrig.learning.batches import CANDIDATES, Pool, greedy_batch
from jkrig.learning.filling import farthest_from, filling_points
from jkrig.learning.levels import Allowance
from jkrig.numerics.types import Rng
from jkrig.optimize.admissible import are_new
from jkrig.optimize.answer import Checks
from jkrig.problem.arrays import rows_of
from jkrig.problem.simulations import Request, Simulations, places
from jkrig.problem.task import Task
from jkrig.questions.posterior.brackets import open_sides
from jkrig.questions.posterior.likelihood import Likelihood
from jkrig.questions.posterior.outputs import Outputs
from jkrig.questions.posterior.posterior import PARTICLES, Posterior
from jkrig.sampling.densities import Mixture, resample
from jkrig.sampling.tempering import tempered_particles
from jkrig.surrogate.surrogate import predicted

_HOPEFUL = 3.0  # Another mode is sought as if the kriging deviations were so many times as large.
_SURPRISE = 3.5  # A probe is a surprise at so many kriging deviations, in the mean square.
_MATERIAL = 0.5  # It matters at so many deviations of the measurements.
_MOVED = 0.3  # A posterior has moved if a mean or a deviation has, by this share of the deviation.
# Rounds go on while this share of the hopeful particles are where the surrogate cannot tell.
_OPEN, _NONE = 0.5, 0.02
_ROUNDS, _ROUNDS_IF_UNEXPLAINED = 3, 6


def pool_of(task: Task, likelihood: Likelihood, u: np.ndarray, rng: Rng) -> Pool:
    """Give the particles as candidates, each under a condition in which its error matters."""
    ratios = np.nan_to_num(np.asarray(likelihood.fits(u).ratios), posinf=1e300)
    totals = ratios.sum(axis=2) + 1e-300
    # An error far above the measurements' hides them no better than one that is just above.
    needs = np.log1p(whole := totals.sum(axis=1))
    rows = np.array([resample(own, 1, rng)[0] for own in totals / whole[:, None]])
    importance = (ratios / totals[..., None])[np.arange(len(u)), rows] * needs[:, None]
    points = task.space.points(np.asarray(likelihood.conditions)[rows], u[:, : likelihood.inputs])
    return Pool(
        points,
        np.pad(importance, ((0, 0), (0, len(likelihood.surrogate.sources) - ratios.shape[2]))),
    )


@dataclass(frozen=True)
class Trials:
    """`Trials` are the record of a calibration's checks, and part of its state."""

    checks: Checks = Checks()
    probes: Request | None = None
    claim: Posterior | None = None  # This is the posterior as it was before the probes.
    draws: np.ndarray | None = None  # The first probes are at these particles.
    rounds: int = 0  # The posterior has stood so many.
    is_closed: bool = False  # The last round found nowhere else that could hold a mode.
    contradicted: bool = False

    def judged(self, task: Task, posterior: Posterior, data: Simulations) -> "Trials":
        if not (self.probes and self.claim) or np.any(
            places(self.probes.points, data.running) >= 0
        ):
            return replace(self, contradicted=False)
        rows = data.rows_of(self.probes)
        results, wrong = data[rows[rows >= 0]], self._surprises(task, data, rows)
        (means, deviations), (before, spread) = posterior.moments()[0], self.claim.moments()[0]
        has_moved = np.any(np.abs([means - before, deviations - spread]) > _MOVED * spread)
        contradicted, failed = max(wrong, int(has_moved)), int(results.failed.sum())
        counts = len(results), max(len(results) - failed - contradicted, 0), contradicted, failed
        rounds = 0 if has_moved else self.rounds + (not wrong and bool(np.all(rows >= 0)))
        checks = Checks(*np.add(self.checks, counts).tolist())
        return Trials(
            checks,
            rounds=rounds,
            is_closed=self.is_closed and not contradicted,
            contradicted=bool(contradicted),
        )

    def _surprises(self, task: Task, data: Simulations, rows: np.ndarray) -> int:
        """Count the probes at the posterior's draws whose results would change its likelihood."""
        assert self.claim and self.draws is not None
        likelihood, rows = self.claim.likelihood, rows[: len(self.draws)]
        has_result = (rows >= 0) & ~data.failed[rows]
        if not has_result.any():
            return 0
        surrogate, results, count = (
            likelihood.surrogate,
            data[rows[has_result]],
            len(likelihood.scales),
        )
        found = np.column_stack([_column(own, results) for own in self.claim.outputs])
        prediction = predicted(surrogate, task.space.model_inputs(results.points))
        own = surrogate.of_responses(prediction, "random")
        found = np.where(np.asarray(own.logged) > 0, np.log(found.clip(1e-300)), found)
        kriging = (
            np.asarray(prediction.variance)[:, :count] * np.asarray(likelihood.scales) ** 2 + 1e-300
        )
        noise = np.asarray(own.variance - prediction.variance[:, :count])
        conditions = places(
            task.space.designs(results.requested), np.asarray(likelihood.conditions)
        )
        ratios = np.asarray(likelihood.fits(self.draws[has_result]).ratios)[
            np.arange(len(results)), conditions
        ]
        # Both are squares, in units of the measurements' variance.
        missed = np.sum(ratios * (found - np.asarray(own.mean)) ** 2 / kriging, axis=1)
        expected = np.sum(ratios * (1 + noise / kriging), axis=1)
        return int(np.sum((missed > _SURPRISE**2 * expected) & (missed > _MATERIAL**2)))

    def probing(
        self, task: Task, posterior: Posterior, is_explained: bool, data: Simulations, rng: Rng
    ) -> tuple["Trials", np.ndarray]:
        """Give a round of probes, unless one is still out or the posterior has stood enough."""
        likelihood, space, none = posterior.likelihood, task.space, data.points[:0]
        if self.probes:
            return self, none
        # The sides of a posterior that explains nothing are not worth their runs.
        draws = open_sides(space, task.start, posterior.u, data.asked)[
            : None if is_explained else 0
        ]
        draws = np.vstack([draws, posterior.u[: 0 if self.rounds else 1]])
        own = pool_of(task, likelihood, draws, rng).points if len(draws) else none
        draws, own = (part[are_new(task, own, data)] for part in (draws, own))
        others, is_closed = none, self.is_closed
        if self.rounds < (
            (1 if is_closed else _ROUNDS) if is_explained else _ROUNDS_IF_UNEXPLAINED
        ):
            waiting = replace(data, running=np.vstack([data.awaited, own]), cheaper=())
            others, is_closed = _elsewhere(task, likelihood, waiting, rng)
        if not len(points := np.vstack([own, others[are_new(task, others, data)]])):
            return self, none
        probes = Request(len(data), points)
        return replace(
            self, probes=probes, claim=posterior, draws=draws, is_closed=is_closed
        ), points


def _elsewhere(
    task: Task, likelihood: Likelihood, data: Simulations, rng: Rng
) -> tuple[np.ndarray, bool]:
    """Give probes for another mode, and tell whether little is left that could hold one."""
    unsure, count = _unsure(likelihood, rng), 1 + int(np.sqrt(likelihood.inputs))
    if len(unsure) < _NONE * PARTICLES:
        return farthest_from(task.space, filling_points(task, CANDIDATES // 8, rng), data, 1), True
    pool, allowance = pool_of(task, likelihood, unsure[:CANDIDATES], rng), Allowance(count, count)
    points = greedy_batch(task.space, likelihood.surrogate, pool, None, allowance, data, rng)[0]
    return points, len(unsure) < _OPEN * PARTICLES


def _column(outputs: Outputs, data: Simulations) -> np.ndarray:
    """Give the runs' columns, in the basis that a surrogate had before them."""
    rows = rows_of(data, outputs.name).reshape(len(data), -1)
    return outputs.basis.coefficients(rows) if outputs.basis else rows


def _unsure(likelihood: Likelihood, rng: Rng) -> np.ndarray:
    """Give particles that may explain the measurements, where the surrogate cannot tell.

    The posterior shuns such places, since a wide kriging error makes any one result unlikely. Here
    it costs nothing, as in history matching (Craig, Goldstein, Seheult and Smith 1997).
    """
    hopeful = replace(likelihood, scales=_HOPEFUL * likelihood.scales)
    u = tempered_particles(
        partial(_plausibility, hopeful), Mixture.normal(hopeful.dimension), PARTICLES, rng
    ).particles.u
    return u[np.asarray(likelihood.fits(u).ratios).sum(axis=(1, 2)) > 1]


def _plausibility(likelihood: Likelihood, u: np.ndarray) -> np.ndarray:
    fit = likelihood.fits(u)
    return np.asarray(fit.log_likelihood + np.nan_to_num(fit.log_penalty))
