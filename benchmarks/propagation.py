"""`propagate` beside OpenTURNS' sparse polynomial chaos, at the same number of calls."""

from functools import cache

import numpy as np
from harness import arguments, held_out, report, run_all, timed
from scipy import stats

import jkrig

BUDGET = 100
STATISTICS = "mean", "deviation", "99 % quantile"


def borehole(well, radius, upper, head, lower, foot, length, conductivity):
    log = np.log(radius / well)
    drag = 1 + 2 * length * upper / (log * well**2 * conductivity) + upper / lower
    return 2 * np.pi * upper * (head - foot) / (log * drag)


def ishigami(a, b, c):
    return np.sin(a) * (1 + 0.1 * c**4) + 7 * np.sin(b) ** 2


def between(low, high):
    return stats.uniform(low, high - low)


CASES = {
    "borehole": (
        borehole,
        {
            "well": stats.norm(0.1, 0.0161812),
            "radius": stats.lognorm(1.0056, scale=np.exp(7.71)),
            "upper": between(63070, 115600),
            "head": between(990, 1110),
            "lower": between(63.1, 116),
            "foot": between(700, 820),
            "length": between(1120, 1680),
            "conductivity": between(9855, 12045),
        },
    ),
    "ishigami": (ishigami, dict.fromkeys("abc", between(-np.pi, np.pi))),
}


def sample(name, power, seed):
    marginals = CASES[name][1].values()
    unit = stats.qmc.Sobol(len(marginals), bits=52, rng=seed).random_base2(power)
    return np.column_stack([own.ppf(column) for own, column in zip(marginals, unit.T, strict=True)])


@cache
def truth(name):
    values = CASES[name][0](*sample(name, 23, 0).T)
    return np.array([values.mean(), values.std(), np.quantile(values, 0.99)])


def by_jkrig(name, seed):
    function, uncertain = CASES[name]
    problem = jkrig.Problem(lambda p: {"y": function(**p)}, uncertain=uncertain)
    spread = jkrig.propagate(problem, budget=BUDGET, seed=seed)
    values = spread.mean["y"], spread.std["y"], spread.quantile("y", 0.99)
    errors = spread.mean_error["y"], spread.std_error["y"], spread.quantile_error("y", 0.99)
    return np.array(values), np.array(errors), spread.nfev


def by_openturns(name, calls, seed):
    """LARS with the corrected leave-one-out error, which also chooses the degree."""
    import openturns as ot

    def marginal(own):
        if own.dist.name == "lognorm":
            return ot.LogNormal(np.log(own.median()), own.args[0])
        return (
            ot.Normal(own.mean(), own.std())
            if own.dist.name == "norm"
            else ot.Uniform(*own.support())
        )

    ot.RandomGenerator.SetSeed(seed)
    ot.Log.Show(ot.Log.NONE)
    marginals = list(map(marginal, CASES[name][1].values()))
    joint = ot.JointDistribution(marginals)
    X = ot.LowDiscrepancyExperiment(ot.SobolSequence(), joint, calls, False)
    X.setRandomize(True)
    X = X.generate()
    y = ot.Sample(CASES[name][0](*np.array(X).T)[:, None])
    basis, fits = ot.OrthogonalProductPolynomialFactory(marginals), []
    for degree in range(2, 15):
        if (size := basis.getEnumerateFunction().getBasisSizeFromTotalDegree(degree)) > 1500:
            break
        selection = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
        parts = ot.FixedStrategy(basis, size), ot.LeastSquaresStrategy(selection)
        chaos = ot.FunctionalChaosAlgorithm(X, y, joint, *parts)
        chaos.run()
        fits.append(chaos.getResult())
    best = min(fits, key=lambda fit: min(fit.getErrorHistory()))
    vector = ot.FunctionalChaosRandomVector(best)
    quantile = np.quantile(np.array(best.getMetaModel()(sample(name, 18, seed))), 0.99)
    return np.array([vector.getMean()[0], np.sqrt(vector.getCovariance()[0, 0]), quantile])


def run(name, seed):
    (values, errors, calls), seconds = timed(by_jkrig, name, seed)
    theirs, their_seconds = timed(by_openturns, name, calls, seed)
    return {
        "problem": name,
        "calls": calls,
        "jkrig": (100 * np.abs(values / truth(name) - 1)).tolist(),
        "OpenTURNS": (100 * np.abs(theirs / truth(name) - 1)).tolist(),
        "in errors": (np.abs(values - truth(name)) / errors).tolist(),
        "seconds": [seconds, their_seconds],
    }


if __name__ == "__main__":
    options = arguments(__doc__, parts=tuple(CASES), seeds=10)
    seeds, summary = held_out(options.seeds), []
    for name in options.only:
        runs = run_all(run, [(name, seed) for seed in seeds], options.jobs)
        table = {key: np.array([own[key] for own in runs]) for key in runs[0]}
        for place, statistic in enumerate(STATISTICS):
            row = {"problem": name, "statistic": statistic, "calls": np.median(table["calls"])}
            for library in ("jkrig", "OpenTURNS"):
                errors = table[library][:, place]
                row[f"{library}: median and worst error, %"] = [np.median(errors), errors.max()]
            row["within two errors"] = int(np.sum(table["in errors"][:, place] < 2))
            summary.append(row | {"median seconds": np.median(table["seconds"], axis=0).tolist()})
    report("propagation", summary)
