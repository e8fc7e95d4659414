"""Integers, catalogues and labels: the pressure vessel, a bolted joint, and SMT's own problems."""

import time
import warnings
from functools import cache, partial
from itertools import product

import numpy as np
from harness import arguments, held_out, report, run_all, timed
from scipy import optimize, stats

import jkrig

VESSEL_OPTIMUM = 6059.714


def vessel(p):
    shell, head, radius, length = p["shell"], p["head"], p["radius"], p["length"]
    cost = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    return {
        "cost": cost + shell**2 * (3.1661 * length + 19.84 * radius),
        "shell margin": shell - 0.0193 * radius,
        "head margin": head - 0.00954 * radius,
        "volume": np.pi * radius**2 * (length + 4 * radius / 3),
    }


def solve_vessel(seed, budget=150):
    """The cost and all three constraints come from the simulator."""
    plates = jkrig.Choice(0.0625 * np.arange(1, 100))
    design = {"shell": plates, "head": plates, "radius": (10, 200), "length": (10, 200)}
    limits = {"shell margin": 0, "head margin": 0, "volume": 1_296_000}
    constraints = [jkrig.Expected(name) >= least for name, least in limits.items()]
    problem = jkrig.Problem(vessel, design=design)
    result, seconds = timed(
        jkrig.minimize, problem, "cost", constraints=constraints, budget=budget, seed=seed
    )
    true = vessel(result.x)
    return {
        "seed": seed,
        "calls": result.nfev,
        "above the optimum, %": 100 * (true["cost"] / VESSEL_OPTIMUM - 1),
        "feasible": all(true[name] >= least for name, least in limits.items()),
        "success": result.success,
        "seconds": seconds,
    }


# Yield strength in MPa, its coefficient of variation, and the price of a unit of volume
GRADES = {"mild": (240, 0.10, 1.0), "tempered": (640, 0.06, 3.1), "stainless": (450, 0.08, 2.0)}
DIAMETERS = 6, 8, 10, 12, 16, 20, 24
JOINT_LIMIT = 1e-3
LOAD, SLIP = stats.gumbel_r(95.0, 12.0), stats.uniform(0.85, 0.3)


def capacity(bolts, diameter, grade, quality):
    """In kN. The bolts of a long row share its load unevenly."""
    strength, scatter, _ = GRADES[grade]
    area = 0.78 * np.pi / 4 * diameter**2
    return 0.6e-3 * bolts * area * strength * np.exp(scatter * quality) / (1 + 0.025 * bolts)


def joint(p):
    own = capacity(p["bolts"], p["diameter"], p["grade"], p["quality"])
    return {"usage": p["load"] * p["slip"] / own}


def joint_cost(x):
    return x["bolts"] * (GRADES[x["grade"]][2] * x["diameter"] ** 2 + 70)


def joint_risk(x):
    """By quadrature, with the load's own tail."""
    quality, weights = np.polynomial.hermite_e.hermegauss(41)
    slip = SLIP.ppf((np.arange(200) + 0.5) / 200)[:, None]
    tails = LOAD.sf(capacity(x["bolts"], x["diameter"], x["grade"], quality) / slip)
    return tails.mean(axis=0) @ weights / weights.sum()


@cache
def best_joint():
    names = "bolts", "diameter", "grade"
    every = [dict(zip(names, x, strict=True)) for x in product(range(2, 17), DIAMETERS, GRADES)]
    return min((x for x in every if joint_risk(x) <= JOINT_LIMIT), key=joint_cost)


def solve_joint(seed, budget=100):
    design = {
        "bolts": jkrig.Integer(2, 16),
        "diameter": jkrig.Choice(DIAMETERS),
        "grade": jkrig.Choice(GRADES),
    }
    uncertain = {"load": LOAD, "slip": SLIP, "quality": stats.norm()}
    problem = jkrig.Problem(joint, design=design, uncertain=uncertain)
    safe = jkrig.Probability("usage", above=1) <= JOINT_LIMIT
    result, seconds = timed(
        jkrig.minimize, problem, joint_cost, constraints=[safe], budget=budget, seed=seed
    )
    return {
        "seed": seed,
        "calls": result.nfev,
        "design": list(result.x.values()),
        "is the best": result.x == best_joint(),
        "true risk": joint_risk(result.x),
        "reported": result.constraints[0],
        "success": result.success,
        "seconds": seconds,
    }


def smt_case(name):
    """Its design space, its function of rows, and the first design and the budget of calls."""
    from smt import problems
    from smt.design_space import DesignSpace, FloatVariable, IntegerVariable

    if name == "branin":
        space = DesignSpace([IntegerVariable(-5, 10), FloatVariable(0, 15)])
        return space, problems.Branin(ndim=2), 8, 25
    if name == "cantilever":
        return (own := problems.MixedCantileverBeam()).design_space, own, 12, 30
    return (own := problems.HierarchicalGoldstein()).design_space, own, 20, 45


def variable_of(given):
    """SMT gives its functions the place of a listed value, so that is what the labels are."""
    kind = type(given).__name__
    if kind == "FloatVariable":
        return given.lower, given.upper
    if kind == "CategoricalVariable":
        return jkrig.Choice([str(place) for place in range(len(given.values))])
    ends = (0, len(given.values) - 1) if kind == "OrdinalVariable" else given.get_limits()
    return jkrig.Integer(*ends)


def by_jkrig(space, function, _, budget, seed):
    design = {f"x{i}": variable_of(own) for i, own in enumerate(space.design_variables)}

    def simulator(p):
        return {"f": function(np.array([[float(p[name]) for name in design]])).item()}

    return jkrig.minimize(
        jkrig.Problem(simulator, design=design), "f", budget=budget, seed=seed
    ).fun


def by_smt(space, function, first, budget, seed):
    """As in the mixed example of its EGO's manual."""
    from smt.applications import EGO
    from smt.applications.mixed_integer import MixedIntegerSamplingMethod
    from smt.sampling_methods import LHS
    from smt.surrogate_models import KRG, MixIntKernelType

    surrogate = KRG(
        design_space=space,
        categorical_kernel=MixIntKernelType.GOWER,
        hyper_opt="Cobyla",
        n_start=2,
        print_global=False,
    )
    rows = MixedIntegerSamplingMethod(LHS, space, criterion="ese", seed=seed)(first)
    options = {"criterion": "EI", "n_start": 5, "seed": seed, "surrogate": surrogate}
    found = EGO(n_iter=budget - first, xdoe=rows, **options).optimize(fun=function)
    return found[1].item()


@cache
def least(name):
    space, function, *_ = smt_case(name)
    discrete = [type(own).__name__ != "FloatVariable" for own in space.design_variables]
    found = optimize.differential_evolution(
        lambda X: function(X.T.reshape(-1, len(discrete))).ravel(),
        space.get_num_bounds(),
        integrality=discrete,
        vectorized=True,
        updating="deferred",
        tol=1e-12,
        maxiter=300,
        rng=0,
    )
    return found.fun


def regret(name, library, seed):
    warnings.simplefilter("ignore")
    began, case = time.perf_counter(), smt_case(name)
    found = {"jkrig": by_jkrig, "smt": by_smt}[library](*case, seed)
    row = {"problem": name, "library": library, "calls": case[-1], "seed": seed}
    seconds = time.perf_counter() - began
    return row | {"regret": max(found / least(name) - 1, 0), "seconds": seconds}


def against_smt(name, seeds, jobs):
    summary = []
    for library in ("jkrig", "smt"):
        runs = run_all(regret, [(name, library, seed) for seed in seeds], jobs)
        regrets, seconds = np.transpose([(run["regret"], run["seconds"]) for run in runs])
        summary.append(
            {key: runs[0][key] for key in ("problem", "library", "calls")}
            | {"median regret": np.median(regrets), "worst": regrets.max()}
            | {"median seconds": np.median(seconds), "first run": seconds[0]}
        )
    report(f"mixed_{name}", summary)


def over_seeds(solve, name, seeds, jobs):
    report(f"mixed_{name}", run_all(solve, [(seed,) for seed in seeds], jobs))


if __name__ == "__main__":
    parts = {"vessel": partial(over_seeds, solve_vessel), "joint": partial(over_seeds, solve_joint)}
    parts |= dict.fromkeys(("branin", "cantilever", "goldstein"), against_smt)
    options = arguments(__doc__, parts=tuple(parts), seeds=10)
    for part in options.only:
        parts[part](part, held_out(options.seeds), options.jobs)
