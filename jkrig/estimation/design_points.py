"""A design point is the likeliest way for one failure mode to happen, as FORM finds it.

The search runs on the surrogate's mean, from failures that a sampler has found. So it reaches every
region that carries a share of the risk, where FORM from the origin reaches only one.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from scipy.optimize import minimize

from jkrig.estimation.integrand import Integrand
from jkrig.estimation.sample_average import margins_at
from jkrig.measures.margins import Structure
from jkrig.numerics.compiling import host_jit
from jkrig.numerics.types import Rng
from jkrig.problem.space import InputSpace
from jkrig.sampling.densities import Samples, resample
from jkrig.sampling.designs import farthest_points

_STARTS = 24
_SAME = 0.25  # Two points within this distance in standard normals are one.
_LEAST_SHARE = 0.005  # A mode with less of the risk than this is left out.
_FEASIBLE = 1e-4


class Corner(NamedTuple):
    u: np.ndarray
    columns: tuple[int, ...]  # These margins all fail there.
    share: float  # The mode has this share of the risk. Modes may overlap, so shares can exceed 1.


def design_points(
    space: InputSpace, integrand: Integrand, x: np.ndarray, samples: Samples, rng: Rng
) -> list[Corner]:
    """Find the design points of the integrand's event, with the likeliest mode first."""
    plain = replace(integrand, with_error=False)
    margins = margins_at(plain, x, samples.u)
    mass = samples.weights * (margins.system() > 0)
    if not mass.any():
        return []
    rows = np.unique(resample(mass, 64 * _STARTS, rng))
    rows = rows[farthest_points(samples.u[rows], samples.u[:0], min(_STARTS, len(rows)))]
    found: list[tuple[np.ndarray, tuple[int, ...]]] = []
    for row in rows:
        columns = tuple(sorted(_cut_set(margins.structure, np.asarray(margins.mean[row]))[1]))
        u = _nearest(space, plain, x, samples.u[row], columns)
        if u is not None and all(np.linalg.norm(u - old) > _SAME for old, _ in found):
            found.append((u, columns))
    corners = []
    for u, columns in found:
        # The failures of these margins are shared out among their points, by direction.
        rivals = np.array([own for own, others in found if others == columns])
        depths = samples.u @ rivals.T / (radii := np.linalg.norm(rivals, axis=1)) - radii
        is_own = (rivals[np.argmax(depths, axis=1)] == u).all(axis=1)
        is_own &= np.all(np.asarray(margins.mean)[:, columns] > 0, axis=1)
        corners.append(Corner(u, columns, float(mass @ is_own / mass.sum())))
    return sorted((own for own in corners if own.share >= _LEAST_SHARE), key=lambda own: -own.share)


def _cut_set(structure: Structure | int, means: np.ndarray) -> tuple[float, set[int]]:
    """Give a system's margin at one sample, and the margins whose failure makes it fail there."""
    if isinstance(structure, int):
        return means[structure], {structure}
    parts = [_cut_set(part, means) for part in structure.parts]
    if structure.kind != "parallel":
        return max(parts, key=lambda own: own[0])
    return min(margin for margin, _ in parts), {column for _, own in parts for column in own}


@host_jit
def _with_slopes(integrand: Integrand, x: Array, u: Array) -> tuple[Array, Array]:
    def means(u: Array) -> tuple[Array, Array]:
        return (integrand.margins(integrand.at(x, u[None])).mean[0],) * 2

    slopes, values = jax.jacrev(means, has_aux=True)(u)
    return values, slopes


def _nearest(
    space: InputSpace,
    integrand: Integrand,
    x: np.ndarray,
    start: np.ndarray,
    columns: tuple[int, ...],
) -> np.ndarray | None:
    """Find the nearest point at which all these margins fail. Discrete inputs keep their values."""
    scores, whitener = space.scores(start), space.from_scores(np.eye(len(start))).T
    bounds = [(-np.inf, np.inf)] * len(start)
    for place, marginal in space.random.discrete.items():
        low, high = map(float, marginal.stretch(scores[place]))
        bounds[place] = low + _FEASIBLE, high - _FEASIBLE

    def margins(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, slopes = jax.device_get(_with_slopes(integrand, x, whitener @ scores))
        return values[[*columns]], np.nan_to_num(slopes[[*columns]] @ whitener)

    # In the units of their slopes, the margins are distances.
    units = np.linalg.norm(margins(scores)[1], axis=1) + 1e-12
    limit = {
        "type": "ineq",
        "fun": lambda own: margins(own)[0] / units,
        "jac": lambda own: margins(own)[1] / units[:, None],
    }
    best = minimize(
        lambda own: (np.sum((whitener @ own) ** 2) / 2, whitener.T @ whitener @ own),
        scores,
        jac=True,
        method="SLSQP",
        bounds=bounds,
        constraints=limit,
        options={"maxiter": 200, "ftol": 1e-9},
    )
    u, distances = whitener @ best.x, margins(best.x)[0] / units
    is_found = np.all(distances > -_FEASIBLE) and _FEASIBLE < u @ u <= start @ start + _FEASIBLE
    return u if is_found else None
