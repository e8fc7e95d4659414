"""The problems of the ablation. Each gives its cost, and whether it was a right success."""

from functools import partial

import numpy as np
from ego import branin
from fidelities import misled_run
from frugal import car_run
from generated import SMALL, Basins, Design, Moments, Reliability, TradeOff, generated
from mixed import solve_joint
from noisy import robust
from pareto import car_run as car_front_run
from pareto import closed_form_run
from restating import Restatement
from scipy import stats
from scoreboard import scored

import jkrig


def several_modes(rng, size):
    while (case := Reliability(rng, size)).system.count < 2 or not case.system.series:
        pass
    return case


def of_kind(kind, seed):
    row = scored(generated(seed, SMALL, [kind] * 10), seed, Restatement())
    return row["calls"], row["success"] and row["right"]


def half_car(seed):
    row = car_run(seed)
    return row["calls"], row["converged"] and row["H / H*"] <= 1.06


def car_front(seed):
    row = car_front_run("default", seed)
    return row["calls"], row["converged"] and row["hypervolume, %"] > 98.5


def noisy(seed):
    row = robust(seed, "numerical")
    return row["calls"], row["success"] and row["above the optimum, %"] < 1


def joint(seed):
    row = solve_joint(seed)
    return row["calls"], row["success"] and row["is the best"]


def front(seed):
    row = closed_form_run("constrained", 0, seed)
    return row["calls"], row["hypervolume"] > 99 and row["chance"] < 1.1


def shifted_level(seed):
    row = misled_run("two basins (1, 2)", "elsewhere", seed)
    return row["cost"], row["success"] and row["error, %"] < 1


def deterministic(seed, cheap=False):
    def simulator(p, bias=0.0):
        return {"f": branin(np.column_stack([p["a"], p["b"]]))[:, 0] + bias * p["a"]}

    levels = [jkrig.Fidelity(partial(simulator, bias=20.0), cost=0.1)] * cheap
    design = dict.fromkeys("ab", (0, 1))
    problem = jkrig.Problem(simulator, design=design, vectorized=True, cheaper=levels)
    result = jkrig.minimize(problem, "f", seed=seed)
    return result.cost, result.success and result.fun < 0.3979 + 0.01


def crashing(seed):
    """The mean falls towards a = 1, but the simulator gives no result beyond 0.7."""

    def simulator(p):
        return {"f": (p["a"] - 1) ** 2 + (p["b"] - 0.4 + p["u"]) ** 2 if p["a"] < 0.7 else np.nan}

    design, uncertain = dict.fromkeys("ab", (0, 1)), {"u": stats.norm(0, 0.1)}
    problem = jkrig.Problem(simulator, design=design, uncertain=uncertain)
    result = jkrig.minimize(problem, "f", seed=seed, budget=200)
    return result.nfev, result.success and 0.68 < result.x["a"] < 0.7


def old_runs(seed):
    """Of 600 old runs within two deviations, none has seen a failure."""

    def simulator(p):
        return {"g": np.expm1((3 - p["u"]) / 4) * (9 + p["v"])}

    old = dict(zip("uv", np.random.default_rng(seed).uniform(-2, 2, (2, 600)), strict=True))
    problem = jkrig.Problem(simulator, uncertain=dict.fromkeys("uv", stats.norm()))
    event = jkrig.Probability("g", below=0)
    result = jkrig.failure_probability(problem, event, data=old | simulator(old), seed=seed)
    return result.nfev, result.success and abs(result.probability / stats.norm.sf(3) - 1) < 0.1


def chaotic(seed):
    """No run ends in a success, so this asks for a right interval within a factor of 2.5."""

    def simulator(p):
        return {"g": 2.8 - p["u"] + 0.5 * np.sin(1e4 * p["v"])}

    problem = jkrig.Problem(simulator, uncertain=dict.fromkeys("uv", stats.norm()))
    event = jkrig.Probability("g", below=0)
    low, high = jkrig.failure_probability(problem, event, seed=seed, budget=300).interval
    truth = stats.norm.sf(2.8 + 0.5 * np.sin(np.arange(99) * 2 * np.pi / 99)).mean()
    return 300, low < truth < high < 2.5 * low


PROBLEMS = {
    "modes": partial(of_kind, several_modes),
    "design": partial(of_kind, Design),
    "basins": partial(of_kind, Basins),
    "moments": partial(of_kind, Moments),
    "trade-off": partial(of_kind, TradeOff),
    "front": front,
    "joint": joint,
    "Branin": deterministic,
    "cheap Branin": partial(deterministic, cheap=True),
    "shifted level": shifted_level,
    "noisy": noisy,
    "crashing": crashing,
    "old runs": old_runs,
    "chaotic": chaotic,
    "half-car": half_car,
    "half-car's front": car_front,
}
