"""What groups of tuning constants are worth, on problems that reach them."""

import warnings
from functools import cache
from unittest.mock import patch

import numpy as np
from ablation_problems import PROBLEMS
from harness import arguments, report, run_all

from jkrig.learning.tuning import TUNING
from jkrig.numerics.compiling import release_if_crowded


def halved(names):
    """For sizes and thresholds, which have no value at which they are without effect."""

    def half(value):
        if isinstance(value, tuple):
            return tuple(map(half, value))
        return -(-value // 2) if isinstance(value, int) else value / 2

    return {name: half(getattr(TUNING, name)) for name in names.split()}


# Each group has its problems, and the values at which its constants are without effect, or halved.
GROUPS = {
    "confirmation": (["modes", "design", "Branin"], {"confirmations": 1}),
    "noise": (
        ["noisy"],
        {"noisy_start": 1, "repeated": 10**6} | halved("noisy_limit noise_share noise_as_spread"),
    ),
    "old runs": (
        ["old runs"],
        {"old_run_reach": 0} | halved("old_runs_fitted old_run_known few_designs"),
    ),
    "samples": (
        ["design", "moments"],
        halved("drawn regions posterior_draws finer spread_samples most_outputs_in_batch"),
    ),
    "near modes": (["modes"], {"near_modes": 1, "mode_scatter": 0} | halved("difference_step")),
    "cheap levels": (
        ["shifted level", "cheap Branin"],
        {"first_full": 1.0, "full_share": 0, "roundings": 0, "likely_answer": 2}
        | halved("least_full stake cheap_factor most_rows"),
    ),
    "supposed regions": (
        ["modes"],
        {"region_curvature": 0, "sparse_regions": 0, "cornered_regions": 0},
    ),
    "probes in failure": (
        ["modes"],
        {"probes_in_failure": 1, "probes_at_edges": 1, "near_kink": 0, "least_probes": 0}
        | {"new_risk": np.inf},
    ),
    "reach of probes": (
        ["modes"],
        {"probe_reach": 1.0, "open_share": 1.0, "strict_open_share": 1.0}
        | halved("spare_probes rounds probe_range missed_share farthest"),
    ),
    "probes of means": (["moments", "basins"], {"rare_region": 0.5, "moved_share": np.inf}),
    "other basins": (
        ["basins"],
        {"plateau_share": np.inf, "leading_runs": 0}
        | halved("probes_elsewhere plateau_height basin_share"),
    ),
    "surprises": (
        ["modes", "basins"],
        halved("surprise grave_surprise gross_factor material entry_surprise"),
    ),
    "crashes": (["crashing"], {"crash_rounds": 0, "held_back": 0, "retreat": 1, "widening": 1}),
    "discrete rivals": (
        ["joint"],
        {"leading_designs": 0, "optimism": 0}
        | halved("contenders drawn_contenders screened_contenders"),
    ),
    "stopping": (
        ["design", "moments"],
        halved("objective_error constraint_error gap_error spread_share sure_of_side")
        | halved("active target_slack tail_tolerances"),
    ),
    "improvement": (["Branin"], {"least_runs_by_variable": 0, "leaders": 1}),
    "doubtful signs": (
        ["modes"],
        {"misclassified": np.inf, "sampling_share": np.inf, "nearest_share": 1.0},
    ),
    "fallback": (["moments"], {"drift": np.inf} | halved("fallback_share least_corrections")),
    "random runs": (
        ["chaotic"],
        {"audit_from": np.inf, "overdue": np.inf} | halved("patience least_failures"),
    ),
    "fronts": (
        ["front", "trade-off", "half-car's front"],
        {"lost": np.inf, "least_bandwidth": 0, "front_active": np.inf, "nearly_optimal": 0}
        | halved("free_anchors"),
    ),
    "trust region": (
        ["half-car"],
        {"growth": 1.0, "shrinking": 1.0}
        | halved("narrowest_region edge edge_likely edge_unlikely"),
    ),
    "valleys and needs": (["half-car"], {"least_curvature": 1.0, "greatest_need": np.inf}),
    "large batches": (
        ["half-car"],
        {"far_off": np.inf, "many_runs": np.inf, "dear_rows": np.inf, "batch_shares": (1.0, 0.0)},
    ),
}


def run(group, problem, seed):
    release_if_crowded()
    with patch.dict(vars(TUNING), GROUPS[group][1] if group else {}), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        calls, right = PROBLEMS[problem](seed)
    return {"group": group, "problem": problem, "calls": calls, "right": bool(right)}


@cache
def totals(group, problem, seeds, jobs):
    runs = run_all(run, [(group, problem, seed) for seed in range(seeds)], jobs)
    return np.mean([own["calls"] for own in runs]), sum(own["right"] for own in runs)


if __name__ == "__main__":
    options, summary = arguments(__doc__, parts=tuple(GROUPS), seeds=5), []
    for group in options.only:
        for problem in GROUPS[group][0]:
            both = (totals(own, problem, options.seeds, options.jobs) for own in (None, group))
            calls, right = map(list, zip(*both, strict=True))
            row = {"group": group, "problem": problem}
            summary.append(row | {"mean calls, with and without": calls, "right successes": right})
    report("ablation", summary)
