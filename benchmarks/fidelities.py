"""Cheap levels: beside SMT's MFK, beside one fidelity at equal cost, and where they mislead."""

import warnings
from itertools import product

import numpy as np
from frugal import OTHERS, car_run
from half_car_linear import linear_car
from half_car_truth import PROBLEM
from harness import arguments, held_out, report, run_all, timed
from scipy import optimize, stats

import jkrig
from jkrig.examples import half_car
from jkrig.examples.reliability import CASES

COST = 0.1
# Of mf2: full and cheap rows for a fit, and the budget of a search. Currin's is for its maximum.
PAIRS = {
    "forrester": (6, 20, 9),
    "currin": (10, 40, 12),
    "park91a": (14, 60, 14),
    "hartmann6": (40, 200, 40),
}


def pair_of(name):
    """The full and the cheap function on the unit cube, its dimension, and the least value."""
    import mf2

    pair, sign = getattr(mf2, name), -1 if name == "currin" else 1

    def on_cube(function):
        return lambda U: sign * function(pair.l_bound + U * (pair.u_bound - pair.l_bound))

    least = sign * pair.high(np.atleast_2d(pair.x_opt))[0]
    return on_cube(pair.high), on_cube(pair.low), pair.ndim, least


def by_mfk(X, y, cheap_X, cheap_y):
    from smt.applications.mfk import MFK

    model = MFK(theta0=[1.0] * X.shape[1], print_global=False)
    model.set_training_values(cheap_X, cheap_y, name=0)
    model.set_training_values(X, y)
    model.train()
    return lambda U: (model.predict_values(U).ravel(), model.predict_variances(U).ravel())


def fit_run(name, seed):
    """On the nested hypercubes that MFK's manual advises. One fidelity gets their whole cost."""
    from smt.applications.mfk import NestedLHS

    warnings.simplefilter("ignore")
    (full, cheap, dimension, _), (few, many, _) = pair_of(name), PAIRS[name]
    cube = np.tile([0.0, 1.0], (dimension, 1))
    cheap_X, X = NestedLHS(nlevel=2, xlimits=cube, seed=seed)(few)
    rng = np.random.default_rng(seed)
    hypercube = stats.qmc.LatinHypercube(dimension, optimization="random-cd", rng=rng).random
    cheap_X = np.vstack([cheap_X, hypercube(many - len(cheap_X))])
    alone, U = hypercube(few + round(COST * many)), rng.random((2000, dimension))
    fits = {
        "jkrig": lambda: jkrig.fit(X, full(X), cheaper=[(cheap_X, cheap(cheap_X))]).predict,
        "MFK": lambda: by_mfk(X, full(X), cheap_X, cheap(cheap_X)),
        "one fidelity": lambda: jkrig.fit(alone, full(alone)).predict,
    }
    row, truth = {"problem": name}, full(U)
    for library, fit in fits.items():
        mean, variance = fit()(U)
        row[f"{library}: RMSE / σ"] = float(np.sqrt(np.mean((mean - truth) ** 2)) / truth.std())
        row[f"{library}: covers, %"] = float(100 * np.mean((mean - truth) ** 2 < 3.84 * variance))
    return row


def search_run(name, seed):
    full, cheap, dimension, least = pair_of(name)

    def simulator_of(function):
        return lambda p: {"f": function(np.column_stack(list(p.values())))}

    row, design = {"problem": name}, {f"x{i}": (0, 1) for i in range(dimension)}
    for label, levels in (("two", [jkrig.Fidelity(simulator_of(cheap), cost=COST)]), ("one", [])):
        problem = jkrig.Problem(simulator_of(full), design=design, vectorized=True, cheaper=levels)
        result = jkrig.minimize(problem, "f", budget=PAIRS[name][2], seed=seed)
        row[f"regret with {label}"] = max(result.fun - least, 0.0)
    return row


def with_level(problem, simulator, cost):
    names = "design", "uncertain", "correlation", "vectorized"
    options = {name: getattr(problem, name) for name in names}
    cheaper = [jkrig.Fidelity(simulator, cost=cost)] if simulator else []
    return jkrig.Problem(problem.simulator, cheaper=cheaper, **options)


def level_of(kind, problem, seed):
    """With no level, pure noise, or the simulator at other inputs: a third of each range away, or
    with no design one deviation away."""
    rng = np.random.default_rng(seed)
    shifts = {name: (high - low) / 3 for name, (low, high) in problem.design.items()}
    shifts = shifts or {name: float(own.variance) ** 0.5 for name, own in problem.uncertain.items()}

    def noise(p):
        return {name: rng.standard_normal(len(z)) for name, z in problem.simulator(p).items()}

    def shifted(p):
        return problem.simulator({name: value + shifts.get(name, 0) for name, value in p.items()})

    return with_level(problem, {"none": None, "noise": noise, "elsewhere": shifted}[kind], COST)


def misled_run(name, kind, seed):
    if name in CASES:
        problem, event, truth = CASES[name]()
        result = jkrig.failure_probability(level_of(kind, problem, seed), event, seed=seed)
        error = abs(result.probability / truth - 1)
    else:
        make, objective, exact = OTHERS[name]
        result = jkrig.minimize(level_of(kind, problem := make(), seed), objective, seed=seed)
        least = optimize.differential_evolution(exact, list(problem.design.values()), rng=0).fun
        error = float(exact(np.array(list(result.x.values()))) / least - 1)
    row = {"problem": name, "level": kind, "cost": result.cost}
    return row | {"error, %": 100 * error, "success": 1.0 * result.success}


def summarised(run, cases, options):
    """Each figure's median, least and greatest over the seeds."""
    summary = []
    for case in cases:
        seeds = held_out(options.seeds)
        runs = run_all(run, [(*case, seed) for seed in seeds], options.jobs)
        columns = {key: [own[key] for own in runs] for key in runs[0]}
        summary.append(
            {
                key: own[0] if isinstance(own[0], str) else [np.median(own), min(own), max(own)]
                for key, own in columns.items()
            }
        )
    return summary


def fits(options):
    report("fidelities_fits", summarised(fit_run, product(PAIRS), options))


def searches(options):
    report("fidelities_searches", summarised(search_run, product(PAIRS), options))


def misleading(options):
    names = "two basins (1, 2)", "rare event (2, 3)", "oscillator"
    cases = product(names, ("none", "noise", "elsewhere"))
    report("fidelities_misleading", summarised(misled_run, cases, options))


def linear_car_run(seed):
    return car_run(seed, problem=with_level(PROBLEM, linear_car, 0.05))


def car(options):
    cars = PROBLEM.sample(128, x=half_car.STARTS[0])
    full, cheap = (
        min(timed(f, cars)[1] for _ in range(5)) for f in (PROBLEM.simulator, linear_car)
    )
    print(f"the linear car takes {cheap / full:.3f} of the full one's time")
    cases = [(seed,) for seed in held_out(options.seeds)]
    report("fidelities_half_car", run_all(linear_car_run, cases, options.jobs))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (fits, searches, misleading, car)}
    options = arguments(__doc__, parts=tuple(parts), seeds=10)
    for part in options.only:
        parts[part](options)
