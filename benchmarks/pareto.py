"""Pareto fronts by hypervolume, with every design judged on the true simulator or a closed form."""

from functools import cache

import numpy as np
import numpyro.distributions as dist
from harness import RESULTS, arguments, figure, held_out, report, run_all, stored, timed
from moocore import hv_contributions
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import Problem
from pymoo.indicators.hv import HV
from scipy.special import ndtr

import jkrig
from jkrig.common.facade import inner
from jkrig.examples import half_car
from jkrig.numerics.precision import with_float64
from jkrig.questions.front.dominance import dominated, scaled
from jkrig.sampling.densities import normal_points
from jkrig.strategies import ModuAim

CAR = half_car.problem("bilinear")
# Fronts are thinned to this many designs, the reference too, since each costs many simulations.
JUDGED = 24
PAPER_CALLS = {"paper": 1200}  # Of Zhang and Taflanidis, in six iterations


@with_float64
def car_objectives(designs, samples=1024, seed=0):
    u = normal_points(samples, 15, np.random.default_rng(seed))
    points = inner(CAR).points(np.repeat(designs, samples, axis=0), np.tile(u, (len(designs), 1)))
    z = {
        k: v.reshape(-1, samples)
        for k, v in CAR.simulator(dict(zip(inner(CAR).names, points.T, strict=True))).items()
    }
    comfort = np.nan_to_num(ndtr(np.log(z["rms_acc"]) / 0.05), nan=1.0)
    return np.column_stack(
        [comfort.mean(axis=1), np.nanmean(z["rms_front"] + z["rms_rear"], axis=1)]
    )


def hypervolume(front, reference):
    return HV(ref_point=np.full(reference.shape[1], 1.1))(scaled(front, reference))


def thinned(designs, values):
    """At most JUDGED non-dominated designs, evenly spaced along a two-objective front."""
    keep = np.flatnonzero(~dominated(values, values))
    keep = keep[np.argsort(values[keep, 0])]
    along = np.append(
        0, np.cumsum(np.linalg.norm(np.diff(scaled(values[keep], values[keep]), axis=0), axis=1))
    )
    return designs[
        np.unique(keep[np.abs(along - np.linspace(0, along[-1], JUDGED)[:, None]).argmin(axis=1)])
    ]


def direct_search(samples, size, generations, seed):
    """pymoo's NSGA-II on Monte Carlo estimates. It yields the calls and its archive so far."""
    problem = Problem(n_var=4, n_obj=2, xl=inner(CAR).lower, xu=inner(CAR).upper)
    search = NSGA2(size).setup(problem, seed=seed)
    designs = np.empty((0, 4))
    values = np.empty((0, 2))
    for _ in range(generations):
        population = search.ask()
        population.set("F", car_objectives(population.get("X"), samples, seed))
        designs = np.vstack([designs, population.get("X")])
        values = np.vstack([values, population.get("F")])
        search.tell(infills=population)
        yield len(designs) * samples, designs, values


@cache
def reference():
    """Found on the simulator alone: NSGA-II, then local steps from its front on the full sample."""
    if kept := stored("pareto_reference"):
        return np.array(kept["runs"])
    *_, (_, designs, values) = direct_search(256, 24, 24, seed=0)
    designs = thinned(designs, values)
    rng = np.random.default_rng(0)
    values = car_objectives(designs)
    for step in (0.06, 0.04, 0.03, 0.02):
        front = thinned(designs, values)
        trials = inner(CAR).from_unit(
            inner(CAR).to_unit(front) + step * rng.standard_normal(front.shape)
        )
        designs = np.vstack([designs, trials])
        values = np.vstack([values, car_objectives(trials)])
    front = values[
        [np.flatnonzero((designs == x).all(axis=1))[0] for x in thinned(designs, values)]
    ]
    report(
        "pareto_reference",
        [{"from": list(front.min(axis=0)), "to": list(front.max(axis=0))}],
        front,
    )
    return front


def car_share(designs, values):
    true = car_objectives(thinned(designs, values))
    return 100 * hypervolume(true, reference()) / hypervolume(reference(), reference()), true


def car_run(label, seed):
    strategy = {"default": None, "paper": "modu_aim_paper", "epsilon": ModuAim(solver="epsilon")}
    front, seconds = timed(
        jkrig.pareto, CAR, half_car.objectives("bilinear"), strategy=strategy[label], seed=seed
    )
    share, true = car_share(np.column_stack(list(front.x.values())), front.fun)
    return {
        "method": label,
        "seed": seed,
        "calls": front.nfev,
        "checks": front.checks.simulations,
        "calls in the paper": PAPER_CALLS.get(label),
        "hypervolume, %": share,
        "converged": front.success,
        "seconds": seconds,
        "_true": true,
    }


def car(options):
    reference()  # Found once, and not by each job
    cases = [("default", seed) for seed in held_out(options.seeds)]
    report("pareto_half_car", run_all(car_run, cases, options.jobs))


def paper(options):
    """The example of Zhang and Taflanidis, with their settings and with ε-constraints."""
    reference()
    cases = [(label, seed) for label in ("paper", "epsilon") for seed in held_out(options.seeds)]
    report("pareto_paper", run_all(car_run, cases, options.jobs))
    picture(options)


def picture(_):
    """Their Fig. 1: each method's first front on the simulator, from the stored results."""
    parts = filter(None, map(stored, ("pareto_half_car", "pareto_paper")))
    runs = [run for part in parts for run in part["summary"] if run["seed"] in held_out(1)]
    truth = reference()
    canvas, (axes,) = figure(size=(5, 3.6))
    axes.plot(*truth[np.argsort(truth[:, 0])].T, "k-", lw=1, label="reference")
    for run in runs:
        name = f"{run['method']}, {run['calls']} calls"
        axes.plot(*np.transpose(run["_true"]), "o", ms=3, label=name)
    axes.set(xlabel="acceleration fragility", ylabel="expected tyre forces, N")
    axes.legend()
    canvas.savefig(RESULTS / "pareto.png", dpi=110)


def direct(_):
    """What NSGA-II needs with no surrogate, on 128 common samples for each design."""
    summary = [
        {"calls": calls, "hypervolume, %": car_share(designs, values)[0]}
        for generation, (calls, designs, values) in enumerate(direct_search(128, 24, 32, seed=1), 1)
        if generation in (2, 4, 8, 16, 32)
    ]
    report("pareto_direct", summary)


CORNERS = np.array([[0.0, 0.0], [1.0, 0.0], [0.5, 0.9]])


def distances(a, b):
    return (a[:, None] - CORNERS[:, 0]) ** 2 + (b[:, None] - CORNERS[:, 1]) ** 2


@cache
def exact_front(name, size):
    """So many designs of the true Pareto set. Each of 20,000 comes in, and the worst goes."""
    rng = np.random.default_rng(0)
    values = distances(*(rng.dirichlet([0.7] * 3, 20_000) @ CORNERS).T)
    if name == "constrained":
        values = distances(rng.random(20_000), np.full(20_000, 0.3))[:, :2]
    units, kept = scaled(values, values), np.arange(size)
    for row in range(size, len(values)):
        kept = np.append(kept, row)
        kept = np.delete(kept, np.argmin(hv_contributions(units[kept], ref=1.1)))
    return values[kept], values


def closed_form_run(name, polish, seed):
    """Expected squared distances from a scattered point to corners: the distance squared + 0.02.

    With three corners the Pareto set is their triangle. With two and P(b + noise < 0.1) ≤ Φ(−2),
    it is the segment at b = 0.3.
    """

    def simulator(p):
        return dict(zip("fgh", distances(p["a"] + p["u"], p["b"] + p["v"]).T, strict=True)) | {
            "y": p["b"] + p["v"]
        }

    design = dict.fromkeys("ab", (-0.5, 1.5))
    noise = dict.fromkeys("uv", dist.Normal(0.0, 0.1))
    problem = jkrig.Problem(simulator, design=design, uncertain=noise, vectorized=True)
    count = 3
    limits = []
    if name == "constrained":
        count = 2
        limits = [jkrig.Probability("y", below=0.1) <= ndtr(-2)]
    front = jkrig.pareto(
        problem, list("fgh"[:count]), constraints=limits, strategy=ModuAim(polish=polish), seed=seed
    )
    ours = distances(*front.x.values())[:, :count]
    exact, truth = exact_front(name, len(ours))
    chance = ndtr((0.1 - front.x["b"].min()) / 0.1) / ndtr(-2) if limits else None
    share = 100 * hypervolume(ours, truth) / hypervolume(exact, truth)
    return {
        "problem": name,
        "polish": str(polish),
        "calls": front.nfev,
        "hypervolume": share,
        "chance": chance,
    }


def closed_forms(options):
    summary, seeds = [], held_out(options.seeds)
    for name in ("three objectives", "constrained"):
        for polish in (0, 20):
            runs = run_all(closed_form_run, [(name, polish, s) for s in seeds], options.jobs)
            shares = [run["hypervolume"] for run in runs]
            summary.append(
                {
                    "problem": name,
                    "polish": str(polish),
                    "median calls": np.median([r["calls"] for r in runs]),
                }
                | {"median hypervolume, %": np.median(shares), "worst, %": min(shares)}
                | {"worst P / limit": runs[0]["chance"] and max(run["chance"] for run in runs)}
            )
    report("pareto_closed_forms", summary)


if __name__ == "__main__":
    parts = {"closed_forms": closed_forms, "half_car": car, "paper": paper, "direct": direct}
    options = arguments(__doc__, parts=tuple(parts), seeds=5)
    for part in options.only:
        parts[part](options)
