"""`minimize` returns a `Result`."""

from collections.abc import Callable, Mapping
from functools import cached_property

import jax

from jkrig.measures.constraints import Constraint
from jkrig.measures.measure import Measure
from jkrig.questions.optimum.derivative import NonlinearProgram, optimum
from jkrig.running.reliability import Reliability
from jkrig.running.results import Optimised, reliability_of, with_error
from jkrig.sampling.marginals.reading import Distribution


class Result(Optimised[float]):
    """The answer of `minimize`.

    Besides the properties below it has `nfev` (simulator calls), `njev` (those that gave
    derivatives), `cost` (that of the calls, in full runs), `history`,
    and `simulations` (all runs, as columns by name).

    Example:
        >>> problem = jkrig.Problem(
        ...     lambda p: {"loss": (p["a"] - p["b"]) ** 2},
        ...     design={"a": (0.0, 3.0)},
        ...     uncertain={"b": dist.Normal(1.0, 0.2)},
        ... )
        >>> result = jkrig.minimize(problem, "loss")
        >>> result.success, round(result.x["a"], 1), round(result.fun, 2)
        (True, 1.0, 0.04)
    """

    @cached_property
    def _ranking(self) -> dict[str, tuple[float, float]]:
        return self._inner.sensitivity(self._inner.task.index_of(None))

    @cached_property
    def sensitivity(self) -> dict[str, float]:
        """Rank all inputs by falling relative entropy, for the first measure near the optimum.

        A design variable's entropy is relative to a uniform density over the trust region. An
        uncertain array or field is one input.
        """
        return {name: value for name, (value, _) in self._ranking.items()}

    @property
    def sensitivity_error(self) -> dict[str, float]:
        """Give the standard errors of `sensitivity`, from its sample and the surrogate's error."""
        return {name: error for name, (_, error) in self._ranking.items()}

    def reliability(self, index: int | str | Measure | None = None) -> Reliability:
        """The reliability index, design points and derivatives of a probability at `x`.

        Args:
            index: As in `function`; by default the first probability.

        Returns:
            Those, each found when it is first asked for.
        """
        return reliability_of(self._inner, index)

    @property
    def conservative(self) -> dict[str, Callable]:
        """Give the models with which `ConservativeRBDO` chose the design, by event: "P(g < 0)".

        `model` is an ordinary model of the same simulations. Other strategies have no such models.
        """
        return dict(self._inner.answer.conservative)

    def optimum(
        self,
        *,
        measure: Measure | Constraint | None = None,
        index: int | None = None,
        uncertain: Mapping[str, Distribution] | None = None,
    ) -> dict[str, jax.Array]:
        """The surrogate's optimal design near `x`, differentiable in the parameters given.

        Args:
            measure: It replaces the study's like measure, and `measure <= limit` its limit too.
            index: The place of the measure to replace, where that is ambiguous.
            uncertain: Other distributions, by name.

        Returns:
            The design by name, within its bounds and constraints; NaN if no optimum is found.
            `Integer` and `Choice` variables stay as in `x`, and are left out.
        """
        index = self._inner.task.index_of(measure if index is None else index)
        return optimum(self._program, index, measure, uncertain)

    @cached_property
    def _program(self) -> NonlinearProgram:
        own = self._inner
        return NonlinearProgram.of(own.task, own.answer.x, own.answer.values, own.function)

    def _summary(self) -> dict[str, object]:
        limits = zip(
            self._inner.task.constraints, self.constraints, self.constraint_errors, strict=True
        )
        rows = {
            f"constraint {place}": f"{with_error(value, error)} for {constraint}"
            for place, (constraint, value, error) in enumerate(limits, start=1)
        }
        return {"x": self.x, "fun": with_error(self.fun, self.error)} | rows | self._tail()
