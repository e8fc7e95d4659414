"""`pareto` returns a `Front`."""

import os

import numpy as np
from numpy.typing import ArrayLike

from jkrig.measures.measure import Measure, is_probability
from jkrig.problem.variables import Value
from jkrig.questions.front.dominance import log_probability, scaled
from jkrig.running.findings import Findings
from jkrig.running.reliability import Reliability
from jkrig.running.results import Optimised, reliability_of
from jkrig.storage.export import write_csv

# On a straight front the scaled objectives add up to 1, give or take the estimates' noise.
_BULGING = 0.95


class FrontFindings(Findings):
    def logarithmic(self) -> np.ndarray:
        """Tell which objectives of a front are probabilities that span more than two decades."""
        values = self.answer.values[:, : len(self.task.objectives)]
        wide = values.max(axis=0, initial=0) > 100 * values.min(axis=0, initial=1)
        return wide & list(map(is_probability, self.task.objectives))

    def scaled_front(self) -> np.ndarray:
        if not len(values := self.answer.values[:, : len(self.task.objectives)]):
            raise ValueError(f"the front is empty: {self.answer.message}")
        values = np.where(self.logarithmic(), log_probability(values), values)
        return scaled(values, values)

    def knee(self) -> np.intp:
        unit = self.scaled_front()
        total = unit.sum(axis=1)
        # On a straight or concave front nothing bulges, and the most balanced design stands in.
        return np.argmin(total if total.min() < _BULGING else unit.max(axis=1))


class Front(Optimised[np.ndarray]):
    """The answer of `pareto`, ordered by the first objective. Other attributes as in `Result`.

    Example:
        >>> problem = jkrig.Problem(
        ...     lambda p: {"loss": (p["a"] - p["b"]) ** 2},
        ...     design={"a": (0.0, 3.0)},
        ...     uncertain={"b": dist.Normal(1.0, 0.2)},
        ... )
        >>> front = jkrig.pareto(problem, ["loss", lambda x: x["a"]])
        >>> list(front.table())[:3]
        ['a', 'objective 1: E[loss]', 'error 1']
    """

    _inner: FrontFindings

    def _design(self, row: np.intp) -> dict[str, Value]:
        return self._inner.task.space.named(self._inner.answer.x[row])

    def reliability(
        self, index: int | str | Measure | None = None, *, design: int | None = None
    ) -> Reliability:
        """The reliability index, design points and derivatives of a probability at one design.

        Args:
            index: As in `function`; by default the first probability.
            design: Its row in the front; by default the knee's.

        Returns:
            Those, each found when it is first asked for.
        """
        row = int(self._inner.knee()) if design is None else range(len(self.fun))[design]
        return reliability_of(self._inner, index, (row,))

    def knee(self) -> dict[str, Value]:
        """The design that bulges most towards the ideal point, with objectives scaled to [0, 1].

        A probability that spans more than two decades counts by its logarithm, as in `plot`.

        Returns:
            The design by name.
        """
        return self._design(self._inner.knee())

    def compromise(self, weights: ArrayLike) -> dict[str, Value]:
        """The design whose largest weighted, scaled objective is least (Tchebycheff).

        Args:
            weights: One for each objective, none negative.

        Returns:
            The design by name.
        """
        unit = self._inner.scaled_front()
        weights = np.asarray(weights, dtype=float)
        if weights.shape != unit.shape[1:] or not (weights >= 0).all() or not weights.any():
            raise ValueError(
                f"weights must be {unit.shape[1]} numbers, none negative; got {weights}"
            )
        return self._design(np.argmin((weights * unit).max(axis=1) + 1e-6 * unit.sum(axis=1)))

    def table(self) -> dict[str, np.ndarray]:
        """The front's designs, estimates and errors.

        Returns:
            Columns by name, ready for `pandas.DataFrame`.
        """
        table = dict(self.history[-1].x)
        for index, objective in enumerate(self._inner.task.objectives):
            table[f"objective {index + 1}: {objective}"] = self.fun[:, index]
            table[f"error {index + 1}"] = self.error[:, index]
        for index, constraint in enumerate(self._inner.task.constraints):
            table[f"constraint {index + 1}: {constraint}"] = self.constraints[:, index]
            table[f"constraint error {index + 1}"] = self.constraint_errors[:, index]
        return table

    def to_csv(self, path: str | os.PathLike) -> None:
        """Write `table` to a file.

        Args:
            path: The file, which is written whole or not at all.
        """
        write_csv(self.table(), path)

    def _summary(self) -> dict[str, object]:
        columns = zip(self._inner.task.objectives, self.fun.T, strict=True)
        ranges = {
            f"{i + 1}: {o}": f"{v.min():.4g} to {v.max():.4g}"
            for i, (o, v) in enumerate(columns)
            if len(v)
        }
        knee = {"knee": self.knee()} if len(self.fun) else {}
        return {"designs": len(self.fun)} | ranges | knee | self._tail()
