"""The evidence for a response that jumps, as where a contact closes or a regime changes."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from jkrig.kriging.censoring import censored
from jkrig.surrogate.modes.evidence import Evidence, Mode, Process, scored

_MOST_SIGNS = 16  # During the search. More change the evidence little.
PLANE = 7
_GATES = {PLANE: 0.0, 2: -2.0}  # By rung, the log prior of a plane and of a bent surface
_SUREST = 3.0  # Of the side on which a gate puts a row, in deviations


class Gate(NamedTuple):
    """A process whose sign says which of two branches holds."""

    evidence: float
    rung: int
    depths: np.ndarray  # By row: how far it lies on that row's own side
    scores: np.ndarray  # The same, in deviations


class JumpEvidence(Evidence):
    """Of a response that is one smooth branch on one side of a surface, and another beyond."""

    most = 2

    @cached_property
    def _gates(self) -> dict[bytes, Gate]:
        return {}

    def gate(self, own: np.ndarray, most: int) -> Gate:
        """The likeliest kind of surface, by the `most` tightest rows."""
        sides, zeros, gates = np.where(own, 1.0, -1.0), np.zeros(len(own)), []
        for rung, prior in _GATES.items():
            K = self.kernel(0, rung) * sides * sides[:, None]
            held = censored(zeros, K.diagonal(), K.__getitem__, zeros, most)
            gates.append(
                Gate(
                    held.log_probability + prior,
                    rung,
                    held.mean,
                    held.mean / np.sqrt(held.variance),
                )
            )
        return max(gates, key=lambda gate: gate.evidence)

    def governing(self, own: np.ndarray, process: Process) -> Mode:
        fit, view, rung, scale, mean, unit, _ = process
        z, density = scored(mean - self.y, scale * unit)
        if not own.all():  # The two branches share the gate.
            if (key := (own ^ own[0]).tobytes()) not in self._gates:
                self._gates[key] = self.gate(own, _MOST_SIGNS)
            gate = self._gates[key]
            scores = np.where(own, gate.scores, -gate.scores).clip(-_SUREST, None)
            fit, density = fit + gate.evidence / 2, density + log_ndtr(scores)
        return Mode(fit, view, rung, np.sqrt(scale), density, 0 * z, np.abs(z))
