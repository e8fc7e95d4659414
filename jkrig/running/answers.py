"""From the loop's answers to what the user is given."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from jkrig.common.display import brief
from jkrig.kriging.fitting.fidelities import levels_used
from jkrig.numerics.types import Json
from jkrig.optimize.answer import Answer
from jkrig.optimize.statistics import STATISTICS, for_responses
from jkrig.problem.arrays import with_readings
from jkrig.problem.axes import Axis, in_users_terms, values_by_name
from jkrig.problem.measures import ProbabilityMeasure
from jkrig.problem.simulations import derivative_name
from jkrig.problem.task import Task
from jkrig.running.findings import Findings, Run
from jkrig.running.loop import Loop
from jkrig.running.results import Front, Iteration, Reported, Result, Risk
from jkrig.running.spread import Spread
from jkrig.storage.history import Entry
from jkrig.storage.ledger import CODE, Ledger, has_failed

_RESULTS: dict[str, type[Reported]] = {
    "minimize": Result,
    "pareto": Front,
    "failure_probability": Risk,
    "propagate": Spread,
}


def iteration_of(kind: str, objectives: int, design: Mapping[str, Axis], entry: Entry) -> Iteration:
    """Without its region. It needs no more than a stored study tells of its problem."""
    calls, answer = entry
    if kind == "pareto":
        x = in_users_terms(dict(zip(design, answer.x.T, strict=True)), design)
    else:
        x = values_by_name(list(design), design, answer.x)
    count = len(answer.values) if kind == "propagate" else objectives
    single = kind in ("minimize", "failure_probability")
    fun, error = (float(a[0]) if single else a[..., :count] for a in (answer.values, answer.errors))
    return Iteration(calls, x, fun, error, None, answer.interval, answer.values[..., count:])


def _iteration(task: Task, calls: int, answer: Answer) -> Iteration:
    space = task.space
    design = dict(zip(space.design, space.lattice.axes, strict=True))
    plain = iteration_of(task.kind, len(task.objectives), design, Entry(calls, answer))
    region = None
    if answer.region:
        lower, upper = (space.from_unit(edge).tolist() for edge in answer.region)
        region = dict(zip(space.design, zip(lower, upper, strict=True), strict=True))
    return plain._replace(region=region)


def _completed(task: Task, answer: Answer) -> Task:
    """The task with what the runs have shown: an event's side, or `propagate`'s responses."""
    if task.kind != "propagate":
        return replace(task, is_yield=answer.is_yield)
    return for_responses(task, [own.response for own in getattr(answer.surrogate, "outputs", ())])


def headline(loop: Loop, ledger: Ledger) -> Json:
    """The latest answer in plain types, for progress lines and `jkrig status`."""
    if not (answer := loop.position.answer):
        return {}
    task, ended = loop.method.task, loop.has_ended(ledger)
    latest = _iteration(task, ledger.calls(), answer)
    if task.kind == "pareto":
        best: Json = {"designs": len(answer.x)}
    elif task.kind == "propagate":
        means, deviations = answer.values.reshape(-1, len(STATISTICS)).T[:2].tolist()
        names = _completed(task, answer).responses
        best = {
            "mean": dict(zip(names, means, strict=True)),
            "std": dict(zip(names, deviations, strict=True)),
        }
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


def findings_of(loop: Loop, answer: Answer, ledger: Ledger) -> Findings:
    outcomes = ledger.column("status"), ledger.column("causes")
    run = Run(loop.method, loop.budget, loop.has_ended(ledger), *outcomes)
    data = with_readings(loop.method.task, ledger.simulations(ledger.finished(), 0))
    return Findings(_completed(loop.method.task, answer), answer, data, run)


def build_result(loop: Loop, answer: Answer, history: list[Entry], ledger: Ledger) -> Reported:
    task, findings = loop.method.task, findings_of(loop, answer, ledger)
    status, data = findings.run.status, findings.data
    failed, message = has_failed(status), answer.message
    if failed.any():
        message += f"; {failed.sum()} of {len(status)} simulations failed"
        if data.cheaper:
            message += f", {np.sum(failed & (ledger.column('levels') == 0))} of them full runs"
        risks = any(isinstance(measure, ProbabilityMeasure) for measure in task.measures)
        if risks and (data.failed.any() or not data.cheaper):
            message += ", and where they fail counts as unsafe"
            if task.kind == "failure_probability":
                message += f", that is {'against' if answer.is_yield else 'towards'} the event"
        message += "".join(f"; {cause}" for cause in sorted({*findings.run.causes[status == CODE]}))
    used = levels_used(answer.surrogate.model) if answer.surrogate else np.empty(0)
    for level, own in enumerate(data.cheaper, start=1):
        if len(own) and level not in used:
            last = ledger.column("causes")[ledger.column("levels") == level][-1]
            cause = f"its runs failed ({last})" if own.failed.all() else "it does not improve it"
            message += f"; the last model leaves out cheaper[{level - 1}], as {cause}"
    return _RESULTS[task.kind](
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
