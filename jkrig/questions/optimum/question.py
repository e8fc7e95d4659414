"""`minimize` asks for the design with the least objective, within constraints."""

from collections.abc import Sequence
from typing import Unpack

from jkrig.learning.settings import Strategy
from jkrig.measures.expectations import Expected
from jkrig.numerics.types import Json
from jkrig.optimize.answer import Answer
from jkrig.problem.problem import Problem
from jkrig.problem.task import Limit, Objective
from jkrig.problem.variables import Design
from jkrig.questions.optimum.ego import EGO
from jkrig.questions.optimum.frugal import Frugal
from jkrig.questions.optimum.result import Result
from jkrig.running.api import Options, answered, with_options
from jkrig.running.question import Question
from jkrig.running.record import Record
from jkrig.running.results import Iteration
from jkrig.running.verdict import so_far, stated_number


class Optimum(Question):
    kind, takes_constraints = "minimize", True
    result = Result
    strategies = Frugal, EGO
    printed = "fun", "error", "constraints", "constraint_errors"
    title, verb = "Design study", "Minimise"
    section = """
{{ table(tables.design(record), "design") }}
{% if answered and record.statement.constraints %}
{{ table(tables.constraints(record), "constraints") }}
<p class="note">A constraint counts as kept within two of its standard errors (±).</p>
{% endif %}
"""

    @classmethod
    def is_asked(cls, problem: object, objective: object, x: object) -> bool:
        is_single = not (objective is None or isinstance(objective, list | tuple))
        return is_single and x is None and bool(getattr(problem, "design", True))

    @property
    def default_strategy(self) -> Strategy:
        is_exact = not self.problem.uncertain and not self.problem.noise
        are_plain = all(type(measure) is Expected for measure in self.measures)
        has_target = any(constraint.is_target for constraint in self.constraints)
        return EGO() if is_exact and are_plain and not has_target else Frugal()

    def headline(self, answer: Answer, latest: Iteration) -> Json:
        limited = {"constraints": latest.constraints.tolist()} if self.constraints else {}
        return super().headline(answer, latest) | {"x": latest.x} | limited

    @classmethod
    def opening(cls, record: Record) -> list[str]:
        gave_up = record.ended and not record.success
        best = "last design of an unsuccessful search" if gave_up else "best design"
        return stated_number(record, f"at the {best}{so_far(record)}, ")


@with_options
def minimize(
    problem: Problem,
    objective: Objective,
    *,
    constraints: Sequence[Limit] = (),
    start: Design | None = None,
    **options: Unpack[Options],
) -> Result:
    """Find the design that minimises `objective`, from as few simulations as possible.

    Args:
        problem: The simulator with its variables.
        objective: A measure such as `Fragility`, a response's name for its expectation, or a
            known function of the design.
        constraints: `measure <= limit`, `measure >= limit`, `measure == target`, or known
            functions of the design that must not be positive.
        start: A first guess, by name.
        strategy: An object or a name from `jkrig.strategies`; by default chosen for the problem.
        budget: A hard limit on simulator calls, failed ones and retries included. A cheap run
            counts by its cost.
        seed: The same seed gives the same result.
        data: Existing simulations to start from, at no cost to the budget: columns by name, the
            path of a table, or a list of paths of tables with the same rows.
        directory: Keep the study there. The same call resumes it, also with another budget,
            strategy, start or seed.
        retries: Further attempts for a failed simulation; 1 by default.
        executor: Any `concurrent.futures` executor, a Dask client, or an executor of submitit.
        workers: Or this many local processes.
        timeout: Seconds after which a simulation counts as failed.
        progress: True or False; by default it shows on a terminal and in a notebook.
        same_simulator: Resume although the simulator has changed, since its results have not.

    Returns:
        The design with its estimates, their errors, and all simulations.

    Example:
        >>> problem = jkrig.Problem(
        ...     lambda p: {"loss": (p["a"] - p["b"]) ** 2},
        ...     design={"a": (0.0, 3.0)},
        ...     uncertain={"b": dist.Normal(1.0, 0.2)},
        ... )
        >>> round(jkrig.minimize(problem, jkrig.Expected("loss")).x["a"], 1)
        1.0

    Source:
        Taflanidis and Medina (2014), "Adaptive Kriging for Simulation-Based Design under
        Uncertainty".
    """
    if objective is None:
        raise TypeError("an objective is a measure, a response's name or a function, not None")
    if isinstance(objective, list | tuple):
        raise TypeError("minimize takes one objective; for several, use jkrig.pareto")
    return answered(Optimum, problem, [objective], constraints, start, options=options)
