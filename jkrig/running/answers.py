"""This module turns the stepper's answers into what the user is given."""

from dataclasses import replace

import numpy as np

from jkrig.common.display import brief
from jkrig.kriging.fitting.fidelities import levels_used
from jkrig.measures.measure import is_probability, leaves_of
from jkrig.numerics.types import Json
from jkrig.optimize.answer import Answer
from jkrig.problem.arrays import with_readings
from jkrig.problem.axes import in_users_terms
from jkrig.problem.simulations import derivative_name
from jkrig.problem.task import Task
from jkrig.running.findings import Findings, Run
from jkrig.running.question import Question
from jkrig.running.results import Iteration, Reported
from jkrig.running.stepper import Stepper
from jkrig.storage.history import Entry
from jkrig.storage.ledger import CODE, Ledger, has_failed


def _iteration(task: Question, calls: int, answer: Answer) -> Iteration:
    space = task.space
    design = dict(zip(space.design, space.lattice.axes, strict=True))
    plain = task.iteration(len(task.objectives), design, Entry(calls, answer))
    region = None
    if answer.region:
        lower, upper = (space.from_unit(edge).tolist() for edge in answer.region)
        region = dict(zip(space.design, zip(lower, upper, strict=True), strict=True))
    return plain._replace(region=region)


def headline(stepper: Stepper, ledger: Ledger) -> Json:
    """Give the latest answer in plain types, for progress lines and `jkrig status`."""
    if not (answer := stepper.position.answer):
        return {}
    task, ended = stepper.question, stepper.has_ended(ledger)
    latest = _iteration(task, ledger.calls(), answer)
    best = task.headline(answer, latest)
    success = ended and answer.success
    return {"best": best, "ended": ended, "success": success, "message": answer.message}


def progress_text(headline: Json) -> str:
    best = dict(headline.get("best", {}))
    design = best.pop("x", None)
    if best.get("error") == 0:  # A known cost or a simulated value has no error to show.
        del best["error"]
    return brief(best) + (f" at {brief(design)}" if design else "")


def findings_of(stepper: Stepper, answer: Answer, ledger: Ledger) -> Findings:
    outcomes = ledger.column("status"), ledger.column("causes")
    ended = stepper.has_ended(ledger)
    run = Run(stepper.method, stepper.budget, ended, *outcomes, stepper.sources, stepper.options)
    data = with_readings(stepper.method.task, ledger.simulations(ledger.finished(), 0))
    return stepper.question.findings(stepper.question.completed(answer), answer, data, run)


def build_result(
    stepper: Stepper, answer: Answer, history: list[Entry], ledger: Ledger
) -> Reported:
    task, findings = stepper.question, findings_of(stepper, answer, ledger)
    status, data = findings.run.status, findings.data
    failed, message = has_failed(status), answer.message
    if failed.any():
        message += f"; {failed.sum()} of {len(status)} simulations failed"
        if data.cheaper:
            message += f", {np.sum(failed & (ledger.column('levels') == 0))} of them full runs"
        risks = any(is_probability(own) for measure in task.measures for own in leaves_of(measure))
        if risks and (data.failed.any() or not data.cheaper):
            message += ", and where they fail counts as unsafe"
            side = "against" if answer.is_yield else "towards"
            message += "" if task.is_search else f", that is {side} the event"
        message += "".join(f"; {cause}" for cause in sorted({*findings.run.causes[status == CODE]}))
    used = levels_used(answer.surrogate.model) if answer.surrogate else np.empty(0)
    for level, own in enumerate(data.cheaper, start=1):
        if len(own) and level not in used:
            last = ledger.column("causes")[ledger.column("levels") == level][-1]
            cause = f"its runs failed ({last})" if own.failed.all() else "it does not improve it"
            message += f"; the last model leaves out cheaper[{level - 1}], as {cause}"
    return task.result(
        replace(findings, answer=replace(answer, message=message)),
        nfev=ledger.calls(),
        njev=_calls_with_derivatives(task, ledger),
        cost=ledger.cost(),
        history=[_iteration(task, *entry) for entry in history],
        simulations=in_users_terms(ledger.table(), task.space.axes),
    )


def _calls_with_derivatives(task: Task, ledger: Ledger) -> int:
    names = {derivative_name(r, name) for r in task.responses for name in task.problem.inputs}
    slopes = [values for name, values in ledger.responses().items() if name in names]
    return int(np.isfinite(slopes).any(axis=0).sum())
