"""The one loop takes a new question, runs that it did not ask for, and explicit settings."""

from dataclasses import dataclass

import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import FAILS, ROOT, parabola, plane, tracking
from scipy.stats import norm

import jkrig
from jkrig import strategies
from jkrig.common.facade import inner
from jkrig.estimation.model_error import posterior_at
from jkrig.learning.assessment import Assessment
from jkrig.learning.checks.probes import Claim
from jkrig.learning.loop import Loop
from jkrig.learning.method import method_of
from jkrig.learning.refinement import refinement
from jkrig.learning.settings import Strategy
from jkrig.optimize.answer import Answer
from jkrig.optimize.subproblem import Subproblem
from jkrig.running.api import answered
from jkrig.running.question import Question
from jkrig.running.results import Estimated


class Value(Assessment):
    reason = "the value is known"

    def __init__(self, evidence, rng):
        super().__init__(evidence)
        self.unit = unit = self.space.to_unit(self.task.start)
        self.subproblem = Subproblem.of(self.task, evidence.surrogate, evidence.fitted)
        (criterion,) = self.subproblem.criteria
        self.posterior = own = posterior_at(criterion.score(unit, 1024, rng), unit, rng)
        values, errors = np.array([own.estimates[0].value]), own.deviations * criterion.spread
        self.answer = Answer(self.task.start, values, errors, evidence.surrogate)
        self.passes = errors[0] < 1e-3

    def claims(self):
        return [Claim(self.subproblem, self.task.start, self.answer.values)]

    def batch_size(self, settled):
        return 4

    def next_runs(self, rule, allowance, data, rng):
        needs = [(self.posterior, np.ones(1))]
        return refinement(self.subproblem, self.unit[None], needs, rule, data, allowance, rng)


@dataclass(frozen=True)
class Evaluating(Strategy):
    kernel: str = "auto"


@method_of.register(Evaluating)
class EvaluatingMethod(Loop):
    solves, usual_start, usual_limit = ("evaluate",), 8, 100

    def assess(self, evidence, rng):
        return Value(evidence, rng)


class Evaluation(Question):
    kind, is_fixed, title = "evaluate", True, "One value"
    result, strategies = Estimated, (Evaluating,)


@pytest.mark.slow
def test_a_new_question_needs_no_change_to_the_package(tmp_path):
    stated = tracking(), ["loss"], (), {"a": 2.0}
    result = answered(Evaluation, *stated, options={"directory": tmp_path / "study"})
    assert result.success and result.fun == pytest.approx(2.04, abs=3e-3)
    result.report(tmp_path / "report.html")
    assert "The mean of loss is 2.0" in (tmp_path / "report.html").read_text()


def test_the_loop_stays_short_and_nothing_is_imported_by_name():
    assert len((ROOT / "jkrig" / "learning" / "loop.py").read_text().splitlines()) < 200
    assert not [p for p in (ROOT / "jkrig").rglob("*.py") if "import_module" in p.read_text()]


def finished(study, simulator):
    while trials := study.ask():
        for trial in trials:
            study.tell(trial.id, simulator(trial.inputs))
    return study.result()


def test_runs_can_be_added_at_any_time_for_free(tmp_path):
    def opened():
        return jkrig.Study(tracking(None), "loss", directory=tmp_path, budget=40)

    def add(a):
        opened().add(inputs := {"a": a, "b": 1.1}, parabola(inputs))

    add(0.123)
    first, *others = opened().ask()
    opened().tell(first.id, parabola(first.inputs))
    add(1.234)
    assert opened().ask() == others
    ended = finished(opened(), parabola)
    add(2.345)
    result = finished(opened(), parabola)
    assert result.success and result.x["a"] == pytest.approx(1, abs=0.01)
    assert result.cost == result.nfev == len(result.simulations["a"]) - 3 >= ended.nfev
    assert {0.123, 1.234, 2.345} <= set(inner(result).answer.surrogate.model.X[:, 0])


@pytest.mark.slow
@pytest.mark.lengthy
def test_an_added_run_overturns_an_answer_that_had_missed_it():
    def margin(u, v):
        return 4 - u - 8 * np.exp(-((u + 1) ** 2 + (v - 1) ** 2) / 0.08)

    study = jkrig.Study(problem := plane(margin), FAILS, budget=60)
    assert finished(study, problem.simulator).probability < 2 * norm.cdf(-4)
    study.add({"u": -1, "v": 1}, {"g": margin(-1, 1)})
    assert study.ask() and not study.result().success
    assert finished(study, problem.simulator).probability > 10 * norm.cdf(-4)


@pytest.mark.parametrize(
    ("inputs", "told", "words"),
    [
        ({"a": 1}, {"responses": {"loss": 1}}, r"lacks \['b'\]"),
        ({"a": 1, "b": 1, "B": 1}, {"responses": {"loss": 1}}, "unknown name 'B'"),
        ({"a": np.nan, "b": 1}, {"responses": {"loss": 1}}, r"inputs\['a'\]"),
        ({"a": [1, 2], "b": 1}, {"responses": {"loss": 1}}, "one at a time"),
        ({"a": 1, "b": 1}, {"responses": {"los": 1}}, "needs all of"),
        ({"a": 1, "b": 1}, {}, "either the responses or error"),
        ({"a": 1, "b": 1}, {"error": "diverged", "fidelity": 1}, "at most 0"),
    ],
)
def test_a_bad_run_is_refused_and_leaves_no_trace(inputs, told, words):
    study = jkrig.Study(tracking(None), "loss")
    with pytest.raises(ValueError, match=words):
        study.add(inputs, **told)
    assert not len(inner(study).ledger)


def test_a_setting_that_equals_the_usual_one_counts_as_given():
    def method(strategy, *question):
        return inner(jkrig.Study(*question, strategy=strategy)).stepper.method

    bowl = jkrig.Problem(None, design={"a": (0, 1), "c": jkrig.Choice(["x", "y"])})
    assert method(strategies.EGO(batch=1), bowl, "f").workers == 1
    for given, kernel in ("gaussian", "gaussian"), (None, "blend"):
        front = method(strategies.ModuAim(kernel=given), bowl, ["f", "g"])
        assert front.model(front.task).kernel == kernel
    noisy = jkrig.Problem(None, uncertain={"u": dist.Normal()}, noise="random")
    data = jkrig.problem.simulations.Simulations(np.empty((0, 1)), {}, np.empty(0), proposed=600)
    assert method(strategies.ActiveLearning(limit=600), noisy, FAILS).limit_reached(data)
    assert not method(strategies.ActiveLearning(), noisy, FAILS).limit_reached(data)


def test_added_runs_cure_a_failure_and_are_no_sign_of_an_outage():
    study = jkrig.Study(tracking(None), "loss", retries=0)
    first, *others = study.ask()
    study.tell(first.id, error="the rig was down")
    for trial in others:
        study.tell(trial.id, parabola(trial.inputs))
    for inputs in first.inputs, *({"a": a, "b": 1.0} for a in np.linspace(0.1, 2.9, 20)):
        study.add(inputs, parabola(inputs))
    assert not any(trial.inputs == old.inputs for trial in study.ask() for old in others)
    assert not inner(study.result()).data.failed.any()


def test_every_tuning_constant_is_in_one_group_of_the_ablation():
    from ablation import GROUPS, TUNING

    assert sorted(name for _, changes in GROUPS.values() for name in changes) == sorted(
        vars(TUNING)
    )


@pytest.mark.slow
def test_a_larger_budget_completes_a_first_design_that_was_short_of_a_plane(tmp_path):
    uncertain = {f"u{i}": dist.Normal() for i in range(8)}
    problem = jkrig.Problem(lambda p: {"g": 8 - sum(p.values())}, uncertain=uncertain)
    event = jkrig.Probability("g", below=0)
    jkrig.failure_probability(problem, event, budget=6, directory=tmp_path)
    resumed = jkrig.failure_probability(problem, event, budget=100, directory=tmp_path)
    # The usual first design of 8 inputs has 18 runs, and no step comes before its end.
    assert [step.nfev for step in resumed.history if step.nfev > 6][0] == 18
    assert resumed.success and resumed.probability == pytest.approx(2.339e-3, rel=0.05)
