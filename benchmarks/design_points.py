"""Compare design points with OpenTURNS' FORM, and derivatives with direct sampling."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import openturns as ot
from harness import arguments, held_out, report, run_all
from plain_laws import TRUSS, Laws, truss_deflection, values_of
from scipy import stats

import jkrig


class Case(NamedTuple):
    margin: Callable  # It fails below zero.
    laws: Laws
    correlation: float = 0.0  # It is that of the first two inputs.


def _shaft(p: dict) -> np.ndarray:
    return p["a"] - 32 / (np.pi * p["b"] ** 3) * np.hypot(p["c"] * p["d"] / 4, p["e"])


def _column(p: dict) -> np.ndarray:
    return 1 - 4 * p["M"] / (8.64 * 25**2 * p["Y"]) - (p["P"] / (8.64 * 25 * p["Y"])) ** 2


CASES = {
    "truss": Case(lambda p: 120 - truss_deflection(p), TRUSS),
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


def form(case: Case) -> tuple[np.ndarray, np.ndarray, np.ndarray, float, np.ndarray]:
    """Give the design point, two kinds of importance factors, the index and the point's u."""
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
    # OpenTURNS' own factors have no sign, and with correlation they are not those of the slopes.
    stretch = np.array(joint.getInverseIsoProbabilisticTransformation().gradient(u))
    signed = np.ravel(function.gradient(point)) * np.linalg.norm(stretch, axis=0)
    return (
        np.array(point),
        np.array(found.getImportanceFactors()),
        signed / np.linalg.norm(signed),
        found.getHasoferReliabilityIndex(),
        np.array(u),
    )


def differences(case: Case, centre: np.ndarray) -> np.ndarray:
    """Give the (inputs, 2) derivatives, from 4 million common samples about FORM's point."""
    u = centre + 1.2 * (z := np.random.default_rng(0).standard_normal((2**22, len(centre))))
    weights = np.exp(np.sum(z**2 - u**2, axis=1) / 2) * 1.2 ** len(centre) / len(u)
    scores = dict(zip(case.laws, np.linalg.cholesky(_matrix(case)) @ u.T, strict=True))
    plain = {name: values_of(*law, scores[name]) for name, law in case.laws.items()}

    def risk(name: str, step: np.ndarray) -> float:
        family, *moments = case.laws[name]
        return weights @ (
            case.margin(plain | {name: values_of(family, *(moments + step), scores[name])}) < 0
        )

    steps = {name: np.diag([0.1, 0.03]) * law[2] for name, law in case.laws.items()}
    return np.array(
        [[(risk(n, h) - risk(n, -h)) / (2 * h.sum()) for h in own] for n, own in steps.items()]
    )


def compare(name: str, seeds: range) -> dict:
    """Give the worst errors of any seed, in per cent."""
    case, rows = CASES[name], []
    point, factors, signed, beta, u = form(case)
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
        inputs, alpha, scores = (
            np.array([*part.values()]) for part in (own.inputs, own.alpha, own.scores)
        )
        misses = (
            inputs / point - 1,
            alpha - signed,
            scores**2 / (scores @ scores) - factors,
            own.beta / beta - 1,
            (found / slopes - 1)[sizes > 0.1],
            (found / slopes - 1)[sizes > 0.02],
            (found / slopes - 1) * sizes,
        )
        rows.append([100 * np.abs(miss).max() for miss in misses])
    heads = (
        "point",
        "signed importance factors, of 1",
        "OpenTURNS' squared ones, of 1",
        "index",
        "derivatives over a tenth of the greatest",
        "over a fiftieth",
        "all, as a share of the greatest",
    )
    return {"problem": name} | dict(zip(heads, np.max(rows, axis=0), strict=True))


def four_branches(seed: int) -> dict:
    def margin(p: dict) -> dict:
        total, gap = (p["a"] + p["b"]) / 2**0.5, p["a"] - p["b"]
        return {"g": min(3 + 0.1 * gap**2 - abs(total), 6 / 2**0.5 - abs(gap))}

    exact = 3 / 2**0.5 * np.array([[1, 1], [-1, -1], [1, -1], [-1, 1]])
    problem = jkrig.Problem(margin, uncertain=dict.fromkeys("ab", stats.norm()))
    risk = jkrig.failure_probability(problem, jkrig.Probability("g", below=0), seed=seed)
    points = np.array([[*own.inputs.values()] for own in risk.design_points])
    gaps = np.linalg.norm(points[:, None] - exact, axis=2).min(axis=0)
    return {"points": len(points), "worst error, %": 100 * gaps.max() / 3}


if __name__ == "__main__":
    options = arguments(__doc__, seeds=5)
    seeds = held_out(options.seeds)
    report("design_points", run_all(compare, [(name, seeds) for name in CASES], options.jobs))
    report("four_branches", run_all(four_branches, [(seed,) for seed in seeds], options.jobs))
