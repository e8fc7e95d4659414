"""The simulations so far, as strategies see them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jkrig.problem.prediction import Channel


def derivative_name(response: str, variable: str) -> str:
    """Derivatives are stored as responses of their own."""
    return f"d({response})/d({variable})"


@dataclass(frozen=True)
class Observations:
    """One row for each point tried, in the order proposed; a retry replaces its first attempt."""

    points: np.ndarray  # (rows, design variables + uncertain inputs)
    responses: dict[str, np.ndarray]
    failed: np.ndarray
    remaining: float = np.inf  # Calls left in the budget

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: np.ndarray | slice) -> "Observations":
        responses = {name: values[rows] for name, values in self.responses.items()}
        return replace(
            self, points=self.points[rows], responses=responses, failed=self.failed[rows]
        )

    def columns(self, channels: Sequence[Channel]) -> np.ndarray:
        """(rows, channels) responses, on their own scales."""
        return np.column_stack([self.responses[channel.response] for channel in channels])

    @property
    def succeeded(self) -> "Observations":
        return self[~self.failed]
