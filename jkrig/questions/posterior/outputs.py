"""The surrogate's outputs are the measured responses' entries, or a long curve's components."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jkrig.common.entries import entries_of
from jkrig.kriging.reduced.basis import Basis, Components
from jkrig.problem.arrays import alike, rows_of, with_arrays_alike
from jkrig.problem.simulations import Simulations

_MOST_ENTRIES = 64
_COMPONENTS = 32


class Outputs(NamedTuple):
    """`Outputs` say how one response follows from some of the surrogate's columns."""

    name: str
    shape: tuple[int, ...]
    first: int
    basis: Basis | None  # Without one, each entry is a column.

    @property
    def columns(self) -> list[str]:
        if self.basis:
            return [f"component {i + 1} of {self.name}" for i in range(len(self.basis.vectors))]
        return list(map(str, entries_of(self.name, self.shape)))

    def weights(self, entries: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Give for each entry its columns, their weights, its centre and its truncation error."""
        none, basis = np.zeros(len(entries)), self.basis
        if basis is None:
            return self.first + entries[:, None], 1 + none[:, None], none, none
        columns = self.first + np.tile(np.arange(len(basis.vectors)), (len(entries), 1))
        own = (basis.vectors * basis.unit).T, basis.centre, basis.truncation
        weights, centre, truncation = (np.asarray(part)[entries] for part in own)
        return columns, weights, centre, truncation


def outputs_of(names: list[str], data: Simulations) -> tuple[tuple[Outputs, ...], Simulations]:
    """Give the responses' outputs, and the simulations with those as their responses."""
    arrays = [n for n in names if n in data.arrays and alike(data.succeeded.arrays[n]).any()]
    data, found, first = with_arrays_alike(data, arrays), [], 0
    for name in names:
        rows, basis = rows_of(data.succeeded, name), None
        if rows[0].size > _MOST_ENTRIES:
            basis = Components.of(rows.reshape(len(rows), -1)).basis(_COMPONENTS)
        found.append(Outputs(name, rows.shape[1:], first, basis))
        first += len(found[-1].columns)
    levels = [_with_columns(found, own) for own in data.levels]
    return tuple(found), replace(levels[0], cheaper=tuple(levels[1:]))


def _with_columns(outputs: list[Outputs], data: Simulations) -> Simulations:
    """A cheap run whose array has another shape than the full simulator's counts as failed."""
    columns, failed = dict(data.responses), data.failed
    for own in (own for own in outputs if own.shape):
        gap = np.full(own.shape, np.nan)
        arrays = (
            a if getattr(a, "shape", ()) == own.shape else gap
            for a in data.arrays.get(own.name, [None] * len(data))
        )
        rows = np.reshape(list(arrays), (len(data), gap.size))
        failed = failed | np.isnan(rows).any(axis=1)
        columns |= zip(
            own.columns, (own.basis.coefficients(rows) if own.basis else rows).T, strict=True
        )
    return replace(data, responses=columns, failed=failed)
