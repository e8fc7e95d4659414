"""Compare design points with OpenTURNS' FORM, and derivatives with direct sampling.

python benchmarks/design_points.py [--seeds 1000 1005]
"""

import argparse
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import openturns as ot
from scipy import stats

import jkrig

Laws = dict[str, tuple[str, float, float]]  # Each input has a family, a mean and a deviation.


class Case(NamedTuple):
    margin: Callable  # It fails below zero.
    laws: Laws
    correlation: float = 0.0  # It is that of the first two inputs.


def _truss(p: dict) -> np.ndarray:
    first, second = np.array([[36, 100, 140, 140, 100, 36], [1, 3, 5, 5, 3, 1]])
    loads = np.stack([p[f"P{i}"] for i in range(6)], axis=-1)
    bars = 1000 / (p["E1"] * p["A1"]), 2000 * 2**0.5 / (p["E2"] * p["A2"])
    return 120 - loads @ first * bars[0] - loads @ second * bars[1]


def _shaft(p: dict) -> np.ndarray:
    return p["a"] - 32 / (np.pi * p["b"] ** 3) * np.hypot(p["c"] * p["d"] / 4, p["e"])


def _column(p: dict) -> np.ndarray:
    return 1 - 4 * p["M"] / (8.64 * 25**2 * p["Y"]) - (p["P"] / (8.64 * 25 * p["Y"])) ** 2


_BARS = {"E1": 2.1e5, "E2": 2.1e5, "A1": 2000, "A2": 1000}
CASES = {
    "truss": Case(
        _truss,
        {name: ("lognormal", own, own / 10) for name, own in _BARS.items()}
        | {f"P{i}": ("gumbel", 5e4, 7500) for i in range(6)},
    ),
    "RP8": Case(
        lambda p: p["a"] + 2 * p["b"] + 2 * p["c"] + p["d"] - 5 * p["e"] - 5 * p["f"],
        dict.fromkeys("abcd", ("lognormal", 120, 12))
        | {"e": ("lognormal", 50, 10), "f": ("lognormal", 40, 8)},
    ),
    "RP14": Case(
        _shaft,
        {
            "a": ("uniform", 75, 10 / 12**0.5),
            "b": ("normal", 39, 0.1),
            "c": ("gumbel", 1500, 350),
            "d": ("normal", 400, 0.1),
            "e": ("normal", 250_000, 35_000),
        },
    ),
    "column": Case(
        _column,
        {"P": ("normal", 500, 100), "M": ("normal", 2000, 400), "Y": ("lognormal", 5, 0.5)},
        0.5,
    ),
}
_OF_OPENTURNS = {
    "normal": ot.Normal,
    "lognormal": lambda *own: ot.LogNormalMuSigma(*own).getDistribution(),
    "gumbel": lambda *own: ot.GumbelMuSigma(*own).getDistribution(),
    "uniform": lambda *own: ot.UniformMuSigma(*own).getDistribution(),
}


def _matrix(case: Case) -> np.ndarray:
    matrix = np.eye(len(case.laws))
    matrix[0, 1] = matrix[1, 0] = case.correlation
    return matrix


def form(case: Case) -> tuple[np.ndarray, np.ndarray, float, np.ndarray]:
    """Give the design point, the importance factors, the index and the point's standard normals."""
    marginals = [_OF_OPENTURNS[family](float(m), float(s)) for family, m, s in case.laws.values()]
    joint = ot.JointDistribution(marginals, ot.NormalCopula(ot.CorrelationMatrix(_matrix(case))))
    scale = np.array(joint.getStandardDeviation())
    function = ot.PythonFunction(
        len(scale), 1, lambda x: [float(case.margin(dict(zip(case.laws, x, strict=True))))]
    )
    function.setGradient(
        ot.CenteredFiniteDifferenceGradient(1e-5 * scale, function.getEvaluation())
    )
    event = ot.ThresholdEvent(
        ot.CompositeRandomVector(function, ot.RandomVector(joint)), ot.Less(), 0.0
    )
    (solver := ot.AbdoRackwitz()).setStartingPoint(joint.getMean())
    (algorithm := ot.FORM(solver, event)).run()
    found = algorithm.getResult()
    point, u = found.getPhysicalSpaceDesignPoint(), found.getStandardSpaceDesignPoint()
    return (
        np.array(point),
        np.array(found.getImportanceFactors(ot.AnalyticalResult.PHYSICAL)),
        found.getHasoferReliabilityIndex(),
        np.array(u),
    )


def _values(family: str, mean: float, deviation: float, scores: np.ndarray) -> np.ndarray:
    spread, scale = np.sqrt(np.log1p((deviation / mean) ** 2)), deviation * np.sqrt(6) / np.pi
    return {
        "normal": lambda: mean + deviation * scores,
        "lognormal": lambda: mean * np.exp(spread * scores - spread**2 / 2),
        "gumbel": lambda: mean - scale * (np.euler_gamma + np.log(-stats.norm.logcdf(scores))),
        "uniform": lambda: mean + deviation * 3**0.5 * (2 * stats.norm.cdf(scores) - 1),
    }[family]()


def differences(case: Case, centre: np.ndarray) -> np.ndarray:
    """Give the (inputs, 2) derivatives, from 4 million common samples about FORM's point."""
    u = centre + 1.2 * (z := np.random.default_rng(0).standard_normal((2**22, len(centre))))
    weights = np.exp(np.sum(z**2 - u**2, axis=1) / 2) * 1.2 ** len(centre) / len(u)
    scores = dict(zip(case.laws, np.linalg.cholesky(_matrix(case)) @ u.T, strict=True))
    plain = {name: _values(*law, scores[name]) for name, law in case.laws.items()}

    def risk(name: str, step: np.ndarray) -> float:
        family, *moments = case.laws[name]
        return weights @ (
            case.margin(plain | {name: _values(family, *(moments + step), scores[name])}) < 0
        )

    steps = {name: np.diag([0.1, 0.03]) * law[2] for name, law in case.laws.items()}
    return np.array(
        [[(risk(n, h) - risk(n, -h)) / (2 * h.sum()) for h in own] for n, own in steps.items()]
    )


def compare(name: str, seeds: range) -> None:
    case, rows = CASES[name], []
    point, factors, beta, u = form(case)
    slopes, deviations = differences(case, u), np.array([[law[2]] for law in case.laws.values()])
    # Derivatives that are under a fiftieth of the greatest, in their inputs' deviations, are mostly
    # noise.
    sizes = np.abs(slopes * deviations) / np.abs(slopes * deviations).max()
    laws = {
        n: jkrig.distribution(family, mean=m, deviation=s)
        for n, (family, m, s) in case.laws.items()
    }
    problem = jkrig.Problem(
        lambda p: {"g": case.margin(p)}, uncertain=laws, correlation=_matrix(case)
    )
    for seed in seeds:
        risk = jkrig.failure_probability(problem, jkrig.Probability("g", below=0), seed=seed)
        own, found = risk.design_points[0], [[*risk.derivatives[n].values()] for n in case.laws]
        inputs, alpha = (np.array([*part.values()]) for part in (own.inputs, own.alpha))
        misses = (
            inputs / point - 1,
            alpha**2 - factors,
            own.beta / beta - 1,
            (found / slopes - 1)[sizes > 0.1],
            (found / slopes - 1)[sizes > 0.02],
            (found / slopes - 1) * sizes,
        )
        rows.append([100 * np.abs(miss).max() for miss in misses])
    print(
        "{}: worst errors in %: point {:.2f}, importance factors {:.2f} (points), index {:.2f}, "
        "derivatives over a tenth of the greatest {:.1f}, over a fiftieth {:.1f}, and all as a "
        "share "
        "of the greatest {:.1f}".format(name, *np.max(rows, axis=0)),
        flush=True,
    )


def four_branches(seeds: range) -> None:
    def margin(p: dict) -> dict:
        total, gap = (p["a"] + p["b"]) / 2**0.5, p["a"] - p["b"]
        return {"g": min(3 + 0.1 * gap**2 - abs(total), 6 / 2**0.5 - abs(gap))}

    exact = 3 / 2**0.5 * np.array([[1, 1], [-1, -1], [1, -1], [-1, 1]])
    problem = jkrig.Problem(margin, uncertain=dict.fromkeys("ab", stats.norm()))
    for seed in seeds:
        risk = jkrig.failure_probability(problem, jkrig.Probability("g", below=0), seed=seed)
        points = np.array([[*own.inputs.values()] for own in risk.design_points])
        gaps = np.linalg.norm(points[:, None] - exact, axis=2).min(axis=0)
        print(f"four branches: {len(points)} points, off by at most {100 * gaps.max() / 3:.1f} %")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs=2, type=int, default=[1000, 1005])
    chosen = range(*parser.parse_args().seeds)
    for each in CASES:
        compare(each, chosen)
    four_branches(chosen)
