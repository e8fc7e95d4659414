"""Table 2 of Taflanidis and Medina (2014) again, and their claim for counting the error."""

from dataclasses import replace

import numpy as np
from half_car_truth import OPTIMUM, PROBLEM, best_objective, performance, true_objective
from harness import arguments, report, run_all, timed
from scipy.stats import wilcoxon

import jkrig
from jkrig.common.facade import inner
from jkrig.examples import half_car
from jkrig.learning.choice import named
from jkrig.numerics.precision import with_float64
from jkrig.sampling.densities import Mixture, fit_mixture, tempered

# For each trial of the paper: calls, and H in % on its surrogate and on its simulator
AKE = [
    (5721, 0.054, 0.066),
    (4751, 0.053, 0.063),
    (5512, 0.059, 0.063),
    (7076, 0.045, 0.064),
    (4703, 0.059, 0.063),
]
PAPER = {
    "ake": AKE,
    "ake_paper": AKE,
    "ak": [
        (8817, 0.025, 0.079),
        (6607, 0.023, 0.091),
        (12046, 0.020, 0.073),
        (3736, 0.020, 0.113),
        (8698, 0.022, 0.089),
    ],
    "lk": [
        (19778, 0.024, 0.175),
        (19720, 0.182, 0.279),
        (19153, 0.026, 0.091),
        (18763, 0.032, 0.119),
        (19591, 0.119, 0.191),
    ],
    "spsa": [(265_000, np.nan, 0.066)] * 5,
}


@with_float64
def spsa(start, seed, iterations=100, samples=512):
    """Simultaneous perturbation on ln H, on common samples from an adaptive density."""
    rng = np.random.default_rng(seed)
    unit = inner(PROBLEM).to_unit(np.array(list(start.values())))
    density = Mixture.normal(15)
    pool = []
    path = []
    for k in range(iterations):
        gain, width = 0.05 / (k + 5) ** 0.602, 0.04 / (k + 1) ** 0.101
        signs = rng.choice([-1, 1], 4)
        u, weights, _ = density.defensive().draw(samples, rng)
        up, down = (
            performance(inner(PROBLEM).from_unit(unit + s * width * signs), u) for s in (1, -1)
        )
        slope = np.log((weights @ up + 1e-12) / (weights @ down + 1e-12)) / (2 * width)
        unit = np.clip(unit - np.clip(gain * slope, -0.05, 0.05) * signs, 0, 1)
        pool = [*pool[-5:], (u, weights, up + down)]
        points, *parts = map(np.concatenate, zip(*pool, strict=True))
        density = fit_mixture(points, tempered(*parts, 80), rng)
        path.append(unit)
    # Averaging the later iterates removes much of their noise.
    averages = [np.mean(path[3 * k // 4 : k], axis=0) for k in range(1, iterations + 1)]
    return [(2 * samples * (k + 1), inner(PROBLEM).from_unit(a)) for k, a in enumerate(averages)]


def trial(method, index):
    start = half_car.STARTS[index]
    estimate, success = np.nan, None
    if method == "spsa":
        path, seconds = timed(spsa, start, index)
    else:
        objective = half_car.objectives()[0]
        result, seconds = timed(
            jkrig.minimize, PROBLEM, objective, start=start, strategy=method, seed=index
        )
        path = [(h.nfev, list(h.x.values())) for h in result.history]
        estimate, success = result.fun, result.success
    calls, x = path[-1]
    true = true_objective(x)[0]
    their_calls, their_estimate, their_true = PAPER[method][index]
    return {
        "method": method,
        "start": index + 1,
        "design": [round(value) for value in x],
        "calls": calls,
        "H / H*": true / best_objective(),
        "reported / true": estimate / true,
        "converged": success,
        "the paper's calls": their_calls,
        "its H / H*": their_true / PAPER["spsa"][0][2],
        "its reported / true": their_estimate / their_true,
        "seconds": seconds,
        "_path": path,
    }


def variance_trial(points, with_error, seed):
    """The paper's letter with `points` support points, in its shares.

    It seldom converges, and gets the 13 regions that the longest run of AKE or AK had there.
    """
    filling = round(points * 2 / 9)
    strategy = replace(
        named("ake_paper"),
        filling_points=filling,
        target_points=points - filling,
        with_error=with_error,
        iterations=13,
    )
    objective, start = half_car.objectives()[0], half_car.STARTS[seed % 5]
    result = jkrig.minimize(PROBLEM, objective, start=start, strategy=strategy, seed=seed)
    true = true_objective(result.x)[0]
    return {
        "points": points,
        "σ² counted": with_error,
        "seed": seed,
        "calls": result.nfev,
        "converged": result.success,
        "H / H*": true / best_objective(),
        "reported / true": result.fun / true,
    }


def variance(options):
    """Whether counting σ² makes the search robust. Both runs of a seed share their first region."""
    summary, every = [], []
    for points in (100, 300, 900):
        ratios = []
        for with_error in (True, False):
            cases = [(points, with_error, seed) for seed in range(options.seeds)]
            every += (runs := run_all(variance_trial, cases, options.jobs))
            ratios.append([run["H / H*"] for run in runs])
            keys = "calls", "H / H*", "reported / true"
            summary.append(
                {"points": points, "σ² counted": with_error}
                | {f"median {key}": np.median([run[key] for run in runs]) for key in keys}
                | {"worst H / H*": max(ratios[-1])}
                | {"converged": sum(run["converged"] for run in runs)}
            )
        summary[-1]["seeds lost"] = int(np.sum(np.less(*ratios)))
        summary[-1]["Wilcoxon's p"] = wilcoxon(*np.log(ratios)).pvalue
    report("half_car_variance", summary, every)


if __name__ == "__main__":
    options = arguments(__doc__, parts=(*PAPER, "variance"), seeds=20, optional=("variance",))
    print(f"H* = {100 * best_objective():.4f} % at {OPTIMUM}")
    for part in options.only:
        if part == "variance":
            variance(options)
        else:
            report(f"half_car_{part}", run_all(trial, [(part, i) for i in range(5)], options.jobs))
