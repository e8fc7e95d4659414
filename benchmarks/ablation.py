"""What each tuning constant of the default for `minimize` is worth: a run with it made neutral."""

import importlib
from contextlib import ExitStack
from unittest.mock import patch

import numpy as np
from frugal import OTHERS, car_run, other_run
from harness import arguments, report, run_all
from reliability import design_run

# name: the module, and the values at which its constants have no effect
NEUTRAL = {
    "none": ("strategies.frugal.strategy", {}),
    "global designs": ("strategies.frugal.region", {"_GLOBAL_DESIGNS": 0}),
    "principal axes": ("strategies.frugal.region", {"_LEAST_CURVATURE": 1.0}),
    "greatest need": ("strategies.frugal.comparison", {"_GREATEST_NEED": np.inf}),
    "slow shrinking": ("strategies.frugal.comparison", {"_SHRINK_IF_ROUGH": 0.75}),
    "explicit shares": ("strategies.frugal.comparison", {"_SHARES_IF_EXPLICIT": (0.6, 0.1)}),
    "own covariance": ("estimation.model_error", {"_OWN_SHARE": 0.0}),
    "price of a logarithm": ("surrogate.updating", {"_WORTH_A_LOGARITHM": 0.0}),
}
SMALL = ("two basins (1, 2)", "on a bound (2, 2)", "rare event (2, 3)", "youn_choi", "zhao")


def run(names, problem, seed):
    with ExitStack() as stack:
        for module, values in map(NEUTRAL.get, names):
            for constant, value in values.items():
                stack.enter_context(
                    patch.object(importlib.import_module(f"jkrig.{module}"), constant, value)
                )
        if problem == "half-car":
            row = car_run(seed)
            gap = row["H / H*"] - 1
        elif problem in OTHERS:
            row = other_run(problem, seed)
            gap = row["ratio"] - 1
        else:
            row = design_run(problem, seed)
            gap = row["cost gap"]
    return {
        "without": ", ".join(names),
        "problem": problem,
        "calls": row["calls"],
        "gap, %": 100 * gap,
    }


if __name__ == "__main__":
    options = arguments(
        __doc__, parts=(*NEUTRAL, "half-car"), seeds=4, optional=("half-car",), cached=False
    )
    names = [name for name in options.only if name in NEUTRAL]
    # The half-car is dear, so there the constants named are all made neutral at once.
    groups, problems = (
        ([names], ["half-car"]) if "half-car" in options.only else ([[n] for n in names], SMALL)
    )
    summary = []
    for group in groups:
        runs = run_all(
            run, [(group, p, s) for p in problems for s in range(options.seeds)], options.jobs
        )
        calls, gaps = np.array([[r["calls"], r["gap, %"]] for r in runs]).T.reshape(
            2, len(problems), -1
        )
        summary.append(
            {
                "without": ", ".join(group),
                "mean calls": list(calls.mean(axis=1)),
                "worst gap, %": list(gaps.max(axis=1)),
            }
        )
    report("ablation", summary)
