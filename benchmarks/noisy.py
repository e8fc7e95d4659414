"""Simulators that scatter: the stochastic R − S problem, and a robust optimum."""

import numpy as np
from harness import arguments, held_out, report, run_all, timed
from scipy import optimize, stats

import jkrig

RISK = 3.154e-3


def lognormal(mean, deviation):
    variance = np.log1p((deviation / mean) ** 2)
    return stats.lognorm(np.sqrt(variance), scale=mean * np.exp(-variance / 2))


def resistance_and_load(seed, noise="random"):
    rng, hidden = np.random.default_rng([seed, 1]), (lognormal(1, 0.028), lognormal(1, 0.096))

    def simulator(p):
        first, second = (own.rvs(random_state=rng) for own in hidden)
        return {"g": p["R"] / first - p["S"] * second}

    uncertain = {"R": lognormal(5, 0.8), "S": lognormal(2, 0.6)}
    return jkrig.Problem(simulator, uncertain=uncertain, noise=noise)


def risk(seed):
    event = jkrig.Probability("g", below=0)
    problem = resistance_and_load(seed)
    result, seconds = timed(jkrig.failure_probability, problem, event, budget=500, seed=seed)
    low, high = result.interval
    return {
        "seed": seed,
        "calls": result.nfev,
        "error, %": 100 * (result.probability / RISK - 1),
        "half-width, %": 50 * (high - low) / RISK,
        "interval holds": low <= RISK <= high,
        "success": result.success,
        "seconds": seconds,
    }


def loss(a, b, u, v):
    return 1 + (a + u - 0.6) ** 2 + 2 * (b + v - 0.4 * a) ** 2 + 0.3 * np.sin(3 * a)


def scatter(a):
    return 0.03 + 0.1 * a**2


def robust_value(x, noise):
    """The mean plus two deviations, by quadrature."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(9)
    weights = np.outer(weights, weights) / weights.sum() ** 2
    values = loss(*x, 0.15 * nodes[:, None], 0.1 * nodes)
    mean = np.sum(weights * values)
    variance = np.sum(weights * (values - mean) ** 2) + (noise == "random") * scatter(x[0]) ** 2
    return mean + 2 * np.sqrt(variance)


def robust(seed, noise):
    rng = np.random.default_rng([seed, 2])

    def simulator(p):
        return {"loss": loss(**p) + scatter(p["a"]) * rng.standard_normal()}

    uncertain = {"u": stats.norm(0, 0.15), "v": stats.norm(0, 0.1)}
    design = {"a": (0.0, 1.5), "b": (-0.5, 1.0)}
    problem = jkrig.Problem(simulator, design=design, uncertain=uncertain, noise=noise)
    result, seconds = timed(
        jkrig.minimize, problem, jkrig.MeanPlusDeviations("loss", k=2), seed=seed
    )
    starts = [(0.3, 0.1), (1.0, 0.4)]
    best = min(
        optimize.minimize(robust_value, x, noise, bounds=design.values()).fun for x in starts
    )
    true = robust_value(list(result.x.values()), noise)
    return {
        "noise": noise,
        "seed": seed,
        "calls": result.nfev,
        "above the optimum, %": 100 * (true / best - 1),
        "reported less true, in errors": (result.fun - true) / result.error,
        "success": result.success,
        "seconds": seconds,
    }


if __name__ == "__main__":
    options = arguments(__doc__, parts=("risk", "robust"), seeds=10)
    seeds = held_out(options.seeds)
    if "risk" in options.only:
        report("noisy_risk", run_all(risk, [(seed,) for seed in seeds], options.jobs))
    if "robust" in options.only:
        cases = [(seed, ("random", "numerical")[seed % 2]) for seed in seeds]
        report("noisy_robust", run_all(robust, cases, options.jobs))
