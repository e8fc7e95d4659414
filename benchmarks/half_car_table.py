"""Table 2 of Taflanidis and Medina (2014) again, with SPSA on the bare simulator beside it."""

import numpy as np
from half_car_truth import OPTIMUM, PROBLEM, best_objective, performance, true_objective
from harness import arguments, report, run_all, timed

import jkrig
from jkrig.common.facade import inner
from jkrig.examples import half_car
from jkrig.numerics.precision import with_float64
from jkrig.sampling.densities import Mixture, fit_mixture, tempered

PAPER_CALLS = {"ake": "4,703–7,076", "ak": "3,736–12,046", "lk": "18,763–19,778", "spsa": "265,000"}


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
    estimate = None
    if method == "spsa":
        path, seconds = timed(spsa, start, index)
    else:
        objective = half_car.objectives()[0]
        result, seconds = timed(
            jkrig.minimize, PROBLEM, objective, start=start, strategy=method, seed=index
        )
        path = [(h.nfev, list(h.x.values())) for h in result.history]
        estimate = 100 * result.fun
    calls, x = path[-1]
    true = true_objective(x)[0]
    return {
        "method": method,
        "start": index + 1,
        "design": [round(value) for value in x],
        "calls": calls,
        "surrogate H, %": estimate,
        "true H, %": 100 * true,
        "H / H*": true / best_objective(),
        "seconds": seconds,
        "_path": path,
    }


if __name__ == "__main__":
    options = arguments(__doc__, parts=tuple(PAPER_CALLS))
    print(f"H* = {100 * best_objective():.4f} % at {OPTIMUM}")
    for method in options.only:
        rows = run_all(trial, [(method, index) for index in range(5)], options.jobs)
        report(f"half_car_{method}", rows)
        print(f"calls in the paper: {PAPER_CALLS[method]}")
