"""The 26 reliability problems of otbenchmark, by default settings.

It needs `pip install --no-deps otbenchmark==0.2.1 tqdm` beside OpenTURNS.
"""

import warnings
from functools import cache

import numpy as np
from harness import arguments, held_out, report, run_all, timed
from scipy import stats

import jkrig

# OpenTURNS 1.28 no longer parses the formulas of these two.
BRANCHING = {
    "RP77": lambda a, b, c: a - b - c if c <= 5 else c - b,
    "RP110": lambda a, b: min(
        0.85 - 0.1 * a if a <= 3.5 else 4 - a, 2.3 - b if b <= 2 else 0.5 - 0.1 * b
    ),
}


@cache
def problems():
    import openturns as ot

    ot.ComposedDistribution = ot.JointDistribution  # otbenchmark knows it by its former name.
    import otbenchmark

    return otbenchmark.ReliabilityBenchmarkProblemList()


def law(marginal):
    """The same marginal in SciPy, so that jkrig sees the inputs in their own units."""
    mean, deviation = marginal.getMean()[0], marginal.getStandardDeviation()[0]
    growth, width = 1 + (deviation / (mean or 1)) ** 2, deviation * 12**0.5
    scale = deviation * 6**0.5 / np.pi
    laws = (
        stats.norm(mean, deviation),
        stats.lognorm(np.log(growth) ** 0.5, scale=mean / growth**0.5),
        stats.uniform(mean - width / 2, width),
        stats.gumbel_r(mean - np.euler_gamma * scale, scale),
        stats.expon(mean - deviation, deviation),
    )
    levels = [0.001, 0.5, 0.999]
    quantiles = np.ravel(marginal.computeQuantile(levels))
    return next(own for own in laws if np.allclose(own.cdf(quantiles), levels, atol=1e-7))


def run(index, seed):
    case = problems()[index]
    event = case.getEvent()
    joint, function = event.getAntecedent().getDistribution(), event.getFunction()
    uncertain = {f"x{i}": law(joint.getMarginal(i)) for i in range(joint.getDimension())}
    margin = BRANCHING.get(case.getName(), lambda *inputs: function(inputs)[0])
    problem = jkrig.Problem(lambda p: {"g": margin(*p.values())}, uncertain=uncertain)
    side = {"below" if event.getOperator()(0.0, 1.0) else "above": event.getThreshold()}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        risk, seconds = timed(
            jkrig.failure_probability, problem, jkrig.Probability("g", **side), seed=seed
        )
    return {
        "problem": case.getName(),
        "inputs": len(uncertain),
        "success": risk.success,
        "over the reference": risk.probability / case.getProbability(),
        "calls": risk.nfev,
        "seconds": seconds,
    }


if __name__ == "__main__":
    options = arguments(__doc__, seeds=1)
    cases = [(index, seed) for index in range(len(problems())) for seed in held_out(options.seeds)]
    report("otbenchmark", run_all(run, cases, options.jobs))
