"""A region with corners is the intersection of several smooth ones, each bounded by one facet.

One smooth process would render a corner as a saddle, and so suspect a twin region opposite it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, log_expit

from jkrig.numerics.types import Rng
from jkrig.surrogate.modes.jumps import PLANE, Gate, JumpEvidence
from jkrig.surrogate.modes.models import BOUNDS

_MOST_FACETS = 4
_STARTS = 3
# The planes are fitted under each of these penalties on their slopes in turn, and so sharpen.
_PENALTIES = 1e-2, 1e-4


class Facets(NamedTuple):
    side: int  # The rows with this sign lie inside all facets.
    rows: list[np.ndarray]  # Each facet is told by these: all inside, and those that it shuts out.
    gates: list[Gate]

    @property
    def evidence(self) -> float:
        return sum(gate.evidence for gate in self.gates)


def facets_of(evidence: JumpEvidence, signs: np.ndarray, rng: Rng) -> Facets:
    """Add facets for as long as they explain the rows' signs better."""

    def judged(side: int, rows: list[np.ndarray]) -> Facets:
        return Facets(side, rows, [evidence.gate(signs > 0, BOUNDS, own) for own in rows])

    best = judged(1, [np.ones(len(signs), bool)])
    for count in range(2, _MOST_FACETS + 1 if best.gates[0].length_index != PLANE else 0):
        each = (
            judged(side, _shares(evidence.views[0], signs == side, count, rng)) for side in (1, -1)
        )
        best = max(best, *each, key=lambda own: own.evidence)
        if all(gate.length_index == PLANE for gate in best.gates):
            break
    return best


def _shares(Z: np.ndarray, inside: np.ndarray, count: int, rng: Rng) -> list[np.ndarray]:
    """Give each row outside to the one of `count` planes that shuts it out most surely."""
    basis = np.column_stack([Z, np.ones(len(Z))])
    _, planes = min(_fits(basis, inside, count, rng), key=lambda fit: fit[0])
    owners = np.argmin(basis @ planes, axis=1)
    return [inside | (owners == own) for own in np.unique(owners[~inside])]


def _fits(
    basis: np.ndarray, inside: np.ndarray, count: int, rng: Rng
) -> Iterator[tuple[float, np.ndarray]]:
    """Yield losses and planes, where a row is inside with the product of logistic probabilities."""

    def loss(flat: np.ndarray, penalty: float) -> tuple[float, np.ndarray]:
        depths = basis @ (planes := flat.reshape(-1, count))
        logs = log_expit(depths).sum(axis=1).clip(None, -1e-12)
        misfit = -np.where(inside, logs, np.log(-np.expm1(logs))).sum()
        pulls = np.where(inside, -1, np.exp(logs) / -np.expm1(logs))[:, None] * expit(-depths)
        return misfit + penalty * flat @ flat / 2, (basis.T @ pulls + penalty * planes).ravel()

    for _ in range(_STARTS):
        flat = rng.standard_normal(basis.shape[1] * count)
        for penalty in _PENALTIES:
            flat = (found := minimize(loss, flat, (penalty,), "L-BFGS-B", jac=True, tol=1e-5)).x
        yield found.fun, flat.reshape(-1, count)
