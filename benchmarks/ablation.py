"""What groups of tuning constants are worth: the default runs with one group made neutral."""

from unittest.mock import patch

import numpy as np
from frugal import OTHERS, car_run, other_run
from generated import SMALL, Basins, Design, Reliability, generated
from harness import arguments, report, run_all
from restating import Restatement
from scoreboard import scored

from jkrig.learning.tuning import TUNING

# At these values, a group's constants have no effect.
NEUTRAL = {
    "none": {},
    "leading runs": {"leading_runs": 0},
    "trust region": {"growth": 1.0, "shrinking": 1.0},
    "valleys and needs": {"least_curvature": 1.0, "greatest_need": np.inf},
    "large batches": {"far_off": np.inf, "dear_rows": np.inf},
    "second test": {"misclassified": np.inf, "probes_in_failure": 1, "probes_at_edges": 1},
}
CLOSED_FORMS = "two basins (1, 2)", "on a bound (2, 2)", "rare event (2, 3)"
GENERATED = {kind.__name__: kind for kind in (Design, Basins, Reliability)}


def run(group, problem, seed):
    with patch.dict(vars(TUNING), NEUTRAL[group]):
        if problem in GENERATED:
            row = scored(generated(seed, SMALL, [GENERATED[problem]] * 10), seed, Restatement())
            gap, right = 0.0, row["success"] and row["right"]
        elif problem in OTHERS:
            row = other_run(problem, seed)
            gap, right = row["ratio"] - 1, row["success"]
        else:
            row = car_run(seed)
            gap, right = row["H / H*"] - 1, row["converged"]
    return {"group": group, "problem": problem, "calls": row["calls"], "gap": gap, "right": right}


if __name__ == "__main__":
    options = arguments(__doc__, parts=(*NEUTRAL, "half-car"), seeds=4, optional=("half-car",))
    problems = ["half-car"] if "half-car" in options.only else [*CLOSED_FORMS, *GENERATED]
    summary = []
    for group in (name for name in options.only if name in NEUTRAL):
        cases = [(group, problem, seed) for problem in problems for seed in range(options.seeds)]
        runs = run_all(run, cases, options.jobs)
        calls = np.reshape([own["calls"] for own in runs], (len(problems), -1))
        summary.append(
            {
                "neutral": group,
                "mean calls": list(calls.mean(axis=1)),
                "right successes": f"{sum(own['right'] for own in runs)}/{len(runs)}",
                "worst gap, %": 100 * max(own["gap"] for own in runs),
            }
        )
    report("ablation", summary)
