"""A report opens with a verdict in plain words: the answer, its error and whether to trust it."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jkrig.common.display import brief, to_its_error
from jkrig.measures.measure import NEGLIGIBLE
from jkrig.numerics.types import Json
from jkrig.sampling.statistics import Z_95
from jkrig.storage.ledger import PENDING, has_failed

if TYPE_CHECKING:
    from jkrig.running.record import Record


class Trust(NamedTuple):
    grade: str  # "good", "doubtful" or "bad"
    title: str
    reasons: list[str]


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def rounded(value: float, error: float = 0.0) -> str:
    """Write a value to two digits of its error, and to at least three of its own."""
    return to_its_error(value, error, 3) if math.isfinite(value) else "unknown"


def with_error(value: float, error: float) -> str:
    return rounded(value, error) + f" ± {error:.2g}" * bool(error > 0)


def sentence(text: str) -> str:
    """Make a sentence. Users' names keep their case, as no message begins with one unquoted."""
    return f"{text[:1].upper()}{text[1:]}."


def _failed(record: "Record") -> int:
    return int(np.sum(has_failed(record.status)))


def answer(record: "Record") -> list[str]:
    if not (record.history and record.statement):
        return [sentence(f"the latest answer is {brief(record.best)}")] if record.best else []
    return record.question.opening(record)


def so_far(record: "Record") -> str:
    return "" if record.ended else " so far"


def unit_after(objective: Json) -> str:
    return f" {unit}" if (unit := objective.get("unit")) else ""


def stated_number(record: "Record", where: str = "") -> list[str]:
    """Give the value of the first objective, and its 95 % interval."""
    last, objectives = record.history[-1], record.statement["objectives"]
    value, error, words = float(last.fun), float(last.error), objectives[0]["words"]
    odds = f", or about 1 in {float(f'{1 / value:.2g}'):,.0f}" if 1e-12 < value < 0.2 else ""
    probability, gave_up = objectives[0]["probability"], record.ended and not record.success
    if probability and _failed(record):
        words += ", counting as failure where the simulator gives no result,"
    unit = unit_after(objectives[0])
    claim = f"{words} is {rounded(value, error)}{unit}{odds * probability}"
    if unseen := probability and last.interval and last.interval[0] == 0 and value < NEGLIGIBLE:
        claim = f"{words} is below {last.interval[1]:.2g}"
    claim = where + claim
    if unseen or (gave_up and not error > 0):
        return [sentence(claim)]
    if not error > 0 and not last.interval:
        return (
            [sentence(claim), "That value is exact for this design."]
            if error == 0
            else [sentence(claim)]
        )
    low, high = last.interval or (value - Z_95 * error, value + Z_95 * error)
    low, high = (max(low, 0.0), min(high, 1.0)) if probability else (low, high)
    ends = f"{rounded(low, error)} and {rounded(high, error)}{unit}"
    return [sentence(claim), f"With 95 % confidence it lies between {ends}."]


def trust(record: "Record") -> Trust:
    checks = record.assessment["checks"] if record.assessment else None
    failed = _failed(record)
    notes = [f"{counted(failed, 'simulation')} gave no result."] * bool(failed)
    if not record.ended:
        waiting = int(np.sum(record.status == PENDING))
        state = f"It has finished {counted(record.calls, 'simulation')}, and waits for {waiting}."
        title = "Any answer is provisional" if record.history or record.best else "No answer yet"
        return Trust("doubtful", f"{title}: the study is not finished", [state, *notes])
    notes.insert(0, f"The study ended with the message: {record.message}.")
    if not record.success:
        return Trust("bad", "Do not rely on this answer", notes)
    if not (tests := checks and checks["simulations"] - checks["failed"]):
        reason = "No result is on record of a simulation that was chosen to contradict it."
        return Trust("doubtful", "This answer has converged, but is unchecked", [reason, *notes])
    reason = f"It stood after {counted(tests, 'simulation')} that sought to refute it."
    return Trust("good", "This answer has converged and passed its checks", [reason, *notes])
