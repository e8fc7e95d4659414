"""Measure `calibrate` against the posterior on the true simulator, and against its peers.

python benchmarks/calibration.py accuracy peers coverage discrepancy truss [--cases swing]
"""

import argparse
import time
from functools import cache

import calibration_peers
import jax
import numpy as np
from calibration_problems import Case, cases, lacking, truss
from scipy import stats
from scipy.special import softmax

import jkrig
from jkrig.sampling.densities import Mixture, log_normal
from jkrig.sampling.tempering import tempered_particles

CASES: dict[str, Case] = {}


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


def accuracy(name: str, seeds: range) -> None:
    rows, start = [], time.perf_counter()
    for seed in seeds:
        found = CASES[name].calibrated(seed=seed)
        seconds = (time.perf_counter() - start) / (len(rows) + 1)
        rows.append((found.success, found.nfev, found.sample(20_000)))
    successes, calls, draws = zip(*rows, strict=True)
    worst = np.max([misses(name, own) for own, ok in zip(draws, successes, strict=True) if ok], 0)
    print(
        f"{name}: {sum(successes)} successes of {len(rows)}; calls {np.median(calls):.0f} "
        f"({min(calls)}–{max(calls)}); worst mean {worst[0]:.3f}, deviation {worst[1]:.3f}; "
        f"{seconds:.0f} s each",
        flush=True,
    )


def peers(name: str, seeds: range, most: int) -> None:
    case = CASES[name]

    def is_accurate(u: np.ndarray) -> bool:
        return bool(misses(name, jax.device_get(case.values(u))).max() <= 0.2)

    for peer in (calibration_peers.pyvbmc, calibration_peers.gpry):
        calls = [case.calls * peer(case, is_accurate, seed, most) for seed in seeds]
        print(
            f"{name}, {peer.__name__}: calls {sorted(calls)}, of at most {case.calls * most}",
            flush=True,
        )


def coverage(name: str, seeds: range) -> None:
    """Draw truths from the prior, and count the 90 % intervals that hold them."""
    case, held, successes = CASES[name], [], 0
    for seed in seeds:
        rng = np.random.default_rng(seed)
        values = jax.device_get(case.values(rng.standard_normal(len(case.laws))))
        found = case.calibrated(case.measure(values, rng), seed=seed)
        drawn, successes = found.sample(8000), successes + found.success
        held.append([0.05 < np.mean(drawn[key] < own) < 0.95 for key, own in values.items()])
    shares = dict(zip(case.laws, (100 * np.mean(held, axis=0)).round().tolist(), strict=True))
    print(f"{name}: of {len(held)} truths, {successes} successes; % held {shares}", flush=True)


def discrepancy(seeds: range) -> None:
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
    print(
        f"discrepancy: {successes.sum():.0f} successes, {np.median(calls):.0f} calls; bands hold "
        f"{100 * held.mean():.0f} %, at least {100 * held.min():.0f} %; without it, "
        f"{refused.sum():.0f} are found unexplained"
    )


def updated_risk(seeds: range) -> None:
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
    print(
        f"truss: risks {direct.min():.1e} to {direct.max():.1e}; {successes.sum():.0f} successes; "
        f"errors {np.round(100 * np.sort(errors), 1)} %; calls {np.median(calls, axis=1)}"
    )


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    CASES.update(cases())
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="+", choices=["accuracy", "peers", "coverage", "discrepancy", "truss"]
    )
    parser.add_argument("--cases", nargs="*", default=list(CASES), choices=list(CASES))
    parser.add_argument("--seeds", nargs=2, type=int, default=[1000, 1010])
    parser.add_argument(
        "--most", type=int, default=150, help="the likelihoods that a peer may take"
    )
    arguments = parser.parse_args()
    seeds = range(*arguments.seeds)
    for part in arguments.parts:
        if part in ("discrepancy", "truss"):
            (discrepancy if part == "discrepancy" else updated_risk)(seeds)
            continue
        for name in arguments.cases:
            if part == "peers":
                peers(name, seeds, arguments.most)
            else:
                (accuracy if part == "accuracy" else coverage)(name, seeds)


if __name__ == "__main__":
    main()
