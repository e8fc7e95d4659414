"""The simulations so far, as strategies see them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jkrig.problem.outputs import Output


def derivative_name(response: str, variable: str) -> str:
    """Derivatives are stored as responses of their own."""
    return f"d({response})/d({variable})"


class Request(NamedTuple):
    """Points that a step asked for, and the row at which their results should begin."""

    first: int
    points: np.ndarray


@dataclass(frozen=True)
class Simulations:
    """One row for each point tried, in the order proposed; a retry replaces its first attempt."""

    points: np.ndarray  # (rows, design variables + uncertain inputs)
    responses: dict[str, np.ndarray]
    failed: np.ndarray
    remaining: float = np.inf  # Calls left in the budget
    proposed: int = 0  # The study's own points, which follow those that the user gave as `data`

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: np.ndarray | slice) -> "Simulations":
        responses = {name: values[rows] for name, values in self.responses.items()}
        return replace(
            self, points=self.points[rows], responses=responses, failed=self.failed[rows]
        )

    def columns(self, outputs: Sequence[Output]) -> np.ndarray:
        """(rows, outputs) responses, on their own scales."""
        return np.column_stack([self.responses[output.response] for output in outputs])

    @property
    def succeeded(self) -> "Simulations":
        return self[~self.failed]

    def affordable(self, count: float) -> int:
        return int(max(0, min(count, self.remaining)))

    def results_of(self, request: Request) -> "Simulations | None":
        """As many as the budget allowed; None if other points were simulated in their place."""
        rows = self[request.first : request.first + len(request.points)]
        asked = request.points[: len(rows)]
        rounding = 1e-7 * np.abs(asked).max(axis=0, initial=0)  # Of another machine
        return rows if np.all(np.abs(rows.points - asked) <= rounding) else None
