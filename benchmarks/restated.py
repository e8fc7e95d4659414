"""Whether the same question gets the same answer, for as many calls, however it is put."""

import numpy as np
from generated import SMALL, Basins, Design, Moments, Reliability, TradeOff, generated
from harness import arguments, report, run_all
from restating import Restatement
from scoreboard import scored

KINDS = (Reliability,) * 4 + (Design,) * 2 + (Moments,) * 2 + (Basins, TradeOff)
FIRST_SEED = 2020  # Those below it are for tuning, or the scoreboard's.
RESTATEMENTS = 3  # Of each problem


def run(seed):
    """The plain statement's run, and those of its restatements."""
    case, rng = generated(seed, SMALL, KINDS), np.random.default_rng([7, seed])
    plain, restated = scored(case, seed, Restatement()), []
    for how in (Restatement.drawn(rng) for _ in range(RESTATEMENTS)):
        try:
            restated.append(scored(case, seed, how))
        except Exception as error:  # It counts against jkrig, and the other runs go on.
            lost = {"success": False, "right": False, "calls": np.nan, "raised": repr(error)}
            restated.append(plain | lost | {"statement": str(how)})
    right = sum(r["success"] and r["right"] for r in restated)
    return {"seed": seed, "kind": plain["kind"], "right": right, "_runs": [plain, *restated]}


def summarised(label, problems):
    plain = [runs[0] for runs in problems]
    restated = [run for runs in problems for run in runs[1:]]
    ratios = [run["calls"] / runs[0]["calls"] for runs in problems for run in runs[1:]]
    return {
        "problems": label,
        "restated": len(restated),
        "wrong successes": sum(r["success"] and not r["right"] for r in restated),
        "right successes": sum(r["success"] and r["right"] for r in restated),
        "exceptions": sum("raised" in r for r in restated),
        "median calls": np.nanmedian([r["calls"] for r in restated]),
        "when plain": np.median([r["calls"] for r in plain]),
        "calls over plain: median, 90 %": np.nanquantile(ratios, [0.5, 0.9]).tolist(),
        "plain: wrong, right": [
            sum(r["success"] and r["right"] == right for r in plain) for right in (False, True)
        ],
    }


def table(problems):
    kinds = dict.fromkeys(runs[0]["kind"] for runs in problems)
    rows = [summarised(k, [runs for runs in problems if runs[0]["kind"] == k]) for k in kinds]
    return [*rows, summarised("All", problems)]


if __name__ == "__main__":
    options = arguments(__doc__, seeds=100)
    seeds = [(seed,) for seed in range(FIRST_SEED, FIRST_SEED + options.seeds)]
    problems = [row["_runs"] for row in run_all(run, seeds, options.jobs)]
    report("restated", table(problems), problems)
