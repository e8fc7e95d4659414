"""This module decides which failed runs to try again.

A licence server or a full disk fails every run for a while, whatever its inputs. Such failures must
not become an unsafe region. So a failure is *confirmed* as its point's own only once it has
recurred, with some run succeeding in between.
"""

import re
from collections import Counter, defaultdict

import numpy as np

from jkrig.storage.ledger import OK, PENDING, Ledger, has_failed

# A kind of failure that never passes is given up after this many times the allowed retries.
_HOPELESS = 3
# After so many failures in a row, a run that has worked is repeated to see whether any still does.
_OUTAGE = 16


def worth_retrying(ledger: Ledger, retries: int, level: int) -> list[int]:
    """Give the last attempt of each of a level's failed points that should have another."""
    status, causes, originals = map(ledger.column, ("status", "causes", "originals"))
    own = (ledger.column("levels") == level) & ledger.column("were_asked")[originals]
    successes = np.cumsum(own & (status == OK))
    attempts = defaultdict[int, list[int]](list)
    for run in np.flatnonzero(own & np.isin(originals, originals[has_failed(status)])).tolist():
        attempts[originals[run]].append(run)

    def kind(run: int) -> tuple[str, str]:
        return status[run], re.sub(r"[-+]?\d[\d.e+-]*", "", causes[run])

    cured, failing = set[tuple[str, str]](), list[list[int]]()
    for runs in attempts.values():
        if OK in status[runs]:
            cured |= set(map(kind, runs))
        else:
            failing.append(runs)
    # Retries that are still out count as failed, so that few are risked at a time.
    retried, confirmed = Counter[tuple[str, str]](), Counter[tuple[str, str]]()
    for first, *later in failing:
        retried[kind(first)] += len(later)
        confirmed[kind(first)] += sum(successes[run] > successes[first] for run in later)

    chosen = []
    for runs in (runs for runs in failing if status[runs[-1]] != PENDING):
        first, last = runs[0], runs[-1]
        works_again = successes[-1] > successes[last]
        may_have_passed = works_again and successes[last] == successes[first] and retries > 0
        in_vain = (confirmed if works_again else retried)[kind(first)]
        hopeful = kind(first) in cured or in_vain < _HOPELESS * retries
        if hopeful and (len(runs) <= retries or may_have_passed):
            retried[kind(first)] += 1
            confirmed[kind(first)] += successes[-1] > successes[first]
            chosen.append(last)
    return chosen


def _streak(ledger: Ledger) -> tuple[np.ndarray, np.ndarray]:
    """Give the full simulator's last asked-for run that worked, if any, and those since."""
    status = ledger.column("status")
    is_own = (ledger.column("levels") == 0) & ledger.column("were_asked")
    runs = np.flatnonzero(is_own & (status != PENDING))
    worked = runs[status[runs] == OK][-1:]
    return worked, runs[runs > worked[0]] if len(worked) else worked


def outage(ledger: Ledger) -> str:
    """Give a message if the simulator now fails at a point where it has worked, and else ""."""
    worked, failed = _streak(ledger)
    originals = ledger.column("originals")
    if not len(failed) or originals[failed[-1]] != originals[worked[0]]:
        return ""
    return (
        f"the simulator has stopped working: its last {len(failed)} runs failed, and one of them "
        f"had worked before as run {worked[0]} ({ledger.column('causes')[failed[-1]]}). Once it "
        "works again, resume the study or pass its simulations as `data`"
    )


def control_run(ledger: Ledger, again: bool) -> np.ndarray:
    """Give the successful run to repeat, if one is due. After an `outage` that needs `again`."""
    worked, failed = _streak(ledger)
    return worked if len(failed) >= _OUTAGE and (again or not outage(ledger)) else worked[:0]
