"""Measure `calibrate` against the posterior on the true simulator, and against its peers."""

from functools import cache

import calibration_peers
import jax
import numpy as np
from calibration_problems import cases, lacking, truss
from harness import arguments, held_out, report, run_all
from scipy import stats
from scipy.special import softmax

import jkrig
from jkrig.sampling.densities import Mixture, log_normal
from jkrig.sampling.tempering import tempered_particles

jax.config.update("jax_enable_x64", True)
CASES = cases()
PEER_SEEDS, MOST_LIKELIHOODS, TRUTHS = 3, 150, 100


@cache
def truth(name: str) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Give weighted draws on the true simulator, by quadrature or by importance sampling.

    Tempering only suggests where the importance density lies. Its weights alone make it right.
    """
    case, rng = CASES[name], np.random.default_rng(0)
    batched, size = jax.jit(jax.vmap(case.log_likelihood)), len(case.laws)

    def likelihood(u: np.ndarray) -> np.ndarray:
        return np.concatenate([batched(own) for own in np.split(u, range(512, len(u), 512))])

    if size <= 2:
        axes = [np.linspace(-6, 6, 1024 if size == 2 else 2**14)] * size
        u, logs = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, size), 0.0
    else:
        pilot = tempered_particles(likelihood, Mixture.normal(size), 512, rng).particles.u
        density = stats.multivariate_t(pilot.mean(axis=0), np.cov(pilot.T), df=8)
        logs = density.logpdf(u := density.rvs(2**15, random_state=rng))
    weights = softmax(likelihood(u) + log_normal(u) - logs)
    print(f"  the truth of {name} is worth {1 / np.sum(weights**2):.0f} draws", flush=True)
    return jax.device_get(case.values(u)), weights


def misses(name: str, drawn: dict[str, np.ndarray]) -> np.ndarray:
    """Give the worst errors of the means and the deviations, as shares of the true deviations."""
    values, weights = truth(name)
    means = {key: weights @ own for key, own in values.items()}
    deviations = {key: np.sqrt(weights @ (own - means[key]) ** 2) for key, own in values.items()}
    rows = [
        np.array([drawn[k].mean() - means[k], drawn[k].std() - own]) / own
        for k, own in deviations.items()
    ]
    return np.abs(rows).max(axis=0)


def accuracy(name: str, seeds: range) -> dict:
    found = [CASES[name].calibrated(seed=seed) for seed in seeds]
    calls = [own.nfev for own in found]
    mean, deviation = np.max([misses(name, own.sample(20_000)) for own in found], axis=0)
    return {
        "problem": name,
        "successes": sum(own.success for own in found),
        "calls: least, median, most": np.quantile(calls, [0, 0.5, 1]).tolist(),
        "worst error of a mean": mean,
        "of a deviation": deviation,
    }


def peers(name: str, seeds: range) -> dict:
    case = CASES[name]

    def is_accurate(u: np.ndarray) -> bool:
        return bool(misses(name, jax.device_get(case.values(u))).max() <= 0.2)

    return {"problem": name} | {
        peer.__name__: [
            case.calls * peer(case, is_accurate, own, MOST_LIKELIHOODS) for own in seeds
        ]
        for peer in (calibration_peers.pyvbmc, calibration_peers.gpry)
    }


def coverage(name: str, seeds: range) -> dict:
    """Draw truths from the prior, and count the 90 % intervals that hold them."""
    case, held, successes = CASES[name], [], 0
    for seed in seeds:
        rng = np.random.default_rng(seed)
        values = jax.device_get(case.values(rng.standard_normal(len(case.laws))))
        found = case.calibrated(case.measure(values, rng), seed=seed)
        drawn, successes = found.sample(8000), successes + found.success
        held.append([0.05 < np.mean(drawn[key] < own) < 0.95 for key, own in values.items()])
    shares = (100 * np.mean(held, axis=0)).tolist()
    return {"problem": name, "successes": successes, "held, % by parameter": shares}


def discrepancy(seeds: range) -> dict:
    rows = []
    for seed in seeds:
        problem, x, measured, exact = lacking(np.random.default_rng(seed))
        options = {"errors": 0.02, "x": {"x": x}, "seed": seed}
        found = jkrig.calibrate(problem, {"y": measured}, discrepancy=True, **options)
        band = found.predict({"x": (line := np.linspace(x.min(), x.max(), 101))})["y"]
        held = np.mean((band.low <= exact(line)) & (exact(line) <= band.high))
        without = jkrig.calibrate(problem, {"y": measured}, **options)
        rows.append([held, found.success, found.nfev, "no parameters explain" in without.message])
    held, successes, calls, refused = np.transpose(rows)
    return {
        "successes": int(successes.sum()),
        "median calls": np.median(calls),
        "bands hold, %: mean, least": [100 * held.mean(), 100 * held.min()],
        "found unexplained without it": int(refused.sum()),
    }


def updated_risk(seeds: range) -> dict:
    rows = []
    for seed in seeds:
        tested, in_service, x, measured, direct = truss(np.random.default_rng(seed))
        found = jkrig.calibrate(tested, {"v": measured}, errors=2.0, x=x, seed=seed)
        risk = jkrig.failure_probability(
            in_service(found.uncertain), jkrig.Probability("v", above=120), seed=seed
        )
        rows.append(
            [
                direct,
                risk.probability / direct - 1,
                found.success and risk.success,
                found.nfev,
                risk.nfev,
            ]
        )
    direct, errors, successes, *calls = np.transpose(rows)
    return {
        "risks": [direct.min(), direct.max()],
        "successes": int(successes.sum()),
        "errors, %": np.round(100 * np.sort(errors), 1).tolist(),
        "median calls of the calibration and the risk": np.median(calls, axis=1).tolist(),
    }


if __name__ == "__main__":
    parts = {own.__name__: own for own in (accuracy, peers, coverage, discrepancy, updated_risk)}
    # The problems that are named are the only ones run.
    options = arguments(__doc__, parts=(*parts, *CASES), optional=CASES, seeds=10)
    names, seeds = [name for name in options.only if name in CASES], held_out(options.seeds)
    work = {
        "accuracy": [(name, seeds) for name in names or CASES],
        "peers": [(name, seeds[:PEER_SEEDS]) for name in names or CASES],
        "coverage": [(name, held_out(TRUTHS)) for name in names or ("beam", "ridge", "swing")],
    }
    for part in [own for own in options.only if own in parts] or ["accuracy"]:
        report(
            f"calibration_{part}", run_all(parts[part], work.get(part, [(seeds,)]), options.jobs)
        )
