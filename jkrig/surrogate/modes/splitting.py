"""Splitting the responses that events read into their modes, where that predicts them better."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from jkrig.kriging.data import Data, Scaling
from jkrig.kriging.posterior import Kriging
from jkrig.kriging.validation import loo_densities
from jkrig.numerics.types import Floats, Rng
from jkrig.problem.outputs import Output
from jkrig.problem.probabilities import components_of, limit_state
from jkrig.problem.task import Task
from jkrig.surrogate.modes import models
from jkrig.surrogate.modes.evidence import Evidence
from jkrig.surrogate.modes.jumps import JumpEvidence
from jkrig.surrogate.modes.partition import Partition, extended, searched
from jkrig.surrogate.sources import Role, Source
from jkrig.surrogate.surrogate import Surrogate
from jkrig.surrogate.transforms import input_warp, symmetrising_warp

_ROUNDS = 2
_TOGETHER = 4  # Modes are padded to multiples of this, since each number compiles anew.
# The most that one row counts for either model. The first row of a mode surprises both.
_ONE_ROW = 8.0
# Beyond this many rows the search is dear, and goes on only where it has found modes before.
_MANY_ROWS = 450

Labels = dict[bytes, int]  # The governing mode, by a row's inputs


class Split(NamedTuple):
    """What the search knows of one response."""

    labels: dict[Role, Labels]  # As the least or the greatest of modes, and as two branches
    role: Role = Role.WHOLE  # The one in use
    fitted: tuple[Kriging | None, ...] = ()  # By mode, to start the next fits
    sparse: tuple[np.ndarray, ...] = ()  # The inputs of modes that have too few rows for a plane


Splits = dict[str, Split]


def with_modes(
    task: Task, surrogate: Surrogate, last: Splits, rng: Rng
) -> tuple[Surrogate, Splits]:
    model, space, splits = surrogate.model, task.space, Splits()
    events = {part.response: part for measure in task.measures for part in components_of(measure)}
    warps = [input_warp(space, logarithmic=log) for log in (False, True)]
    distinct = np.unique([*warps, symmetrising_warp(space)], axis=0)
    rows, inputs = model.X.shape
    members, sources = list[tuple[Kriging, Data]](), list[Source]()
    for name, event in events.items():
        column, old = surrogate.outputs.index(Output(name)), last.get(name, Split({}))
        guessed = model.data.noise is not None and np.asarray(model.data.noise)[:, column].any()
        if guessed or rows <= inputs + 2 or (rows > _MANY_ROWS and not old.role):
            continue
        threshold = float(limit_state(event)[1])
        threshold = np.log(threshold) if surrogate.logged[column] else threshold
        data = Data(model.X, model.y[:, column : column + 1], np.ones(rows))
        response = _Response(data, threshold, [Scaling.of(data, warp) for warp in distinct])
        found = response.partitions(old, rng)
        labels = {
            r: dict(zip(map(bytes, data.X), p.labels.tolist(), strict=True))
            for r, p in found.items()
        }
        role, best = max(found.items(), key=lambda item: item[1].evidence)
        gains = best.loo_densities - np.log(response.unit) - loo_densities(model)[:, column]
        if len(best.modes) == 1 or gains.clip(-_ONE_ROW, _ONE_ROW).sum() <= 0:
            splits[name] = Split(labels)
            continue
        own, fitted = response.models(role, best, old, rng)
        roles = [role, role, Role.GATE, Role.GATE] if role == Role.BRANCH else [role] * len(own)
        members, sources = members + own, sources + [Source(column, role) for role in roles]
        modes = (model.X[best.labels == k] for k in range(len(best.modes)))
        sparse = tuple(X for X in modes if len(X) <= np.count_nonzero(np.ptp(data.X, axis=0)))
        splits[name] = Split(labels, role, fitted, sparse)
    return surrogate.with_modes(models.stacked(members), sources) if members else surrogate, splits


@dataclass(frozen=True)
class _Response:
    data: Data
    threshold: float
    scalings: list[Scaling]

    @property
    def unit(self) -> float:
        return float(self.scalings[0].y_scale[0])

    @cached_property
    def evidences(self) -> dict[Role, Evidence]:
        views = [scaling.inputs(self.data.X, np) for scaling in self.scalings]
        y = (np.asarray(self.data.y)[:, 0] - self.threshold) / self.unit
        extremes = {role: Evidence(views, role * y) for role in (Role.LEAST, Role.GREATEST)}
        return extremes | {Role.BRANCH: JumpEvidence(views, y)}

    def partitions(self, old: Split, rng: Rng) -> dict[Role, Partition]:
        found: dict[Role, Partition] = {}
        for role, evidence in self.evidences.items():
            labels = np.array([old.labels.get(role, {}).get(bytes(row), -1) for row in self.data.X])
            starts = [0 * labels] + [labels] * bool(labels.max() > 0)
            if role == Role.BRANCH:  # The two largest of the modes found may be its branches.
                starts += [_two_largest(p.labels) for p in found.values() if len(p.modes) > 1]
            start = max((extended(evidence, labels) for labels in starts), key=lambda p: p.evidence)
            found[role] = searched(evidence, start, _ROUNDS, rng)
        return found

    def models(
        self, role: Role, best: Partition, old: Split, rng: Rng
    ) -> tuple[list[tuple[Kriging, Data]], tuple[Kriging | None, ...]]:
        """Each column's model and rows, and the fits that the next step starts from."""
        members, fitted = [], []
        for k, mode in enumerate(best.modes):
            own, scaling = self.data.rows(best.labels == k), self.scalings[mode.view]
            fitted.append(
                models.anisotropic(own, np.asarray(scaling.warp), _warm(old, role, own.X), rng)
            )
            plain = models.isotropic(own, scaling, mode.rung, mode.slope * self.unit)
            model, others = models.better(plain, fitted[-1]), np.flatnonzero(best.labels != k)
            tightest = self.data.rows(others[np.argsort(mode.surprise[others])])
            unbounded = role == Role.BRANCH
            members.append(
                (
                    model,
                    model.data.unpadded() if unbounded else models.bounded(model, tightest, role),
                )
            )
        if role == Role.BRANCH:
            gate = cast(JumpEvidence, self.evidences[role]).gate(
                first := best.labels == 0, models.BOUNDS
            )
            members += models.gates(self.data, self.scalings[0], gate, first)
        members += [models.idle(*members[-1], role)] * (-len(members) % _TOGETHER)
        return members, tuple(fitted)


def _two_largest(labels: np.ndarray) -> np.ndarray:
    first, second = np.argsort(-np.bincount(labels))[:2]
    return np.select([labels == first, labels == second], [0, 1], -1)


def _warm(old: Split, role: Role, X: Floats) -> Kriging | None:
    """The last model of the mode that most of these rows belonged to."""
    known = old.labels[role] if old.role == role else {}
    labels = [known[key] for key in map(bytes, np.asarray(X)) if key in known]
    return old.fitted[np.argmax(np.bincount(labels))] if labels else None
