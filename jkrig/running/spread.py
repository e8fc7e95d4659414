"""What `propagate` returns."""

import os
from functools import cached_property
from typing import cast

import numpy as np

from jkrig.common.names import unknown
from jkrig.estimation.sobol import SobolIndices, sobol_indices
from jkrig.kriging.model import Model
from jkrig.optimize.statistics import STATISTICS
from jkrig.running.results import Reported, with_error
from jkrig.storage.export import write_csv

_SAMPLES = 2**16


class Spread(Reported):
    """The answer of `propagate`. Errors are standard errors, of the surrogate and the sampling.

    It also has `x`, `nfev`, `history` and `simulations`, as a `Result` does. In `history`, `fun`
    holds each response's mean, deviation, and 1 % and 99 % quantiles in turn.

    Example:
        >>> problem = jkrig.Problem(lambda p: {"y": 2 * p["a"]}, uncertain={"a": dist.Normal(1, 3)})
        >>> spread = jkrig.propagate(problem)
        >>> round(spread.mean["y"], 2), round(spread.std["y"], 2)
        (2.0, 6.0)
    """

    def _by_response(self, numbers: np.ndarray, statistic: str) -> dict[str, float]:
        own = numbers[list(STATISTICS).index(statistic) :: len(STATISTICS)]
        return dict(zip(self._inner.task.responses, own.tolist(), strict=True))

    @property
    def mean(self) -> dict[str, float]:
        """By response."""
        return self._by_response(self._inner.answer.values, "mean")

    @property
    def mean_error(self) -> dict[str, float]:
        """By response."""
        return self._by_response(self._inner.answer.errors, "mean")

    @property
    def std(self) -> dict[str, float]:
        """The standard deviation, by response."""
        return self._by_response(self._inner.answer.values, "std")

    @property
    def std_error(self) -> dict[str, float]:
        """By response."""
        return self._by_response(self._inner.answer.errors, "std")

    def _quantile(self, response: str, level: float) -> tuple[float, float]:
        if response not in self._inner.task.responses:
            raise ValueError(unknown("response", response, self._inner.task.responses))
        return self._inner.quantile(response, level)

    def quantile(self, response: str, level: float) -> float:
        """The value that a response stays below with a given probability.

        The runs were chosen for levels from 0.01 to 0.99. For a rare event, use
        `failure_probability`.

        Args:
            response: Its name.
            level: That probability.

        Returns:
            The quantile.
        """
        return self._quantile(response, level)[0]

    def quantile_error(self, response: str, level: float) -> float:
        """The standard error of a `quantile`.

        Args:
            response: Its name.
            level: The quantile's.

        Returns:
            The error.
        """
        return self._quantile(response, level)[1]

    @cached_property
    def sobol(self) -> dict[str, SobolIndices]:
        """By response, the `first` and `total` indices of each uncertain input; noise aside."""
        task = self._inner.task
        model = cast(Model, self.model)
        indices = sobol_indices(model, task.problem, x=self.x, samples=_SAMPLES, seed=task.seed)
        return {
            response: SobolIndices(*({n: v[place] for n, v in kind.items()} for kind in indices))
            for place, response in enumerate(task.responses)
        }

    def sample(self, count: int, *, seed: int = 0) -> dict[str, np.ndarray]:
        """Draw the inputs, and predict the responses there; with their noise, if that is random.

        Args:
            count: How many samples.
            seed: The same seed gives the same samples.

        Returns:
            An array for each input and each response.
        """
        return self._inner.sample(count, seed)

    def table(self) -> dict[str, np.ndarray]:
        """A row for each response, with its mean, deviation, 1 % and 99 % quantiles, and errors.

        Returns:
            Columns by name, ready for `pandas.DataFrame`.
        """
        table, answer = (
            {"response": np.array(self._inner.task.responses, object)},
            self._inner.answer,
        )
        for place, name in enumerate(STATISTICS):
            table[name] = answer.values[place :: len(STATISTICS)]
            table[f"{name} error"] = answer.errors[place :: len(STATISTICS)]
        return table

    def to_csv(self, path: str | os.PathLike) -> None:
        """Write `table` to a file.

        Args:
            path: The file, which is written whole or not at all.
        """
        write_csv(self.table(), path)

    def _summary(self) -> dict[str, object]:
        table = self.table()
        rows = {
            f"response {name}": ", ".join(
                f"{own} {with_error(table[own][row], table[f'{own} error'][row])}"
                for own in STATISTICS
            )
            for row, name in enumerate(table["response"])
        }
        return rows | self._tail()
