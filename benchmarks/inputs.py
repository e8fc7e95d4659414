"""Measure risks under arrays, fields, conditional laws and draws, and a large field's set-up."""

import multiprocessing
import resource
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from harness import arguments, held_out, report, run_all
from scipy import stats

import jkrig
from jkrig import kernels

_SAMPLES, _CHUNK = 10**7, 10**5


class Case(NamedTuple):
    problem: jkrig.Problem
    limit: float  # The response "y" fails above it.
    truth: Callable[[], float]


def sampled(fails: Callable[[np.random.Generator], np.ndarray]) -> float:
    """Give the share of 10⁷ samples that fail. They are drawn by NumPy, and not by jkrig."""
    rng = np.random.default_rng(0)
    return float(np.mean([fails(rng).mean() for _ in range(_SAMPLES // _CHUNK)]))


@cache
def loads() -> Case:
    """Thirty correlated loads act on a girder, whose lognormal strength is uncertain too."""
    places = (np.arange(30) + 0.5) / 30
    lever = np.minimum(places, 1 - places)
    covariance = 4 * np.exp(-np.abs(places[:, None] - places) / 0.2)
    uncertain = {
        "loads": dist.MultivariateNormal(np.full(30, 10.0), covariance),
        "strength": jkrig.distribution("lognormal", mean=120, cov=0.07),
    }
    moment = stats.norm(10 * lever.sum(), np.sqrt(lever @ covariance @ lever))
    strength = stats.lognorm(np.sqrt(np.log1p(0.07**2)), scale=120 / np.hypot(1, 0.07))
    problem = jkrig.Problem(
        lambda p: {"y": p["loads"] @ lever / p["strength"]}, uncertain=uncertain
    )
    return Case(problem, 1.0, cache(lambda: strength.expect(moment.sf)))


def _beam(kernel: kernels.Kernel, correlation: Callable, limit: float) -> Case:
    """A beam of 200 elements sags under an even load. The truth has all modes of its modulus."""
    places = (np.arange(200) + 0.5) / 20
    weights = places * (10 - places) * np.minimum(places, 10 - places)
    weights /= weights.sum()
    uncertain = {
        "modulus": jkrig.Field(jkrig.distribution("lognormal", mean=1, cov=0.2), places, kernel),
        "load": jkrig.distribution("gumbel", mean=1, cov=0.1),
    }
    values, vectors = np.linalg.eigh(correlation(np.abs(places[:, None] - places)))
    root, spread = vectors * np.sqrt(values.clip(0)), np.sqrt(np.log1p(0.2**2))
    scale = 0.1 * np.sqrt(6) / np.pi

    def fails(rng: np.random.Generator) -> np.ndarray:
        logs = spread * rng.standard_normal((_CHUNK, 200)) @ root.T - spread**2 / 2
        load = rng.gumbel(1 - np.euler_gamma * scale, scale, _CHUNK)
        return load * (np.exp(-logs) @ weights) > limit

    problem = jkrig.Problem(
        lambda p: {"y": p["load"] * weights @ (1 / p["modulus"])}, uncertain=uncertain
    )
    return Case(problem, limit, cache(lambda: sampled(fails)))


@cache
def beam() -> Case:
    def matern(distance: np.ndarray) -> np.ndarray:
        h = np.sqrt(5) * distance / 2
        return (1 + h + h**2 / 3) * np.exp(-h)

    return _beam(kernels.Matern52(2.0), matern, 1.9)


@cache
def rough_beam() -> Case:
    return _beam(kernels.PowerExponential(5.0, exponent=1.0), lambda own: np.exp(-own / 5), 1.9)


@cache
def sea() -> Case:
    """A structure resonates at 9 s, in a sea whose period depends on its wave height."""

    def period(height: np.ndarray, xp: object = np) -> tuple:
        return 0.7 + 0.9 * height**0.22, 0.07 + 0.15 * xp.exp(-0.3 * height)

    def response(height: np.ndarray, period: np.ndarray) -> np.ndarray:
        ratio = 9 / period
        return height / np.hypot(1 - ratio**2, 0.5 * ratio)

    def fails(rng: np.random.Generator) -> np.ndarray:
        height = 2.8 * rng.weibull(1.5, _CHUNK)
        return response(height, rng.lognormal(*period(height))) > 21

    uncertain = {
        "height": dist.Weibull(2.8, 1.5),
        "period": jkrig.Given(lambda u: dist.LogNormal(*period(u["height"], jnp))),
    }
    problem = jkrig.Problem(
        lambda p: {"y": response(p["height"], p["period"])}, uncertain=uncertain
    )
    return Case(problem, 21.0, cache(lambda: sampled(fails)))


def _banana(rng: np.random.Generator, count: int) -> dict[str, np.ndarray]:
    a = rng.standard_normal(count)
    return {"k": 10 + a, "c": 2 + 0.5 * a**2 + 0.3 * rng.standard_normal(count)}


def _ridge(rng: np.random.Generator, count: int) -> dict[str, np.ndarray]:
    """Draw the posterior of k and c, both N(2, 1) before, once k c is measured as 3 ± 0.3."""
    k, c = 2 + rng.standard_normal((2, 16 * count))
    kept = rng.random(len(k)) < np.exp(-(((k * c - 3) / 0.3) ** 2) / 2)
    return {"k": k[kept][:count], "c": c[kept][:count]}


def _of_draws(draw: Callable, response: Callable, limit: float) -> Callable[[int], Case]:
    """Each seed gets 5,000 draws of its own, and the truth is that of the law behind them."""
    truth = cache(lambda: sampled(lambda rng: response(draw(rng, _CHUNK)) > limit))

    def case(seed: int) -> Case:
        draws = jkrig.Draws(draw(np.random.default_rng(seed), 5000))
        return Case(
            jkrig.Problem(lambda p: {"y": response(p)}, uncertain={("k", "c"): draws}), limit, truth
        )

    return case


CASES: dict[str, Callable[[int], Case]] = {
    "loads": lambda seed: loads(),
    "beam": lambda seed: beam(),
    "rough beam": lambda seed: rough_beam(),
    "sea": lambda seed: sea(),
    "banana": _of_draws(_banana, lambda p: p["k"] * p["c"], 58.5),
    "ridge": _of_draws(_ridge, lambda p: p["k"] + 0.15 * p["c"] ** 2, 3.93),
}


def risks(name: str, seeds: range) -> dict:
    rows = []
    for seed in seeds:
        problem, limit, truth = CASES[name](seed)
        risk = jkrig.failure_probability(problem, jkrig.Probability("y", above=limit), seed=seed)
        low, high = risk.interval
        rows.append(
            [risk.probability / truth() - 1, risk.nfev, risk.success, low <= truth() <= high]
        )
    errors, calls, successes, held = np.transpose(rows)
    return {
        "risk": name,
        "truth": truth(),
        "inputs": len(problem.inputs),
        "successes": int(successes.sum()),
        "intervals hold": int(held.sum()),
        "calls: median, most": [np.median(calls), calls.max()],
        "errors, %": np.round(100 * np.sort(errors), 1).tolist(),
    }


def large_field(length: float) -> dict:
    start, side = time.perf_counter(), np.linspace(0, 1, 317)
    points = np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2)
    marginal = jkrig.distribution("lognormal", mean=1, cov=0.2)
    field = jkrig.Field(marginal, points, kernels.Matern52(length))
    jkrig.Problem(None, uncertain={"soil": field}).sample(1)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return {"modes": field.modes, "seconds": time.perf_counter() - start, "peak, MB": megabytes}


def _distance(ours: np.ndarray, theirs: np.ndarray) -> dict:
    """Compare samples along 50 directions, beside the 5 % critical value for the worst one."""
    weights = np.random.default_rng(0).standard_normal((ours.shape[1], 50)) / theirs.std(0)[:, None]
    worst = stats.ks_2samp(ours @ weights, theirs @ weights).statistic.max()
    critical = stats.kstwobign.isf(0.05 / 50) * np.sqrt(2 / len(ours))
    gap = np.abs(np.corrcoef(ours.T) - np.corrcoef(theirs.T)).max()
    return {"Kolmogorov distance": worst, "critical": critical, "correlations within": gap}


def against_openturns(count: int = 200_000) -> list[dict]:
    import openturns as ot

    def ours(uncertain: dict, correlation: object = None) -> np.ndarray:
        problem = jkrig.Problem(None, uncertain=uncertain, correlation=correlation)
        return np.column_stack(list(problem.sample(count).values()))

    laws = {n: jkrig.distribution(n, mean=10, cov=0.4) for n in ("lognormal", "gumbel", "weibull")}
    families = ot.LogNormalMuSigma, ot.GumbelMuSigma, ot.WeibullMinMuSigma
    marginals = [family(10.0, 4.0).getDistribution() for family in families]
    matrix = np.array([[1, 0.7, -0.3], [0.7, 1, 0.1], [-0.3, 0.1, 1]])
    normals = ot.NormalCopula.GetCorrelationFromSpearmanCorrelation(ot.CorrelationMatrix(matrix))
    joint = ot.JointDistribution(marginals, ot.NormalCopula(normals))
    theirs = np.array(joint.getSample(count))
    found = {"Spearman": _distance(ours(laws, jkrig.Correlation(matrix, kind="spearman")), theirs)}
    # OpenTURNS has no inverse for Pearson's, so jkrig is given the matrix that it integrates.
    pearson = jkrig.Correlation(np.array(joint.getCorrelation()), kind="pearson")
    found["Nataf"] = _distance(ours(laws, pearson), theirs)

    link = ot.SymbolicFunction(["h"], ["1 + h", "2", "0"])
    joint = ot.JointByConditioningDistribution(ot.Gamma(), ot.WeibullMin(2.8, 1.5), link)
    given = {"g": jkrig.Given(lambda u: dist.Gamma(1 + u["h"], 2.0)), "h": dist.Weibull(2.8, 1.5)}
    theirs = np.array(joint.getSample(count))
    # Its releases differ in which of the two comes first.
    theirs = theirs if theirs[:, 0].mean() < theirs[:, 1].mean() else theirs[:, ::-1]
    found["Conditional"] = _distance(ours(given), theirs)

    places = np.linspace(0, 10, 101)
    field = jkrig.Field(dist.LogNormal(0.0, 0.3), places, kernels.Matern52(2.0))
    mesh = ot.IntervalMesher([100]).build(ot.Interval(0.0, 10.0))
    algorithm = ot.KarhunenLoeveP1Algorithm(mesh, ot.MaternModel([2.0], [0.3], 2.5), 0.0)
    algorithm.setNbModes(field.modes)
    algorithm.run()
    modes = np.array(
        [np.ravel(own) for own in algorithm.getResult().getScaledModesAsProcessSample()]
    )
    theirs = np.exp(np.array(ot.Normal(len(modes)).getSample(count)) @ modes)
    found["Karhunen–Loève"] = _distance(ours({"E": field}), theirs)
    return [{"law": name} | own for name, own in found.items()]


if __name__ == "__main__":
    options = arguments(__doc__, parts=("large", *CASES, "peer"), seeds=10, in_children=True)
    if "large" in options.only:
        # Each has its own process, started while this one is small, since it inherits the peak.
        context = multiprocessing.get_context("spawn")
        with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
            report("large_field", list(pool.map(large_field, (0.3, 0.1))))
    if cases := [(name, held_out(options.seeds)) for name in options.only if name in CASES]:
        report("uncertain_inputs", run_all(risks, cases, options.jobs))
    if "peer" in options.only:
        report("laws_beside_openturns", against_openturns())
