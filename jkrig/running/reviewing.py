"""This module finds faults that show only beside other runs: odd array shapes and error codes.

Later runs may overturn such a verdict, as when it was the first run that ended early.
"""

import numpy as np

from jkrig.problem.simulations import derivative_name, input_as_run, is_derivative
from jkrig.problem.task import Task
from jkrig.running.error_codes import error_codes
from jkrig.storage.ledger import CODE, MALFORMED, MISSHAPEN, MISSING, OK, Ledger, Outcome

Verdicts = dict[int, tuple[str, str]]  # It maps a run to its status and cause.
REVIEWED = CODE, MISSHAPEN  # This module assigns these statuses.


def reviewed(task: Task, ledger: Ledger) -> Verdicts:
    """Give the new status and cause of each run whose status should change."""
    status, causes, levels = map(ledger.column, ("status", "causes", "levels"))
    answered, verdicts = np.isin(status, [OK, *REVIEWED]), Verdicts()
    for level in np.unique(levels[answered]).tolist():
        runs = np.flatnonzero(answered & (levels == level))
        odd = _misshapen(task, ledger, runs, level)
        failed = odd | _with_codes(task, ledger, np.setdiff1d(runs, list(odd)))
        verdicts |= dict.fromkeys(runs[status[runs] != OK].tolist(), (OK, "")) | failed
    return {run: own for run, own in verdicts.items() if own != (status[run], causes[run])}


def set_up_fault(task: Task, ledger: Ledger, outcome: Outcome) -> str:
    """Give the fault, if any, that a level's first result shows every run to have."""
    level = ledger.column("levels")[outcome.ids[0]] if outcome.ids[0] < len(ledger) else 0
    whose = f"cheaper[{level - 1}]: " * bool(level)
    if outcome.status[0] in (MALFORMED, MISSING) and not ledger.successes(level):
        # A run that gives up may return no numbers, or only a flag.
        given = (own for name, own in outcome.responses.items() if not input_as_run(name))
        measured = any(np.any(own % 1 > 0) for own in given)
        for name in {*task.responses} & {*task.space.names} - outcome.responses.keys():
            return f"{name!r} is an input, which a measure reads as lambda r: r[{name!r}]"
        if outcome.status[0] == MALFORMED or measured:
            return whose + outcome.causes[0] + "; a run that fails should give it as NaN" * measured
    if task.problem.gradients and OK in outcome.status and not level:
        names = {*outcome.responses, *ledger.responses()}
        wanted = {derivative_name(r, n) for r in task.responses or names for n in task.space.inputs}
        if not wanted & names:
            return (
                "the problem has gradients=True, but the simulator gave no derivative of "
                f"{task.responses or 'a response'} in any of {list(task.space.inputs)}; return "
                "(responses, derivatives), with derivatives[response][input]"
            )
    return ""


def require_usual_shapes(task: Task, ledger: Ledger, outcome: Outcome) -> None:
    """Refuse a result that is told with an odd shape, once two runs agree on the usual one."""
    level = ledger.column("levels")[run := outcome.ids[0]]
    usual, arrays = ledger.shapes(level), ledger.arrays()
    for name in (name for name in task.responses if name in arrays and name in usual):
        agreeing = sum(np.shape(own) == usual[name] for own in arrays[name] if own is not None)
        own = outcome.responses[name].shape[1:] if outcome.status == [OK] else usual[name]
        if agreeing > 1 and own != usual[name]:
            raise ValueError(f"trial {run}: {_shape_fault(name, own, usual[name])}")


def _shape_fault(name: str, own: tuple[int, ...], usual: tuple[int, ...]) -> str:
    return f"response {name!r} has the shape {own}, but other runs gave {usual}"


def _misshapen(task: Task, ledger: Ledger, runs: np.ndarray, level: int) -> Verdicts:
    usual, verdicts = ledger.shapes(level), Verdicts()
    for name, column in ledger.arrays().items():
        for run in runs.tolist() if name in task.responses else ():
            if (own := np.shape(column[run])) != usual[name]:
                verdicts[run] = MISSHAPEN, _shape_fault(name, own, usual[name])
    return verdicts


def _with_codes(task: Task, ledger: Ledger, runs: np.ndarray) -> Verdicts:
    X, verdicts = task.space.model_inputs(ledger.points_as_run()[runs]), Verdicts()
    columns = [(name, y[runs]) for name, y in ledger.responses().items()]
    # An error code in an array is its least or greatest entry.
    for name, arrays in ledger.arrays().items():
        entries = [np.nan if own is None else own for own in arrays[runs]]
        columns += [(name, np.array(list(map(end, entries)))) for end in (np.min, np.max)]
    advice = "; if that is a true value, say so with error_codes=[]"
    for name, y in columns:
        if name in task.responses or not (task.responses or is_derivative(name)):
            known = np.isfinite(y)
            for code in error_codes(task, name, X[known], y[known]):
                cause = f"response {name!r} is {code:.15g}, which counts as an error code"
                cause += advice * (task.problem.error_codes is None)
                verdicts |= dict.fromkeys(runs[y == code].tolist(), (CODE, cause))
    return verdicts
