"""The responses that events read are split into their modes, where that predicts them better."""

from collections.abc import Container
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, cast

import numpy as np

from jkrig.kriging.data import Data, Scaling
from jkrig.kriging.posterior import Kriging
from jkrig.kriging.validation import loo_densities
from jkrig.measures.prediction import Output, Role, Source
from jkrig.measures.probabilities import components_of, limit_state
from jkrig.measures.quantiles import TailMeasure
from jkrig.numerics.compiling import host_jit
from jkrig.numerics.tiles import in_chunks
from jkrig.numerics.types import Rng
from jkrig.problem.simulations import Simulations
from jkrig.problem.task import Task
from jkrig.sampling.marginals.discrete import Discrete
from jkrig.sampling.marginals.forms import is_normal
from jkrig.surrogate.modes import models
from jkrig.surrogate.modes.evidence import Evidence
from jkrig.surrogate.modes.jumps import JumpEvidence
from jkrig.surrogate.modes.partition import Partition, extended, searched
from jkrig.surrogate.modes.stack import Marginals, Member, Stack, normal_scores
from jkrig.surrogate.surrogate import Surrogate
from jkrig.surrogate.training import capacity_of
from jkrig.surrogate.transforms import input_warp, scale_warp

_ROUNDS = 2
_TOGETHER = 4  # Modes are padded to multiples of this, since each number compiles anew.
# One row counts at most this much for either model, since a mode's first row surprises both.
_ONE_ROW = 8.0
# Beyond this many rows the search is dear, and goes on only where it has found modes before.
_MANY_ROWS = 450
_ON_THRESHOLD = 1e-4  # A plateau within this share of the response's range lies on the threshold.

Labels = dict[bytes, int]  # It maps a row's inputs to the mode that governs there.


class Split(NamedTuple):
    """A `Split` holds what the search knows of one response."""

    # The rows are labelled for the least of modes, for the greatest, and for two branches.
    labels: dict[Role, Labels]
    role: Role = Role.WHOLE  # This role is in use.
    fitted: tuple[tuple[int, Kriging | None], ...] = ()  # Each mode has its view and a warm start.
    # These are the inputs of modes that have too few rows for a plane.
    sparse: tuple[np.ndarray, ...] = ()
    firm: bool = False  # If so, at least two modes have more rows than a plane needs.


Splits = dict[str, Split]


class _View(NamedTuple):
    """A `_View` holds the rows, with the inputs on one scale."""

    data: Data
    scaling: Scaling
    in_scores: bool


def with_modes(
    task: Task,
    surrogate: Surrogate,
    data: Simulations,
    last: Splits,
    rng: Rng,
    skipped: Container[int] = (),
) -> tuple[Surrogate, Splits]:
    """Split the outputs into modes, where that predicts better. The `skipped` ones stay whole."""
    model, splits, marginals = surrogate.model, Splits(), _non_normal(task)
    X, members, sources = model.X, list[Member](), list[Source]()
    rows = {
        bytes(row): i for i, row in reversed(list(enumerate(task.space.model_inputs(data.points))))
    }
    for name, threshold in _thresholds(task).items():
        column, old = surrogate.outputs.index(Output(name)), last.get(name, Split({}))
        if column in skipped or len(X) <= X.shape[1] + 2 or (len(X) > _MANY_ROWS and not old.role):
            continue
        y = model.y[:, column]
        if surrogate.logged[column]:
            threshold = np.log(threshold if threshold > 0 else np.exp(y.min()) / 2)
        else:  # A plateau that the model has continued is a mode too, unless it is the threshold.
            y = data.responses[name][[rows[bytes(row)] for row in X]]
        continued = y != model.y[:, column]
        levels, counts = np.unique(y, return_counts=True)
        if np.any(np.abs(levels[counts > 1] - threshold) <= _ON_THRESHOLD * np.ptp(y)):
            continue
        views = _views(task, Data(X, y[:, None], np.ones(len(X))), marginals)
        response = _Response(X, threshold, views)
        found = response.partitions(old, rng)
        labels = {
            r: dict(zip(map(bytes, X), p.labels.tolist(), strict=True)) for r, p in found.items()
        }
        role, best = max(found.items(), key=lambda item: item[1].evidence)
        gains = best.loo_densities - np.log(response.unit) - loo_densities(model)[:, column]
        gains[continued] = _ONE_ROW if len(best.modes) > 1 else -_ONE_ROW
        # One mode differs from the whole model only if it reads normal scores.
        differs = len(best.modes) > 1 or views[best.modes[0].view].in_scores
        if not differs or gains.clip(-_ONE_ROW, _ONE_ROW).sum() <= 0:
            splits[name] = Split(labels)
            continue
        own, fitted = response.members(role, best, old, rng)
        roles = [role, role, Role.GATE, Role.GATE] if role == Role.BRANCH else [role] * len(own)
        members, sources = members + own, sources + [Source(column, role) for role in roles]
        counts, plane = np.bincount(best.labels), np.count_nonzero(np.ptp(X, axis=0)) + 1
        sparse = tuple(X[best.labels == k] for k in np.flatnonzero(counts < plane))
        splits[name] = Split(labels, role, fitted, sparse, bool(np.sum(counts > plane + 1) > 1))
    if not members:
        return surrogate, splits
    capacity = capacity_of(max(len(member.rows.X) for member in members))
    return surrogate.with_modes(Stack.of(members, marginals, capacity), sources), splits


def _thresholds(task: Task) -> dict[str, float]:
    """Give each response's threshold of failure, from an event or from a limit on its quantile."""
    thresholds = {}
    for measure, limit in ((own.measure, own.limit) for own in task.constraints):
        if isinstance(measure, TailMeasure) and not measure.quantity.function:
            thresholds[measure.quantity.responses[0]] = measure.quantity.sign * limit
    events = (part for measure in task.measures for part in components_of(measure))
    return thresholds | {event.response: float(limit_state(event)[1]) for event in events}


def _non_normal(task: Task) -> Marginals:
    space = task.space
    pairs = zip(space.uncertain, space.random.marginals, strict=True)
    by_name = {name: m for name, m in pairs if not is_normal(m) and not isinstance(m, Discrete)}
    return tuple(map(by_name.get, space.inputs))


_normal_scores = host_jit(normal_scores)


def _views(task: Task, data: Data, marginals: Marginals) -> list[_View]:
    """View the inputs as they are, as logarithms and as normal scores; any may suit a mode best."""
    warps = np.unique([input_warp(task.space, logarithmic=log) for log in (False, True)], axis=0)
    levels = task.space.labels.levels
    views = [_View(data, Scaling.of(data, warp, levels), False) for warp in warps]
    if any(marginals):
        scores = replace(data, X=in_chunks(partial(_normal_scores, marginals), np.asarray(data.X)))
        views.append(_View(scores, Scaling.of(scores, scale_warp(task.space), levels), True))
    return views


@dataclass(frozen=True)
class _Response:
    X: np.ndarray
    threshold: float
    views: list[_View]

    @property
    def unit(self) -> float:
        return float(self.views[0].scaling.y_scale[0])

    @cached_property
    def evidences(self) -> dict[Role, Evidence]:
        inputs = [scaling.inputs(data.X, np) for data, scaling, _ in self.views]
        y = (np.asarray(self.views[0].data.y)[:, 0] - self.threshold) / self.unit
        extremes = {role: Evidence(inputs, role * y) for role in (Role.LEAST, Role.GREATEST)}
        return extremes | {Role.BRANCH: JumpEvidence(inputs, y)}

    def partitions(self, old: Split, rng: Rng) -> dict[Role, Partition]:
        found: dict[Role, Partition] = {}
        for role, evidence in self.evidences.items():
            labels = np.array([old.labels.get(role, {}).get(bytes(row), -1) for row in self.X])
            starts = [0 * labels] + [labels] * bool(labels.max() > 0)
            if role == Role.BRANCH:  # The two largest of the modes found may be its branches.
                starts += [_two_largest(p.labels) for p in found.values() if len(p.modes) > 1]
            start = max((extended(evidence, labels) for labels in starts), key=lambda p: p.evidence)
            found[role] = searched(evidence, start, _ROUNDS, rng)
        return {r: p for r, p in found.items() if r == Role.LEAST or len(p.modes) > 1}

    def members(
        self, role: Role, best: Partition, old: Split, rng: Rng
    ) -> tuple[list[Member], tuple]:
        """Give a `Member` for each column, and the fits that the next step starts from."""
        members, fitted = [], []
        for k, mode in enumerate(best.modes):
            (data, scaling, in_scores), own = self.views[mode.view], best.labels == k
            warm = _warm(old, role, mode.view, self.X[own])
            usual = models.anisotropic(data.rows(own), scaling, warm, rng)
            plain = models.isotropic(
                data.rows(own), scaling, mode.length_index, mode.slope * self.unit
            )
            model, others = models.better(plain, usual), np.flatnonzero(~own)
            rows = model.data.unpadded()
            if len(others) and role != Role.BRANCH:
                tightest = others[np.argsort(mode.surprise[others])]
                rows = models.bounded(model, data.rows(tightest), role)
            members.append(Member(model, rows, in_scores))
            fitted.append((mode.view, usual))
        if role == Role.BRANCH:
            first = best.labels == 0
            gate = cast(JumpEvidence, self.evidences[role]).gate(first, models.BOUNDS)
            members += models.gates(*self.views[0][:2], gate, first)
        members += [models.padding_mode(members[-1], role)] * (-len(members) % _TOGETHER)
        return members, tuple(fitted)


def _two_largest(labels: np.ndarray) -> np.ndarray:
    first, second = np.argsort(-np.bincount(labels))[:2]
    return np.select([labels == first, labels == second], [0, 1], -1)


def _warm(old: Split, role: Role, view: int, X: np.ndarray) -> Kriging | None:
    """Give the last model of the mode that had most of these rows, if it had the same view."""
    known = old.labels[role] if old.role == role else {}
    labels = [known[key] for key in map(bytes, X) if key in known]
    then, model = old.fitted[np.argmax(np.bincount(labels))] if labels else (view, None)
    return model if then == view else None
