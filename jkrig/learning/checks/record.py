"""A study records which probes are due, how they came out, and what that means for a fit."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jkrig.learning.checks.elsewhere import has_plateau, other_basins
from jkrig.learning.checks.probes import Claim
from jkrig.learning.checks.spare import at_other_designs, spare_rows
from jkrig.learning.checks.verdict import verdict
from jkrig.learning.tuning import TUNING
from jkrig.measures.measure import Measure, is_probability
from jkrig.measures.prediction import Role
from jkrig.numerics.types import Rng
from jkrig.optimize.admissible import admitted, are_new
from jkrig.optimize.answer import Answer, Checks
from jkrig.optimize.subproblem import Subproblem
from jkrig.problem.simulations import Request, Simulations, places
from jkrig.problem.task import Task
from jkrig.surrogate.modes.splitting import Splits
from jkrig.surrogate.surrogate import Surrogate


class _Round(NamedTuple):
    request: Request
    surrogate: Surrogate  # This is the surrogate as it was before the probes.
    far: np.ndarray  # These probes lie outside the likely inputs.
    elsewhere: np.ndarray  # These probes lie at other designs than the answer's.
    shares: np.ndarray  # These are the probes' `Claim.shares`.
    retreats: int  # This was `Refutation.retreats` before the probes.
    tails: tuple[tuple[int, float], ...]  # These are the items of `Claim.tails`.

    def only(self, kept: np.ndarray) -> "_Round":
        request = self.request._replace(points=self.request.points[kept])
        each = {name: getattr(self, name)[kept] for name in ("far", "elsewhere", "shares")}
        return self._replace(request=request, **each)


@dataclass(frozen=True)
class Refutation:
    """A `Refutation` is the record of the checks, and part of a strategy's state.

    If it is lost, every run is fitted and probing begins anew.
    """

    checks: Checks = Checks()
    aside: tuple[int, ...] = ()  # These rows are far probes, which would only distort a fit.
    # These rows are old runs that the fit is better without. It is None until they are known.
    spare: np.ndarray | None = None
    # Far probes have been pulled inwards this often, since they crashed the simulator.
    retreats: int = 0
    # This many rounds began at the `designs` since a hidden mode or basin last showed.
    rounds: int = 0
    designs: np.ndarray | None = None
    # These were claimed when the last round began. They are forgotten if it upset the surrogate.
    risks: np.ndarray | None = None
    traced: int = 0  # Probes have gone towards the failures among so many first rows.
    contradicted: bool = False  # Some probe that was just judged contradicts the surrogate.
    revealing: tuple[int, ...] = ()  # These rows, just judged, point to a hidden mode or basin.
    has_hidden: bool = False  # Some probe has pointed to a hidden mode or basin.
    # These far points gave no result, and are kept until probes follow them up.
    crashed: np.ndarray | None = None
    # These points at an answer's design were gross surprises, and are kept likewise.
    surprises: np.ndarray | None = None
    pending: tuple[_Round, ...] = ()

    def judged(self, task: Task, data: Simulations) -> "Refutation":
        """Judge the probes whose results have come in. Those that are still out stay pending."""
        spare = spare_rows(task, data) if self.spare is None else self.spare
        now = replace(self, spare=spare, pending=(), contradicted=False, revealing=())
        for probes in self.pending:
            rows = data.rows_of(probes.request)
            out = places(probes.request.points, data.running) >= 0
            if np.any(rows >= 0):
                now = now.after(task, probes.only(rows >= 0), rows[rows >= 0], data)
            if np.any((rows < 0) & ~out):  # They never ran, so the round does not count.
                now = replace(now, rounds=0)
            if out.any():
                now = replace(now, pending=(*now.pending, probes.only(out)))
        return now

    def after(
        self, task: Task, probes: _Round, rows: np.ndarray, data: Simulations
    ) -> "Refutation":
        (request, surrogate, far, elsewhere, shares, _, tails), results = probes, data[rows]
        subproblem = Subproblem.of(task, surrogate, self.fitted(data[: request.first]))
        contradicts, reveals, informs, crashes, upsets = verdict(
            subproblem, results, elsewhere, shares, tails
        )
        upsets &= ~far  # A far probe is not fitted unless it matters by itself.
        contradicts |= upsets
        agreed, crashed = ~contradicts & ~results.failed, crashes & far
        counts = len(results), agreed.sum(), contradicts.sum(), results.failed.sum()
        # A crash among the likely inputs counts as a failure that was not foreseen.
        revealed = reveals | crashes & ~far & ~elsewhere
        gross = reveals & ~elsewhere
        # One retreat answers all crashes of the probes that were chosen before it.
        retreats = max(self.retreats, (probes.retreats + 1) * bool(crashed.any()))
        anew = revealed.any() or retreats > self.retreats
        return replace(
            self,
            checks=Checks(*np.add(self.checks, counts).tolist()),
            aside=(*self.aside, *rows[far & ~informs].tolist()),
            retreats=retreats,
            rounds=0 if anew else self.rounds,
            risks=None if upsets.any() else self.risks,
            contradicted=self.contradicted or bool(np.any(contradicts | revealed)),
            revealing=(*self.revealing, *rows[revealed].tolist()),
            has_hidden=self.has_hidden or bool(reveals.any()),
            crashed=results.points[crashed] if crashed.any() else self.crashed,
            surprises=results.points[gross] if gross.any() else self.surprises,
        )

    def for_modes(self, task: Task, data: Simulations, splits: Splits) -> np.ndarray | None:
        """Give the spare rows anew, if the `splits` into failure modes make more of them."""
        other = np.setdiff1d(at_other_designs(task, data) if splits else [], self._spare)
        return np.union1d(self._spare, other).astype(int) if len(other) else None

    @property
    def _spare(self) -> np.ndarray:
        return np.empty(0, int) if self.spare is None else self.spare

    def fitted(self, data: Simulations) -> Simulations:
        """Give the simulations that the surrogate should learn from."""
        is_needed = self._is_needed(data)
        kept = is_needed & ~np.isin(np.arange(len(data)), self.aside)
        # Far crashes help to place a boundary that nearer ones have shown to matter.
        return data[kept | is_needed & data.failed & data.failed[kept].any()]

    def _is_needed(self, data: Simulations) -> np.ndarray:
        return ~np.isin(np.arange(len(data)), self._spare)

    def probing(
        self, claims: list[Claim], data: Simulations, rng: Rng
    ) -> tuple["Refutation", np.ndarray]:
        """Give the next round of probes, which is empty if the claims have stood enough rounds."""
        subproblem = claims[0].subproblem
        task, space = subproblem.task, subproblem.task.space
        designs = space.to_unit(np.array([claim.x for claim in claims]))
        moved = self.designs is None or not _near(task, designs, self.designs).all()
        now = (
            self._with_earlier_probes(claims, data) if self.designs is None and self.aside else self
        )
        now = replace(now, rounds=0, designs=designs) if moved else now
        quota = 2 * len(space.uncertain) + TUNING.spare_probes
        far_out = -(
            -(quota - TUNING.probes_in_failure - TUNING.probes_elsewhere * (not task.is_fixed))
            // len(claims)
        )
        parts, far, shares = [], [], []
        risks = np.array([size for claim in claims for _, size in claim.risks])
        is_new = not now.rounds or self._has_changed(risks)
        for claim in claims:
            near = _runs_near(claim, data)
            fresh = _runs_near(claim, data[self.traced :])
            traces = claim.before_failures(fresh, near, TUNING.probes_at_edges)
            points = np.vstack([now.at_design(claim, near, far_out, is_new, rng), traces])
            parts.append(points)
            far.append(claim.is_far(points))
            shares.append(claim.shares(points, near))
        count = sum(map(len, parts))
        if not task.is_fixed:
            points, open_share = other_basins(
                claims, data, max(quota - count, TUNING.probes_elsewhere), rng
            )
            # Unless the objective has a plateau, its own slopes lead to its basins.
            if now.rounds and open_share:  # The first round does not ask for one.
                open_share *= has_plateau(subproblem, self.fitted(data))
            parts += [points] * now.is_due(task, open_share, is_strict=True)
        points = admitted(task, np.vstack(parts), rng)
        elsewhere = np.arange(len(points)) >= count
        outside = np.append(np.concatenate(far), np.zeros(len(points) - count, bool))
        tails = tuple(pair for claim in claims for pair in claim.tails.items())
        request = Request(len(data), points)
        each = outside, elsewhere, np.append(np.concatenate(shares), np.zeros(len(points) - count))
        probes = _Round(request, subproblem.surrogate, *each, now.retreats, tails)
        probes = probes.only(are_new(task, points, data))
        if not len(points := probes.request.points):
            return now, points
        pending = (*now.pending, probes)
        now = replace(now, rounds=now.rounds + 1, risks=risks, crashed=None, pending=pending)
        return replace(now, traced=len(data), surprises=None), points

    def _with_earlier_probes(self, claims: list[Claim], data: Simulations) -> "Refutation":
        """Judge an earlier study's far probes against these claims, to which they may be near."""
        subproblem, rows = claims[0].subproblem, np.array(self.aside)
        task, points = subproblem.task, data.points[rows]
        far = np.all([claim.is_far(points) for claim in claims], axis=0)
        designs = task.space.to_unit(np.array([claim.x for claim in claims]))
        elsewhere = ~_near(task, task.space.units(points), designs)
        shares = claims[0].shares(points, self.fitted(data))
        tails = tuple(pair for claim in claims for pair in claim.tails.items())
        request = Request(len(data), points)
        probes = _Round(request, subproblem.surrogate, far, elsewhere, shares, 0, tails)
        return replace(replace(self, aside=()).after(task, probes, rows, data), checks=self.checks)

    def _has_changed(self, risks: np.ndarray) -> bool:
        """Tell whether a risk now has a part that no probe has met, such as a new mode."""
        if self.risks is None or self.risks.shape != risks.shape:
            return self.risks is None
        return bool(np.any(risks > (1 + TUNING.new_risk) * self.risks))

    def at_design(
        self, claim: Claim, near: Simulations, count: int, is_new: bool, rng: Rng
    ) -> np.ndarray:
        unseen, open_share, notable = claim.unseen_failures(near, count, self.retreats, rng)
        is_strict = self.has_hidden or claim.rests_on_modes
        # A what-if may owe no whole round, and yet have moved into a gap among the old runs.
        parts = [unseen[:0] if self.rounds else notable]
        if self.is_due(claim.subproblem.task, open_share, is_strict):
            parts = [unseen]
        if is_new:
            parts.append(
                claim.predicted_failures(near, TUNING.probes_in_failure * (1 + is_strict), rng)
            )
            parts.append(claim.near_edges(near, TUNING.probes_at_edges, rng))
        if self.surprises is not None:
            parts.append(claim.before_surprises(self.surprises, near, TUNING.probes_in_failure))
        if self.crashed is not None:
            parts.append(claim.towards(self.crashed))
        return np.vstack(parts)

    def is_due(self, task: Task, open_share: float, is_strict: bool) -> bool:
        """Tell whether a round is due. The first always is, unless an earlier study had one."""
        allowed, rounds = (
            (TUNING.strict_open_share, 2 * TUNING.rounds)
            if is_strict
            else (TUNING.open_share, TUNING.rounds)
        )
        is_first = not (self.rounds or task.is_follow_up)
        return is_first or bool(self.rounds < rounds and open_share > allowed)

    def reported(self, task: Task, answer: Answer, data: Simulations, splits: Splits) -> Answer:
        """Give the answer with the counts of the checks so far, and notes on what they showed."""
        notes = [answer.message, *_advice(splits)]
        if self.pending:
            notes.append("the answer had settled, but is not checked in full")
        if ignored := int(
            data.failed[self._is_needed(data)].sum() - self.fitted(data).failed.sum()
        ):
            notes.append(f"{ignored} checks gave no result, too far out to add to the risk")
        fault = answer.fault or _flat(task, data)
        checks = Checks(
            *np.add(self.checks, answer.checks).tolist()
        )  # A question may have checks of its own.
        return replace(answer, checks=checks, message="; ".join(filter(None, notes)), fault=fault)


def _runs_near(claim: Claim, data: Simulations) -> Simulations:
    task = claim.subproblem.task
    centre = task.space.to_unit(claim.x)[None]
    done, out = np.split(_near(task, task.space.units(data.asked), centre), [len(data)])
    return replace(data[done], running=data.awaited[out])


def _near(task: Task, units: np.ndarray, designs: np.ndarray) -> np.ndarray:
    """Tell whether each of `units` is near one of the `designs`, in what the simulator reads."""
    read = task.space.read_designs
    gaps = np.abs(units[:, None] - designs)
    gaps = np.where(task.space.lattice.labelled, np.ceil(gaps), gaps)
    distances = gaps[..., read].max(axis=2, initial=0).min(axis=1)
    # A what-if trusts an earlier study's checks as far from their design as a search does its own.
    is_exact = task.is_fixed and not task.is_follow_up
    return distances <= (1e-9 if is_exact else TUNING.probe_range)


def _advice(splits: Splits) -> Iterator[str]:
    for name, role in ((name, split.role) for name, split in splits.items() if split.firm):
        yield (
            f"{name!r} seems to jump between two smooth functions"
            if role == Role.BRANCH
            else f"{name!r} behaves like the {role.name.lower()} of several smooth functions: "
            "if it is, return each as a response of its own, which is safer and cheaper"
        )


def _flat(task: Task, data: Simulations) -> str:
    """Give a fault if an objective's responses never varied, which is no sign of an optimum."""
    for objective in (q for q in task.objectives if isinstance(q, Measure) and task.is_search):
        names, good = objective.quantity.responses, data.succeeded
        is_simulated = names and not (is_probability(objective) or objective.quantity.inputs)
        if is_simulated and not any(np.ptp(good.responses[name]) for name in names):
            return f"every simulation gave the same {names[0]!r}, so no optimum has shown itself"
    return ""
