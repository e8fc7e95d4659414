"""From the loop's reports to what the user is given."""

from dataclasses import replace
from typing import Any

import numpy as np

from jkrig.kriging.display import brief
from jkrig.problem.measures import Chance
from jkrig.problem.observations import derivative_name
from jkrig.problem.task import Task
from jkrig.running.ledger import OK, PENDING, Ledger
from jkrig.running.loop import Loop
from jkrig.running.results import Front, Iteration, Result, Risk
from jkrig.strategies.base import Report


def _iteration(task: Task, calls: int, report: Report) -> Iteration:
    problem = task.problem
    count = len(task.objectives)
    x: dict[str, Any]
    fun: Any
    error: Any
    if task.kind == "pareto":
        x = dict(zip(problem.design, report.x.T, strict=True))
        fun, error = report.values[:, :count], report.errors[:, :count]
    else:
        x = problem._named(report.x)
        fun, error = float(report.values[0]), float(report.errors[0])
    region = None
    if report.region:
        lower, upper = (problem._from_unit(edge).tolist() for edge in report.region)
        region = dict(zip(problem.design, zip(lower, upper, strict=True), strict=True))
    return Iteration(calls, x, fun, error, region, report.interval, report.values[..., count:])


def headline(task: Task, loop: Loop) -> dict[str, Any]:
    """The latest answer in plain types, for progress lines and `jkrig status`."""
    if not loop.history:
        return {}
    calls, report = loop.history[-1]
    latest = _iteration(task, calls, report)
    if task.kind == "pareto":
        best: dict[str, Any] = {"designs": len(latest.fun)}
    elif task.kind == "minimize":
        best = {"fun": latest.fun, "error": latest.error, "x": latest.x}
        if task.constraints:
            best["constraints"] = latest.constraints.tolist()
    else:
        best = {"probability": latest.fun, "interval": latest.interval}
    return {
        "best": best,
        "ended": bool(loop.final),
        "success": report.success,
        "message": report.message,
    }


def progress_text(headline: dict[str, Any]) -> str:
    best = dict(headline.get("best", {}))
    design = best.pop("x", None)
    if best.get("error") == 0:  # A known cost, or a simulated value
        del best["error"]
    return brief(best) + (f" at {brief(design)}" if design else "")


def build_result(task: Task, loop: Loop, ledger: Ledger) -> Any:
    if not loop.history:
        raise ValueError("there is no answer yet: tell the results of the first trials")
    report = loop.history[-1][1]
    status = ledger.column("status")
    failed = int(np.sum((status != OK) & (status != PENDING)))
    message = report.message if loop.final else "the study is not finished"
    if failed:
        message += f"; {failed} of {len(status)} simulations failed"
        if any(isinstance(measure, Chance) for measure in task.measures):
            message += ", and where they fail counts as unsafe"
    kind = {"minimize": Result, "pareto": Front, "failure_probability": Risk}[task.kind]
    return kind(
        _task=task,
        _report=replace(report, message=message),
        _data=ledger.observations(len(ledger.batches), 0),
        nfev=ledger.calls(),
        njev=_calls_with_derivatives(task, ledger),
        history=[_iteration(task, calls, entry) for calls, entry in loop.history],
        simulations=ledger.table(),
    )


def _calls_with_derivatives(task: Task, ledger: Ledger) -> int:
    names = {derivative_name(r, name) for r in task.responses for name in task.problem.inputs}
    slopes = [values for name, values in ledger.responses().items() if name in names]
    return int(np.isfinite(slopes).any(axis=0).sum())
