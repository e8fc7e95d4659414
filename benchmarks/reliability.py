"""Failure probabilities and reliability-based designs by default, judged on the truth."""

import importlib.util
from functools import cache, partial

import jax
import numpy as np
import numpyro.distributions as dist
from harness import arguments, held_out, report, run_all, stored, timed
from scipy.special import ndtr

import jkrig
from jkrig.common.facade import inner
from jkrig.examples import rbdo
from jkrig.examples.reliability import CASES

DESIGN_CASES = ("zhao", "youn_choi", "short_column", "welded_beam")


def standard(g, inputs, probability):
    uncertain = {f"x{i + 1}": dist.Normal(*pair) for i, pair in enumerate(inputs)}
    problem = jkrig.Problem(lambda p: {"g": g(*p.values())}, uncertain=uncertain, vectorized=True)
    return problem, jkrig.Probability("g", below=0.0), probability


def oblique(size):
    """A limit state that slopes along one random direction, and bends along another."""
    slope, bend = np.linalg.qr(np.random.default_rng(0).standard_normal((size, 2)))[0].T
    nodes, weights = np.polynomial.hermite_e.hermegauss(100)
    risk = np.average(ndtr(0.2 * nodes**2 - 3.5), weights=weights)
    return standard(lambda *u: 3.5 - slope @ u - 0.2 * (bend @ u) ** 2, [(0, 1)] * size, risk)


HARD = {
    "oblique40": partial(oblique, 40),
    "oblique100": partial(oblique, 100),
    # Of the TNO benchmark: a response that jumps, and a hundred inputs
    "rp77": lambda: standard(
        lambda a, b, c: np.where(c <= 5, a - b - c, c - b), [(10, 0.5), (0, 1), (4, 1)], 2.69e-7
    ),
    "rp63": lambda: standard(
        lambda first, *rest: 0.1 * sum(x**2 for x in rest) - 4.5 - first, [(0, 1)] * 100, 3.77e-4
    ),
}


def welded_beam():
    """Of Lee and Lee (2005), in N and mm. Each response is a demand over its capacity."""
    load, span, young, shear = 26_688, 355.6, 2.0685e5, 8.274e4

    def simulator(p):
        h, length, t, b = (p[name] for name in "HLTB")
        radius = np.hypot(length, h + t) / 2
        inertia = 2**0.5 * h * length * (length**2 / 12 + (h + t) ** 2 / 4)
        direct, twist = load / (2**0.5 * h * length), load * (span + length / 2) * radius / inertia
        critical = 4.013 * t * b**3 * (young * shear) ** 0.5 / (6 * span**2)
        return {
            "shear": np.sqrt(direct**2 + direct * twist * length / radius + twist**2) / 93.77,
            "bending": 6 * load * span / (t**2 * b) / 206.85,
            "weld": h / b,
            "deflection": 4 * load * span**3 / (young * t**3 * b) / 6.35,
            "buckling": load / (critical * (1 - t * (young / shear) ** 0.5 / (4 * span))),
        }

    def cost(x):
        return 6.74135e-5 * x["h"] ** 2 * x["l"] + 2.93585e-6 * x["t"] * x["b"] * (span + x["l"])

    deviations = {"h": 0.1693, "l": 0.1693, "t": 0.0107, "b": 0.0107}
    problem = jkrig.Problem(
        simulator,
        design={"h": (3.175, 50.8), "l": (1, 254), "t": (1, 254), "b": (1, 50.8)},
        uncertain={
            name.upper(): lambda x, name=name: dist.Normal(x[name], deviations[name])
            for name in deviations
        },
        inputs=list("HLTB"),
        vectorized=True,
    )
    names = "shear", "bending", "weld", "deflection", "buckling"
    limits = [jkrig.Probability(name, above=1.0) <= ndtr(-3) for name in names]
    return rbdo.Case(problem, cost, limits, 2.5914)


@cache
def case(name):
    if name == "welded_beam":
        return welded_beam()
    if name in HARD:
        return HARD[name]()
    return CASES[name]() if name in CASES else getattr(rbdo, name)()


def probability_run(name, seed):
    problem, event, truth = case(name)
    risk, seconds = timed(jkrig.failure_probability, problem, event, seed=seed)
    covered = risk.interval[0] <= truth <= risk.interval[1]
    return {
        "problem": name,
        "calls": risk.nfev,
        "checks": risk.checks.simulations,
        "success": risk.success,
        "error": abs(risk.probability / truth - 1),
        "covered": covered,
        "seconds": seconds,
    }


def peer_run(name, seed, calls):
    """OpenTURNS has no active learning: its kriging gets a hypercube of jkrig's median size.

    FORM with importance sampling runs on the simulator, to a 5 % coefficient of variation.
    """
    import openturns as ot

    problem, _, truth = case(name)
    dimension = len(problem.uncertain)
    count = [0]
    ot.RandomGenerator.SetSeed(seed)
    ot.Log.Show(ot.Log.NONE)

    def limit_state(u):
        count[0] += len(u)
        points = inner(problem).points(np.empty(0), np.array(u))
        return problem.simulator(dict(zip(inner(problem).names, points.T, strict=True)))["g"][
            :, None
        ]

    def event(function):
        vector = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(dimension)))
        return ot.ThresholdEvent(vector, ot.Less(), 0.0)

    cube = ot.JointDistribution([ot.Uniform(-5, 5)] * dimension)
    U = ot.LHSExperiment(cube, calls).generate()
    fitter = ot.GaussianProcessFitter(
        U,
        limit_state(U),
        ot.MaternModel([3.0] * dimension, 2.5),
        ot.ConstantBasisFactory(dimension).build(),
    )
    fitter.setOptimizationAlgorithm(ot.NLopt("LD_LBFGS"))  # Its default is far worse on Rastrigin.
    fitter.run()
    regression = ot.GaussianProcessRegression(fitter.getResult())
    regression.run()
    subset = ot.SubsetSampling(event(regression.getResult().getMetaModel()))
    subset.setBlockSize(10_000)
    subset.setMaximumOuterSampling(1)
    try:
        subset.run()
        kriging = subset.getResult().getProbabilityEstimate()
    except (TypeError, RuntimeError):  # Its surrogate never fails.
        kriging = 0.0
    count[0], solver = 0, ot.Cobyla()
    solver.setStartingPoint(np.random.default_rng(seed).normal(0, 0.1, dimension))
    solver.setMaximumCallsNumber(5000)
    solver.setCheckStatus(False)
    form = ot.FORM(solver, event(ot.PythonFunction(dimension, 1, func_sample=limit_state)))
    try:
        form.run()
        sampling = ot.PostAnalyticalImportanceSampling(form.getResult())
        sampling.setBlockSize(100)
        sampling.setMaximumOuterSampling(200)
        sampling.setMaximumCoefficientOfVariation(0.05)
        sampling.run()
        direct = sampling.getResult().getProbabilityEstimate()
    except (TypeError, RuntimeError):  # FORM found no design point.
        direct = 0.0
    return {
        "problem": name,
        "kriging": abs(kriging / truth - 1),
        "form": abs(direct / truth - 1),
        "calls": count[0],
    }


def true_chances(design_case, x, samples=4_000_000):
    """Each constraint's probability over its target, by plain Monte Carlo."""
    responses = design_case.problem.simulator(design_case.problem.sample(samples, x=x, seed=1))
    events = [(responses[c.measure.response], c.measure, c.limit) for c in design_case.constraints]
    return [
        float(np.mean(z > float(e.above) if e.below is None else z < float(e.below))) / limit
        for z, e, limit in events
    ]


def design_run(name, seed):
    own = case(name)
    result, seconds = timed(
        jkrig.minimize, own.problem, own.cost, constraints=own.constraints, seed=seed
    )
    gap = abs(result.fun / own.best_cost - 1)
    chance = max(true_chances(own, result.x, 2_000_000))
    return {
        "problem": name,
        "calls": result.nfev,
        "checks": result.checks.simulations,
        "cost gap": gap,
        "P / target": chance,
        "success": result.success,
        "seconds": seconds,
    }


def columns(runs, name):
    own = [run for run in runs if run["problem"] == name]
    return {key: np.array([run[key] for run in own]) for key in own[0]}


def probabilities(options, names=CASES, title="failure_probability"):
    runs = run_all(
        probability_run, [(n, s) for n in names for s in held_out(options.seeds)], options.jobs
    )
    summary = [
        {
            "problem": name,
            "median calls": np.median((c := columns(runs, name))["calls"]),
            "most calls": c["calls"].max(),
            "median checks": np.median(c["checks"]),
            "successes": c["success"].sum(),
            "median error, %": 100 * np.median(c["error"]),
            "worst error, %": 100 * c["error"].max(),
            "interval holds": f"{c['covered'].sum()}/{options.seeds}",
            "median seconds": np.median(c["seconds"]),
        }
        for name in names
    ]
    report(title, summary, runs)


def peer(options):
    ours = stored("failure_probability")
    if not importlib.util.find_spec("openturns") or not ours:
        print("skipped the peer: it needs openturns, and the part `probability` run before")
        return
    sizes = {row["problem"]: int(row["median calls"]) for row in ours["summary"]}
    with jax.enable_x64(True):
        runs = run_all(peer_run, [(n, s, sizes[n]) for n in CASES for s in range(5)], 1)
    summary = [
        {
            "problem": name,
            "kriging at equal calls, error, %": 100
            * np.median((c := columns(runs, name))["kriging"]),
            "FORM and sampling, error, %": 100 * np.median(c["form"]),
            "its calls": np.median(c["calls"]),
        }
        for name in CASES
    ]
    report("failure_probability_openturns", summary, runs)


def designs(options):
    runs = run_all(
        design_run, [(n, s) for n in DESIGN_CASES for s in held_out(options.seeds)], options.jobs
    )
    summary = [
        {
            "problem": name,
            "median calls": np.median((c := columns(runs, name))["calls"]),
            "most calls": c["calls"].max(),
            "median checks": np.median(c["checks"]),
            "worst cost gap, %": 100 * c["cost gap"].max(),
            "worst P / target": c["P / target"].max(),
            "within 0.5 % and 1.1": np.sum((c["cost gap"] <= 0.005) & (c["P / target"] <= 1.1)),
            "of": options.seeds,
            "median seconds": np.median(c["seconds"]),
        }
        for name in DESIGN_CASES
    ]
    report("rbdo", summary, runs)


if __name__ == "__main__":
    parts = {"probability": probabilities, "peer": peer, "rbdo": designs}
    parts |= {name: partial(probabilities, names=[name], title=name) for name in HARD}
    options = arguments(__doc__, parts=tuple(parts), seeds=20, optional=tuple(HARD))
    for part in options.only:
        parts[part](options)
