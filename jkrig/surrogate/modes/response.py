"""One response's runs are searched for modes or for a link, and the models of those are fitted."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product
from typing import NamedTuple, cast

import numpy as np

from jkrig.kriging.data import Data, Scaling
from jkrig.kriging.posterior import Kriging
from jkrig.measures.link import Link
from jkrig.measures.prediction import Role
from jkrig.numerics.compiling import host_jit
from jkrig.numerics.tiles import in_chunks
from jkrig.numerics.types import Rng
from jkrig.problem.task import Task
from jkrig.surrogate.modes import models
from jkrig.surrogate.modes.evidence import Evidence
from jkrig.surrogate.modes.facets import facets_of
from jkrig.surrogate.modes.jumps import JumpEvidence
from jkrig.surrogate.modes.latent import Latent, Warm, latent
from jkrig.surrogate.modes.links import linked
from jkrig.surrogate.modes.partition import Partition, extended, searched
from jkrig.surrogate.modes.stack import Marginals, Member, normal_scores
from jkrig.surrogate.transforms import input_warp, scale_warp

_ROUNDS = 2
_TOGETHER = 4  # Modes are padded to multiples of this, since each number compiles anew.
_REACH = 6.0  # No run lies more deviations of the inputs beyond the edge of a plateau.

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
    latent: Warm | None = None
    gate: Warm | None = None
    is_linked: bool = False  # A link is in use, and no modes.
    link_lost_at: int = 0  # A link last lost to firm modes at so many rows.

    @property
    def is_rough(self) -> bool:
        return bool(self.role) or self.is_linked


class Parts(NamedTuple):
    """`Parts` are the columns that stand for one response."""

    members: list[Member]
    roles: list[Role]
    is_logged: bool = False
    link: Link | None = None


class Through(NamedTuple):
    """A `Through` is the response as one latent process, seen through a link."""

    parts: Parts
    densities: np.ndarray  # These are as `Found.densities`, but log probabilities on a plateau.
    warm: Warm | None


class Found(NamedTuple):
    """A `Found` is the outcome of the search for modes on one scale of the response."""

    response: "Response"
    labels: dict[Role, Labels]
    role: Role
    best: Partition
    densities: np.ndarray  # These are its leave-one-out log densities, in the response's own unit.


class _View(NamedTuple):
    """A `_View` holds the rows, with the inputs on one scale."""

    data: Data
    scaling: Scaling
    in_scores: bool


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
class Response:
    task: Task
    X: np.ndarray
    y: np.ndarray
    threshold: float | None  # It is None if no event reads the response.
    marginals: Marginals
    is_logged: bool = False

    def logarithm(self) -> "Response":
        level = self.threshold
        if level is not None:
            level = np.log(level if level > 0 else self.y.min() / 2)
        return replace(self, y=np.log(self.y), threshold=level, is_logged=True)

    @cached_property
    def views(self) -> list[_View]:
        data = Data(self.X, self.y[:, None], np.ones(len(self.X)))
        return _views(self.task, data, self.marginals)

    @cached_property
    def inputs(self) -> list[np.ndarray]:
        return [scaling.inputs(data.X, np) for data, scaling, _ in self.views]

    @property
    def unit(self) -> float:
        return float(self.views[0].scaling.y_scale[0])

    @cached_property
    def evidences(self) -> dict[Role, Evidence]:
        # The modes' prior needs some level that they pass.
        y = (self.y - (np.median(self.y) if self.threshold is None else self.threshold)) / self.unit
        extremes = {role: Evidence(self.inputs, role * y) for role in (Role.LEAST, Role.GREATEST)}
        return extremes | {Role.BRANCH: JumpEvidence(self.inputs, y)}

    def searched(self, old: Split, rng: Rng) -> Found:
        found, keys = dict[Role, Partition](), list(map(bytes, self.X))
        for role, evidence in self.evidences.items():
            known = np.array([old.labels.get(role, {}).get(key, -1) for key in keys])
            starts = [0 * known] + [known] * bool(known.max() > 0)
            if role == Role.BRANCH:  # The two largest of the modes found may be its branches.
                starts += [_two_largest(p.labels) for p in found.values() if len(p.modes) > 1]
            start = max((extended(evidence, own) for own in starts), key=lambda p: p.evidence)
            found[role] = searched(evidence, start, _ROUNDS, rng)
        found = {r: p for r, p in found.items() if r == Role.LEAST or len(p.modes) > 1}
        labels = {r: dict(zip(keys, own.labels.tolist(), strict=True)) for r, own in found.items()}
        role, best = max(found.items(), key=lambda item: item[1].evidence)
        stretch = np.log(self.unit) + self.is_logged * self.y
        return Found(self, labels, role, best, best.loo_densities - stretch)

    def modelled(self, found: Found, old: Split, rng: Rng) -> tuple[Split, Parts]:
        """Fit a model to each of the modes that were `found`, and to their gate."""
        (_, labels, role, best, _), members, fitted, warm_gate = found, [], [], None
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
                rows, _ = models.bounded(model, data.rows(tightest), role)
            members.append(Member(model, rows, in_scores))
            fitted.append((mode.view, usual))
        if role == Role.BRANCH:
            data, signs = self.views[0].data, np.where(best.labels == 0, 1, -1)
            side, gates = self._of_signs(replace(data, y=0 * data.y), signs, 1.0, old.gate, rng)
            members, warm_gate = members[::side], gates[0].warm if len(gates) == 1 else None
            for (model, rows, *_), sign in product(gates, (side, -side)):
                members.append(Member(model, replace(rows, y=sign * rows.y), False))
            roles = [role] * 2 + [Role.GATE] * 2 * len(gates)
        else:
            members += [models.padding_mode(members[-1], role)] * (-len(members) % _TOGETHER)
            roles = [role] * len(members)
        counts, plane = np.bincount(best.labels), np.count_nonzero(np.ptp(self.X, axis=0)) + 1
        sparse = tuple(self.X[best.labels == k] for k in np.flatnonzero(counts < plane))
        firm = bool(np.sum(counts > plane + 1) > 1)
        split = Split(labels, role, tuple(fitted), sparse, firm, gate=warm_gate)
        return split, Parts(members, roles, self.is_logged)

    def _of_signs(
        self, data: Data, signs: np.ndarray, unit: float, warm: Warm | None, rng: Rng
    ) -> tuple[int, list[Latent]]:
        """Give `Facets.side`, and each facet's process, which lies beyond the `data` by `signs`."""
        found = facets_of(cast(JumpEvidence, self.evidences[Role.BRANCH]), signs, rng)
        scaling, warm, fitted = self.views[0].scaling, warm if len(found.rows) == 1 else None, []
        for rows, gate in zip(found.rows, found.gates, strict=True):
            own = data.rows(rows)
            priors = models.of_signs(own, scaling, gate.depths[rows], signs[rows], unit)
            fitted.append(latent(own, signs[rows], scaling, priors, warm, rng))
        return found.side, fitted

    def through_link(self, old: Split, rng: Rng) -> Through | None:
        if not (found := linked(self.X, self.y, self.inputs, self.threshold)):
            return None
        link, values, signs, slopes = found
        own, unit = signs == 0, float(link.unit)
        if not own.any():  # The response is only pass or fail.
            data = replace(self.views[0].data, y=values[:, None])
            side, facets = self._of_signs(data, signs, unit, old.latent, rng)
            members = [Member(each.prior, each.rows, False) for each in facets]
            parts = Parts(members, [Role(side)] * len(members), link=link)
            return Through(parts, 0 * values, facets[0].warm if len(facets) == 1 else None)
        edge = np.median(values[~own] if signs.any() else values)
        mode = Evidence([Z[own] for Z in self.inputs], (values[own] - edge) / unit).mode(own[own])
        data, scaling, in_scores = self.views[mode.view]
        data = replace(data, y=values[:, None])
        # A few rows beside a plateau understate the slope, and cannot show a bend.
        steeper = max(mode.slope * unit, np.abs(values - edge).max() / _REACH)
        shapes = [(mode.length_index, mode.slope * unit), *product(models.PLAIN, [steeper])]
        priors = [models.isotropic(data.rows(own), scaling, *shape) for shape in shapes]
        fitted = latent(data, signs, scaling, priors, old.latent, rng, mode.view)
        parts = Parts([Member(fitted.prior, fitted.rows, in_scores)], [Role.LEAST], link=link)
        return Through(parts, fitted.densities + own * np.log(slopes), fitted.warm)


def _two_largest(labels: np.ndarray) -> np.ndarray:
    first, second = np.argsort(-np.bincount(labels))[:2]
    return np.select([labels == first, labels == second], [0, 1], -1)


def _warm(old: Split, role: Role, view: int, X: np.ndarray) -> Kriging | None:
    """Give the last model of the mode that had most of these rows, if it had the same view."""
    known = old.labels[role] if old.role == role else {}
    labels = [known[key] for key in map(bytes, X) if key in known]
    then, model = old.fitted[np.argmax(np.bincount(labels))] if labels else (view, None)
    return model if then == view else None
