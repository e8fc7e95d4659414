"""How often `success` is right, on generated problems that are restated at random."""

import warnings

import numpy as np
from generated import generated
from harness import arguments, held_out, report, run_all, timed
from restating import Restatement, ask
from rough import rough

BUDGET = 300


def scored(case, seed, how):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result, seconds = timed(ask, case.question, how, budget=BUDGET, seed=seed)
    return {
        "seed": seed,
        "kind": type(case).__name__,
        "inputs": case.inputs,
        "success": result.success,
        **case.judge(result),
        "calls": result.nfev,
        "checks": result.checks.simulations,
        "seconds": seconds,
        "problem": str(case.system),
        "statement": str(how),
        "_message": result.message,
    }


def run(seed, part="restated"):
    how = Restatement() if part == "plain" else Restatement.drawn(np.random.default_rng(seed))
    return scored((rough if part == "rough" else generated)(seed), seed, how)


def summarised(label, runs):
    small = [r for r in runs if r["inputs"] <= 10]
    covered = [r["holds"] for r in runs if r["holds"] is not None]
    claimed = [r["holds"] for r in runs if r["holds"] is not None and r["success"]]
    right = [r for r in runs if r["success"] and r["right"]]
    return {
        "problems": label,
        "runs": len(runs),
        "wrong successes": sum(r["success"] and not r["right"] for r in runs),
        "right successes": len(right),
        "of those up to 10 inputs": f"{sum(r in right for r in small)}/{len(small)}",
        "interval holds": f"{sum(covered)}/{len(covered)}",
        "in successes": f"{sum(claimed)}/{len(claimed)}",
        "in the others": f"{sum(covered) - sum(claimed)}/{len(covered) - len(claimed)}",
        "median calls of a right one": np.median([r["calls"] for r in right] or [np.nan]),
        "median seconds": np.median([r["seconds"] for r in runs]),
    }


def table(runs):
    kinds = dict.fromkeys(r["kind"] for r in runs)
    rows = [summarised(kind, [r for r in runs if r["kind"] == kind]) for kind in kinds]
    return [*rows, summarised("All", runs)]


if __name__ == "__main__":
    parts = "restated", "rough", "plain"
    options = arguments(__doc__, parts=parts, optional=("plain",), seeds=200)
    for part in options.only:
        cases = [
            (seed, part) for seed in held_out(options.seeds, 2000 if part == "rough" else 1000)
        ]
        runs = run_all(run, cases, options.jobs)
        report(f"scoreboard-{part}", table(runs), runs)
