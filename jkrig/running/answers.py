"""From the loop's answers to what the user is given."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jkrig.common.display import brief
from jkrig.numerics.types import Json
from jkrig.optimize.answer import Answer
from jkrig.problem.measures import ProbabilityMeasure
from jkrig.problem.simulations import derivative_name
from jkrig.problem.task import Task
from jkrig.running.findings import Findings
from jkrig.running.loop import Loop
from jkrig.running.results import Front, Iteration, Result, Risk
from jkrig.storage.history import Entry
from jkrig.storage.ledger import OK, PENDING, Ledger


def _iteration(task: Task, calls: int, answer: Answer) -> Iteration:
    space, count = task.space, len(task.objectives)
    front = task.kind == "pareto"
    x = dict(zip(space.design, answer.x.T, strict=True)) if front else space.named(answer.x)
    fun, error = (a[:, :count] if front else float(a[0]) for a in (answer.values, answer.errors))
    region = None
    if answer.region:
        lower, upper = (space.from_unit(edge).tolist() for edge in answer.region)
        region = dict(zip(space.design, zip(lower, upper, strict=True), strict=True))
    return Iteration(calls, x, fun, error, region, answer.interval, answer.values[..., count:])


def headline(loop: Loop, ledger: Ledger) -> Json:
    """The latest answer in plain types, for progress lines and `jkrig status`."""
    if not (answer := loop.position.answer):
        return {}
    task, ended = loop.method.task, loop.has_ended(ledger)
    latest = _iteration(task, ledger.calls(), answer)
    if task.kind == "pareto":
        best: Json = {"designs": len(answer.x)}
    elif task.kind == "minimize":
        best = {"fun": latest.fun, "error": latest.error, "x": latest.x}
        if task.constraints:
            best["constraints"] = latest.constraints.tolist()
    else:
        best = {"probability": latest.fun, "interval": latest.interval}
    success = ended and answer.success
    return {"best": best, "ended": ended, "success": success, "message": answer.message}


def progress_text(headline: Json) -> str:
    best = dict(headline.get("best", {}))
    design = best.pop("x", None)
    if best.get("error") == 0:  # A known cost, or a simulated value
        del best["error"]
    return brief(best) + (f" at {brief(design)}" if design else "")


def build_result(
    task: Task, answer: Answer, history: list[Entry], ledger: Ledger
) -> Result | Front | Risk:
    status = ledger.column("status")
    failed = int(np.sum((status != OK) & (status != PENDING)))
    message = answer.message
    if failed:
        message += f"; {failed} of {len(status)} simulations failed"
        if any(isinstance(measure, ProbabilityMeasure) for measure in task.measures):
            message += ", and where they fail counts as unsafe"
    kind: Callable = {"minimize": Result, "pareto": Front, "failure_probability": Risk}[task.kind]
    return kind(
        Findings(task, replace(answer, message=message), ledger.simulations(ledger.finished(), 0)),
        nfev=ledger.calls(),
        njev=_calls_with_derivatives(task, ledger),
        history=[_iteration(task, *entry) for entry in history],
        simulations=ledger.table(),
    )


def _calls_with_derivatives(task: Task, ledger: Ledger) -> int:
    names = {derivative_name(r, name) for r in task.responses for name in task.problem.inputs}
    slopes = [values for name, values in ledger.responses().items() if name in names]
    return int(np.isfinite(slopes).any(axis=0).sum())
