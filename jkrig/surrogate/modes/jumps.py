"""This evidence is for a response that jumps, as where a contact closes or a regime changes."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from jkrig.kriging.censoring import censored
from jkrig.surrogate.modes.evidence import Evidence, Mode, Process, scored

_MOST_SIGNS = 16  # The search uses so many rows' signs, since more change the evidence little.
PLANE = 7
# These are the log priors of a plane and of a bent surface, by their index in `LENGTHS`.
GATES = {PLANE: 0.0, 2: -2.0}
_SUREST = 3.0  # A gate counts against a row's side by at most so many deviations.


class Gate(NamedTuple):
    """A `Gate` is a Gaussian process whose sign says which of two branches holds."""

    evidence: float
    length_index: int
    depths: np.ndarray  # For each row, this is how far the gate lies on that row's own side.
    scores: np.ndarray  # These are the depths in standard deviations.


class JumpEvidence(Evidence):
    """`JumpEvidence` scores a response that has one smooth branch on each side of a surface."""

    most = 2

    @cached_property
    def _gates(self) -> dict[bytes, Gate]:
        return {}

    def gate(self, own: np.ndarray, most: int, rows: np.ndarray | bool = True) -> Gate:
        """Give the likeliest kind of surface, as judged by the `most` tightest of the `rows`."""
        sides, zeros, gates = np.where(own, 1.0, -1.0), np.zeros(len(own)), []
        for length_index, prior in GATES.items():
            K = self.kernel(0, length_index) * sides * sides[:, None]
            held = censored(
                zeros, K.diagonal(), K.__getitem__, np.where(rows, zeros, -np.inf), most
            )
            gates.append(
                Gate(
                    held.log_probability + prior,
                    length_index,
                    held.mean,
                    held.mean / np.sqrt(held.variance),
                )
            )
        return max(gates, key=lambda gate: gate.evidence)

    def governing(self, own: np.ndarray, process: Process) -> Mode:
        fit, view, length_index, scale, mean, unit, _ = process
        z, density = scored(mean - self.y, scale * unit)
        survival = 0 * z
        if not own.all():  # The two branches share the gate.
            if (key := (own ^ own[0]).tobytes()) not in self._gates:
                self._gates[key] = self.gate(own, _MOST_SIGNS)
            gate = self._gates[key]
            scores = np.where(own, gate.scores, -gate.scores)
            fit, survival = fit + gate.evidence / 2, log_ndtr(-np.minimum(scores, _SUREST))
        return Mode(fit, view, length_index, np.sqrt(scale), density, survival, np.abs(z))
