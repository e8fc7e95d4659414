"""`propagate` returns a `Spread`."""

import os
from functools import cached_property

import numpy as np

from jkrig.common.entries import entries_of
from jkrig.common.names import unknown
from jkrig.estimation.sobol import SobolIndices
from jkrig.numerics.seeds import Seed, number_of
from jkrig.questions.spread.findings import SpreadFindings
from jkrig.questions.spread.statistics import STATISTICS
from jkrig.running.results import Revisable, with_error
from jkrig.storage.export import write_csv

_SAMPLES = 2**16

Value = float | np.ndarray


class Spread(Revisable):
    """The answer of `propagate`. Errors are standard errors, of the surrogate and the sampling.

    It also has `x`, `nfev`, `history` and `simulations`, as a `Result` does. In `history`, `fun`
    holds each response's mean, deviation, and 1 % and 99 % quantiles in turn, for those that are
    one number. An array's statistics are arrays, with those of each entry.

    Example:
        >>> problem = jkrig.Problem(lambda p: {"y": 2 * p["a"]}, uncertain={"a": dist.Normal(1, 3)})
        >>> spread = jkrig.propagate(problem)
        >>> round(spread.mean["y"], 2), round(spread.std["y"], 2)
        (2.0, 6.0)
    """

    _inner: SpreadFindings

    def _by_response(self, statistic: str, *, errors: bool = False) -> dict[str, Value]:
        answer = self._inner.answer
        numbers = (answer.errors if errors else answer.values).reshape(-1, len(STATISTICS))
        own = numbers[:, list(STATISTICS).index(statistic)].tolist()
        field = statistic + "_error" * errors
        arrays = {n: getattr(b, field).reshape(b.curve.shape) for n, b in answer.bands.items()}
        return dict(zip(self._inner.task.responses, own, strict=True)) | arrays

    @property
    def mean(self) -> dict[str, Value]:
        """Give the mean of each response."""
        return self._by_response("mean")

    @property
    def mean_error(self) -> dict[str, Value]:
        """Give the standard error of each response's mean."""
        return self._by_response("mean", errors=True)

    @property
    def std(self) -> dict[str, Value]:
        """Give the standard deviation of each response."""
        return self._by_response("std")

    @property
    def std_error(self) -> dict[str, Value]:
        """Give the standard error of each response's standard deviation."""
        return self._by_response("std", errors=True)

    def _quantile(self, response: str, level: float) -> tuple[Value, Value]:
        if bands := self._inner.answer.bands.get(response):
            value, error = self._inner.band(response, level).reshape(2, *bands.curve.shape)
            return value.copy(), error.copy()
        if response not in self._inner.task.responses:
            raise ValueError(unknown("response", response, self.mean))
        return self._inner.quantile(response, level)

    def quantile(self, response: str, level: float) -> Value:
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

    def quantile_error(self, response: str, level: float) -> Value:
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
        """Give each response's `first` and `total` indices by uncertain input, ignoring noise.

        `first_error` and `total_error` are their standard errors. An array or a field of inputs
        counts as one. An array response's indices are shares of the total variance of its entries.
        """
        return self._inner.sobol(_SAMPLES)

    def sample(self, count: int, *, seed: Seed = 0) -> dict[str, np.ndarray]:
        """Draw the inputs, and predict the responses there; with their noise, if that is random.

        Args:
            count: How many samples.
            seed: The same seed gives the same samples.

        Returns:
            An array for each input and each response.
        """
        return self._inner.sample(count, number_of(seed))

    def table(self) -> dict[str, np.ndarray]:
        """A row for each response or entry: mean, deviation, 1 % and 99 % quantiles, and errors.

        Returns:
            Columns by name, ready for `pandas.DataFrame`.
        """
        answer, names = self._inner.answer, list(self._inner.task.responses)
        rows = [np.column_stack([answer.values, answer.errors]).reshape(-1, 2 * len(STATISTICS))]
        for name, own in answer.bands.items():
            names += entries_of(name, own.curve.shape)
            tails = (part for level in (0.01, 0.99) for part in self._inner.band(name, level))
            rows.append(np.column_stack([own.mean, own.mean_error, own.std, own.std_error, *tails]))
        heads = [head for name in STATISTICS for head in (name, f"{name} error")]
        return {"response": np.array(names, object)} | dict(
            zip(heads, np.vstack(rows).T, strict=True)
        )

    def to_csv(self, path: str | os.PathLike) -> None:
        """Write `table` to a file.

        Args:
            path: The file, which is written whole or not at all.
        """
        write_csv(self.table(), path)

    def _summary(self) -> dict[str, object]:
        answer, rows = self._inner.answer, dict[str, object]()
        cells = np.reshape(
            list(map(with_error, answer.values, answer.errors)), (-1, len(STATISTICS))
        )
        for name, own in zip(self._inner.task.responses, cells, strict=True):
            rows[f"response {name}"] = ", ".join(map("{} {}".format, STATISTICS, own))
        for name, bands in answer.bands.items():
            rows[f"response {name}"] = (
                f"shape {bands.curve.shape}, means {bands.mean.min():.4g} to {bands.mean.max():.4g}"
                f", std up to {with_error(bands.std.max(), bands.std_error[bands.std.argmax()])}"
            )
        return rows | self._tail()
