"""The default of `minimize`: calls and quality on the half-car and on five other problems."""

import jax
import numpy as np
import numpyro.distributions as dist
from half_car_truth import PROBLEM, best_objective, true_objective
from harness import RESULTS, arguments, figure, held_out, report, run_all, stored, timed
from scipy.optimize import minimize
from scipy.special import ndtr

import jkrig
from jkrig.common.facade import inner
from jkrig.examples import half_car
from jkrig.strategies import Frugal

VARIANTS = {
    "default": None,
    "no learned metric": Frugal(kernel="blend"),
    "space-filling": jkrig.strategies.Sequential(batch=200, iterations=3),
}


def car_run(seed, variant="default", budget=None, problem=PROBLEM):
    objective, index = half_car.objectives()[0], seed % len(half_car.STARTS)
    result, seconds = timed(
        jkrig.minimize,
        problem,
        objective,
        start=half_car.STARTS[index],
        seed=seed,
        strategy=VARIANTS[variant],
        budget=budget,
    )
    true = true_objective(result.x)[0]
    return {
        "variant": variant,
        "start": index + 1,
        "seed": seed,
        "calls": result.nfev,
        "cost": result.cost,
        "H / H*": true / best_objective(),
        "reported / true": result.fun / true,
        "standard errors off": (result.fun - true) / result.error,
        "converged": result.success,
        "seconds": seconds,
        "_path": [(step.nfev, list(step.x.values())) for step in result.history],
    }


def car(options):
    cases = [(seed,) for seed in held_out(10)]
    report("half_car_default", run_all(car_run, cases, options.jobs))


def gradient_run(seed):
    """Give the run at a budget of 150, and the calls from which its designs stay within 6 %."""
    with jax.enable_x64(True):
        row = car_run(seed, budget=150, problem=half_car.problem(gradients=True))
    names, last = list(half_car.STARTS[0]), None
    for calls, x in reversed(row["_path"]):
        if true_objective(dict(zip(names, x, strict=True)))[0] > 1.06 * best_objective():
            break
        last = calls
    return row | {"within 1.06 from": last}


def gradients(options):
    cases = [(seed,) for seed in held_out(options.seeds)]
    report("half_car_gradients", run_all(gradient_run, cases, options.jobs))


def ablation(options):
    cases = [(seed, variant, 600) for variant in VARIANTS for seed in held_out(5)]
    report("half_car_ablation", run_all(car_run, cases, options.jobs))


def picture(_):
    """H/H* against calls from the first start, for each method whose results are stored."""
    canvas, (axes,) = figure(size=(6, 3.8))
    best = true_objective([229, 1599, 166, 1594], 4096)[0]
    for method in ("default", "ake", "ak", "lk", "spsa"):
        if results := stored(f"half_car_{method}"):
            path = results["summary"][0]["_path"]
            path = [
                path[i] for i in np.unique(np.geomspace(1, len(path), 8).round().astype(int) - 1)
            ]
            ratios = [true_objective(x, 4096)[0] / best for _, x in path]
            axes.loglog(
                [calls for calls, _ in path],
                ratios,
                "o-",
                ms=3,
                label=method if method == "default" else method.upper(),
            )
    axes.axhline(1.1, color="grey", ls=":")
    axes.set(xlabel="simulator calls", ylabel="H / H* on the simulator")
    axes.legend(frameon=False)
    canvas.savefig(RESULTS / "calls.png", dpi=110)


def problem_of(function, bounds, randoms, gradient=None):
    """`function(x, u)` of design and standard normal rows."""
    design = {f"x{i}": pair for i, pair in enumerate(bounds)}
    uncertain = {f"u{i}": dist.Normal(0.0, 1.0) for i in range(randoms)}

    def simulator(p):
        x, u = np.split(np.array(list(p.values())), [len(bounds)])
        responses = {"z": function(x, u)}
        return (
            (responses, {"z": dict(zip(p, gradient(x, u), strict=True))}) if gradient else responses
        )

    return jkrig.Problem(
        simulator, design=design, uncertain=uncertain, vectorized=True, gradients=bool(gradient)
    )


TARGETS = np.linspace(0.2, 0.8, 10)[:, None]
WEIGHTS = 0.8 ** np.arange(30) * 0.6


def two_basins(x, u):
    return 2 + np.cos(4 * x[0] + 0.4 * u[0]) - 0.3 * x[0] + 0.1 * u[1] ** 2


def two_basins_slopes(x, u):
    return [-4 * (s := np.sin(4 * x[0] + 0.4 * u[0])) - 0.3, -0.4 * s, 0.2 * u[1]]


def rare_margin(x):
    return 4.2 - 3 * (x[0] - 0.6) ** 2 - 2 * (x[1] - 0.3 - 0.5 * x[0] ** 2) ** 2


# name: problem, objective, and the objective's closed form
OTHERS = {
    "two basins (1, 2)": (
        lambda: problem_of(two_basins, [(0, 3)], 2),
        "z",
        lambda x: 2.1 + np.exp(-0.08) * np.cos(4 * x[0]) - 0.3 * x[0],
    ),
    "two basins, with gradients": (
        lambda: problem_of(two_basins, [(0, 3)], 2, two_basins_slopes),
        "z",
        lambda x: 2.1 + np.exp(-0.08) * np.cos(4 * x[0]) - 0.3 * x[0],
    ),
    "on a bound (2, 2)": (
        lambda: problem_of(
            lambda x, u: np.exp(0.3 * u[0] - x[0]) + (x[1] - 0.4 + 0.1 * u[1]) ** 2, [(0, 1)] * 2, 2
        ),
        "z",
        lambda x: np.exp(0.045 - x[0]) + (x[1] - 0.4) ** 2 + 0.01,
    ),
    "smooth expectation (10, 3)": (
        lambda: problem_of(
            lambda x, u: 1 + np.sum((x - TARGETS + 0.1 * u[np.arange(10) % 3]) ** 2, axis=0),
            [(0, 1)] * 10,
            3,
        ),
        "z",
        lambda x: 1.1 + np.sum((x - TARGETS[:, 0]) ** 2),
    ),
    "rare event (2, 3)": (
        lambda: problem_of(
            lambda x, u: np.sinh((u.sum(axis=0) / 3**0.5 - rare_margin(x)) / 4), [(0, 1)] * 2, 3
        ),
        jkrig.Probability("z", above=0.0),
        lambda x: ndtr(-rare_margin(x)),
    ),
    "fragility (2, 30)": (
        lambda: problem_of(
            lambda x, u: np.exp(0.2 * (WEIGHTS @ u - rare_margin(x) + 1)), [(0, 1)] * 2, 30
        ),
        jkrig.Fragility({"z": 1.0}, dispersion=0.05),
        lambda x: ndtr((1 - rare_margin(x)) / np.sqrt(WEIGHTS @ WEIGHTS + 0.0625)),
    ),
}


def other_run(name, seed):
    make, objective, exact = OTHERS[name]
    problem = make()
    starts = inner(problem).from_unit(np.random.default_rng(0).random((8, len(problem.design))))
    best = np.exp(
        min(
            minimize(lambda x: np.log(exact(x)), s, bounds=problem.design.values()).fun
            for s in starts
        )
    )
    result = jkrig.minimize(problem, objective, seed=seed)
    true = float(exact(np.array(list(result.x.values()))))
    return {
        "problem": name,
        "calls": result.nfev,
        "slopes": result.njev,
        "ratio": true / best,
        "error": abs(result.fun / true - 1),
        "success": result.success,
    }


def others(options):
    summary = []
    for name in OTHERS:
        runs = run_all(other_run, [(name, seed) for seed in held_out(options.seeds)], options.jobs)
        calls, slopes, ratios, errors, successes = (
            [run[key] for run in runs] for key in list(runs[0])[1:]
        )
        summary.append(
            {
                "problem (design, random)": name,
                "median calls": np.median(calls),
                "most calls": max(calls),
            }
            | {
                "derivative calls": np.median(slopes),
                "worst H / H*": max(ratios),
                "worst reported error, %": 100 * max(errors),
            }
            | {"converged": f"{sum(successes)}/{len(runs)}"}
        )
    report("default_other_problems", summary)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (others, car, gradients, ablation, picture)}
    options = arguments(__doc__, parts=tuple(parts), seeds=5)
    for part in options.only:
        parts[part](options)
