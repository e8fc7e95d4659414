"""Ask random what-ifs of finished studies, and judge each on the true simulator.

Ten problems get ten what-ifs each. A what-if moves means by up to three deviations, scales
deviations by up to two, changes families, or moves the threshold or the design; most do several.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from harness import arguments, held_out, report, run_all
from plain_laws import TRUSS, Laws, truss_deflection, values_of
from scipy import special

EACH, BUDGET, RAREST = 10, 300, 1e-7


class Case(NamedTuple):
    usage: Callable  # It reads the design "d" too, and fails above 1.
    laws: Laws
    is_search: bool = False  # The first study finds the least "d" whose risk is 1e-3.


def _oscillator(p: dict) -> np.ndarray:
    stiffness = np.abs(p["d"] * p["c1"] + p["c2"])
    swing = np.sin(np.sqrt(stiffness / np.abs(p["m"])) * p["t"] / 2)
    return np.abs(2 * p["f"] * swing / stiffness) / (3 * p["r"])


def _branches(p: dict) -> np.ndarray:
    total, gap = (p["a"] + p["b"] - 20) / 2**0.5, p["a"] - p["b"]
    return np.maximum((np.abs(total) - 0.1 * gap**2) / 3, np.abs(gap) / 4.24) / p["d"]


def _resonance(p: dict) -> np.ndarray:
    ratio = p["drive"] / (p["d"] * p["frequency"])
    return p["force"] / np.hypot(1 - ratio**2, 0.3 * ratio) / 2.8


def _column(p: dict) -> np.ndarray:
    return 4 * p["M"] / (5400 * p["d"] ** 2 * p["Y"]) + (p["P"] / (216 * p["d"] * p["Y"])) ** 2


def _buckling_or_yield(p: dict) -> np.ndarray:
    return p["load"] * np.maximum(1 / (p["d"] * p["fy"]), p["length"] ** 2 / (p["d"] ** 2 * p["E"]))


_COLUMN = {"P": ("normal", 500, 100), "M": ("normal", 2000, 400), "Y": ("lognormal", 5, 0.5)}
_STRUT = {
    "load": ("gumbel", 1, 0.15),
    "fy": ("lognormal", 2, 0.15),
    "length": ("normal", 1, 0.04),
    "E": ("lognormal", 2.1, 0.15),
}
_SWING = {"m": (1, 0.05), "c1": (1, 0.1), "c2": (0.1, 0.01), "f": (0.8, 0.15), "t": (1, 0.15)}
CASES = {
    "truss": Case(lambda p: truss_deflection(p, p["d"]) / 120, TRUSS),
    "RP8": Case(
        lambda p: 5 * (p["e"] + p["f"]) / (p["a"] + 2 * p["d"] * (p["b"] + p["c"]) + p["g"]),
        dict.fromkeys("abcg", ("lognormal", 120, 12))
        | {"e": ("lognormal", 50, 10), "f": ("lognormal", 40, 8)},
    ),
    "shaft": Case(
        lambda p: 32 / (np.pi * 39**3 * p["d"] ** 3) * np.hypot(100 * p["c"], p["e"]) / p["a"],
        {"a": ("uniform", 75, 3), "c": ("gumbel", 1500, 350), "e": ("normal", 250e3, 35e3)},
    ),
    "column": Case(_column, _COLUMN),
    "oscillator": Case(
        _oscillator,
        {name: ("normal", *own) for name, own in _SWING.items()} | {"r": ("lognormal", 0.5, 0.05)},
    ),
    "four branches": Case(_branches, dict.fromkeys("ab", ("normal", 10, 1))),
    "resonance": Case(
        _resonance,
        {
            "force": ("lognormal", 1, 0.12),
            "drive": ("normal", 0.65, 0.04),
            "frequency": ("lognormal", 1, 0.05),
        },
    ),
    "strut": Case(_buckling_or_yield, _STRUT),
    "column, designed": Case(_column, _COLUMN, True),
    "strut, designed": Case(_buckling_or_yield, _STRUT, True),
}


def truth(case: Case, laws: Laws, design: float, threshold: float) -> tuple[float, float]:
    """Give the risk and its error, by sampling about the failures that a wide sample finds."""
    rng = np.random.default_rng(0)

    def fails(u: np.ndarray) -> np.ndarray:
        inputs = {n: values_of(*law, own) for (n, law), own in zip(laws.items(), u.T, strict=True)}
        return case.usage(inputs | {"d": design}) > threshold

    wide = rng.standard_normal((2**17, len(laws))) * rng.choice([1, 1.5, 2.2], (2**17, 1))
    is_usual = fails(rng.standard_normal((2**12, len(laws)))).mean() > 0.5
    if not len(rare := wide[fails(wide) != is_usual]):
        return float(is_usual), 0.0
    chances = special.softmax(-np.sum(rare**2, axis=1) * (1 - 1 / 2.2**2) / 2)
    centres = np.vstack([rare[rng.choice(len(rare), 60, p=chances)], 0 * rare[:1].repeat(4, 0)])
    u = centres.repeat(2**12, axis=0) + rng.standard_normal((2**18, len(laws)))
    weights = 1 / np.mean(np.exp(u @ centres.T - np.sum(centres**2, axis=1) / 2), axis=1)
    terms = weights * (fails(u) != is_usual)
    return abs(is_usual - terms.mean()), terms.std() / 2**9


def drawn(case: Case, design: float, rng: np.random.Generator) -> tuple[Laws, float, float]:
    """Draw a what-if: its laws, its design and its threshold."""
    size, laws = rng.choice([0.1, 0.4, 1.0]), dict(case.laws)
    kinds = {rng.integers(3), *np.flatnonzero(rng.random(3) < 0.25)}
    for name in rng.choice(list(laws), rng.integers(1, 3), replace=False) if 0 in kinds else ():
        family, mean, deviation = laws[name]
        if rng.random() < 0.3:
            family = rng.choice(["normal", "lognormal", "gumbel", "uniform"])
        shift, stretch = size * rng.uniform(-1, 1, 2)
        laws[name] = str(family), mean + 3 * shift * deviation, deviation * 2**stretch
    scales = np.exp(size * rng.uniform(-1, 1, 2) * [0.3 * (1 in kinds), 0.4 * (2 in kinds)])
    return laws, design * scales[0], scales[1]


def ask(name: str, seed: int) -> dict:
    import jkrig

    def stated(laws: Laws) -> dict:
        return {n: jkrig.distribution(f, mean=m, deviation=s) for n, (f, m, s) in laws.items()}

    case, rng = CASES[name], np.random.default_rng([seed, list(CASES).index(name)])
    problem = jkrig.Problem(
        lambda p: {"usage": case.usage(p)}, design={"d": (0.5, 2)}, uncertain=stated(case.laws)
    )
    event, options = jkrig.Probability("usage", above=1), {"seed": seed, "budget": BUDGET}
    first = (
        jkrig.minimize(problem, lambda x: x["d"], constraints=[event <= 1e-3], **options)
        if case.is_search
        else jkrig.failure_probability(problem, event, x={"d": 1.0}, **options)
    )
    rows = []
    while len(rows) < EACH:
        laws, design, threshold = drawn(case, first.x["d"], rng)
        exact, noise = truth(case, laws, design, threshold)
        if (rarer := min(exact, 1 - exact)) < RAREST:
            continue
        risk = first.what_if(uncertain=stated(laws), x={"d": design}, threshold=threshold)
        miss = abs(risk.probability - exact)
        holds = risk.interval[0] - 2 * noise <= exact <= risk.interval[1] + 2 * noise
        rows.append(
            {
                "what if": [
                    {n: v for n, v in laws.items() if v != case.laws[n]},
                    design,
                    threshold,
                ],
                "truth": exact,
                "miss": miss / rarer,
                "within": miss <= 2 * np.hypot(risk.error, noise),
                "success": risk.success,
                # The scoreboard has the same rule.
                "wrong": risk.success and not holds and miss > 0.15 * rarer,
                "calls": risk.nfev,
                "same design": design == first.x["d"] and not case.is_search,
            }
        )
    return {"problem": name, "first calls": first.nfev} | summary(rows) | {"_rows": rows}


def summary(rows: list[dict]) -> dict:
    calls = [row["calls"] for row in rows]
    return {
        "what-ifs": len(rows),
        **{key: int(sum(row[key] for row in rows)) for key in ("within", "success", "wrong")},
        "worst miss of a success, %": 100 * max(r["miss"] * r["success"] for r in rows),
        "calls: least, median, most": np.quantile(calls, [0, 0.5, 1]).tolist(),
    }


if __name__ == "__main__":
    options = arguments(__doc__, parts=(*CASES, "tune"), optional=("tune",), seeds=1)
    seeds = range(options.seeds) if "tune" in options.only else held_out(options.seeds)
    names = [name for name in options.only if name != "tune"] or CASES
    runs = run_all(ask, [(name, seed) for seed in seeds for name in names], options.jobs)
    every = [row for run in runs for row in run["_rows"]]
    parts = {"all": every, "at the first design": [row for row in every if row["same design"]]}
    totals = [{"problem": name} | summary(own) for name, own in parts.items() if own]
    report("what_ifs", [*runs, *totals])
