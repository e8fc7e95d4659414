"""Splitting the responses that events read into their modes, where that predicts them better."""

from typing import NamedTuple

import numpy as np

from jkrig.kriging.data import Data, Scaling
from jkrig.kriging.posterior import Kriging
from jkrig.kriging.validation import loo_densities
from jkrig.numerics.types import Rng
from jkrig.problem.outputs import Output
from jkrig.problem.probabilities import components_of, limit_state
from jkrig.problem.task import Task
from jkrig.surrogate.modes import models
from jkrig.surrogate.modes.evidence import Evidence
from jkrig.surrogate.modes.partition import Partition, extended, partition, searched
from jkrig.surrogate.surrogate import Source, Surrogate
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

    labels: dict[int, Labels]  # As the least (1) and as the greatest (−1) of modes
    sense: int = 0  # Which of these is in use, if either
    fitted: tuple[Kriging | None, ...] = ()  # By mode, to start the next fits
    sparse: tuple[np.ndarray, ...] = ()  # The inputs of modes that have too few rows for a plane


Splits = dict[str, Split]


def with_modes(
    task: Task, surrogate: Surrogate, last: Splits, rng: Rng
) -> tuple[Surrogate, Splits]:
    model, splits = surrogate.model, Splits()
    events = {part.response: part for measure in task.measures for part in components_of(measure)}
    X, space = model.X, task.space
    warps = [input_warp(space, logarithmic=log) for log in (False, True)]
    warps = list(np.unique([*warps, symmetrising_warp(space)], axis=0))
    scalings = [Scaling.of(Data(X, model.y, np.ones(len(X))), warp) for warp in warps]
    members, tables, sources = [], [], []
    for name, event in events.items():
        column, old = surrogate.outputs.index(Output(name)), last.get(name, Split({}))
        guessed = model.data.noise is not None and np.asarray(model.data.noise)[:, column].any()
        if guessed or len(X) <= X.shape[1] + 2 or len(X) > _MANY_ROWS and not old.sense:
            continue
        data = Data(X, model.y[:, column : column + 1], np.ones(len(X)))
        threshold = float(limit_state(event)[1])
        threshold = np.log(threshold) if surrogate.logged[column] else threshold
        unit = float(np.asarray(model.scaling.y_scale)[column])
        views = [scaling.inputs(X, np) for scaling in scalings]
        found = {
            sense: _found(
                Evidence(views, sense * (data.y[:, 0] - threshold) / unit),
                X,
                old.labels.get(sense, {}),
                rng,
            )
            for sense in (1, -1)
        }
        labels = {
            s: dict(zip(map(bytes, X), p.labels.tolist(), strict=True)) for s, p in found.items()
        }
        sense, best = max(found.items(), key=lambda item: item[1].evidence)
        gains = best.loo_densities - np.log(unit) - loo_densities(model)[:, column]
        if len(best.modes) == 1 or gains.clip(-_ONE_ROW, _ONE_ROW).sum() <= 0:
            splits[name] = Split(labels)
            continue
        fitted, sparse = [], []
        for k, mode in enumerate(best.modes):
            own, scaling = data.rows(best.labels == k), scalings[mode.view]
            fitted.append(models.anisotropic(own, scaling.warp, _warm(old, sense, own.X), rng))
            plain = models.isotropic(own, scaling, mode._replace(slope=mode.slope * unit))
            members.append(models.better(plain, fitted[-1]))
            others = np.flatnonzero(best.labels != k)
            tightest = data.rows(others[np.argsort(mode.surprise[others])])
            tables.append(models.bounded(members[-1], tightest, sense))
            sparse += [own.X] if len(own.X) <= np.count_nonzero(np.ptp(X, axis=0)) else []
        padding = -len(best.modes) % _TOGETHER
        spare, rows = models.idle(members[-1], tables[-1], sense)
        members, tables = members + [spare] * padding, tables + [rows] * padding
        sources += [Source(column, sense)] * (len(best.modes) + padding)
        splits[name] = Split(labels, sense, tuple(fitted), tuple(sparse))
    if not members:
        return surrogate, splits
    return surrogate.with_modes(models.stacked(members, tables), sources), splits


def _found(evidence: Evidence, X: np.ndarray, known: Labels, rng: Rng) -> Partition:
    labels = np.array([known.get(bytes(row), -1) for row in X])
    starts = [partition(evidence, 0 * labels)]
    starts += [extended(evidence, labels)] if labels.max() > 0 else []
    return searched(evidence, max(starts, key=lambda start: start.evidence), _ROUNDS, rng)


def _warm(old: Split, sense: int, X: np.ndarray) -> Kriging | None:
    """The last model of the mode that most of these rows belonged to."""
    known = old.labels[sense] if old.sense == sense else {}
    labels = [known[key] for key in map(bytes, X) if key in known]
    return old.fitted[np.argmax(np.bincount(labels))] if labels else None
