"""Measure `sweep` against direct sampling, on a fragility curve and on harder shapes."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from harness import arguments, held_out, report, run_all
from scipy import stats

import jkrig


class Case(NamedTuple):
    response: Callable  # It takes arrays, and "a" is the swept variable.
    laws: dict
    bounds: tuple[float, float]
    limit: float | None = None  # The event is a response above it. With none, the mean is swept.
    budget: int | None = None


def _ductility(p: dict) -> np.ndarray:
    """A bilinear oscillator is shaken by a few cycles whose peak is `a` times gravity."""
    step, stiffness = 0.01, (2 * np.pi / p["period"]) ** 2
    damping, strength = 2 * p["damping"] * np.sqrt(stiffness), 9.81 * p["strength"]
    u = v = plastic = peak = 0 * stiffness
    for t in np.arange(0, 3, step):
        shape = np.sin(2 * np.pi * t / p["pulse"]) * np.exp(
            -(((t - 1) / (0.6 * p["duration"])) ** 2)
        )
        spring = p["hardening"] * stiffness * u + (1 - p["hardening"]) * plastic
        v = v - step * (9.81 * p["a"] * shape + damping * v + spring)
        u, plastic = u + step * v, np.clip(plastic + stiffness * step * v, -strength, strength)
        peak = np.maximum(peak, np.abs(u))
    return peak * stiffness / strength


def _lognormals(**laws: tuple[float, float]) -> dict:
    return {name: stats.lognorm(spread, scale=median) for name, (median, spread) in laws.items()}


_SAMPLES = 2**22
_NORMALS = dict.fromkeys("uvw", stats.norm())
CASES = {
    "oscillator": Case(
        _ductility,
        _lognormals(
            period=(0.5, 0.1),
            damping=(0.05, 0.3),
            strength=(0.3, 0.15),
            hardening=(0.05, 0.3),
            pulse=(0.7, 0.15),
            duration=(1, 0.2),
        ),
        (0.2275, 0.95),
        4.0,
        150,
    ),
    "two modes": Case(
        lambda p: np.maximum(p["a"] + p["u"] + 0.1 * p["v"] ** 2, 0.3 * p["a"] - 1.2 * p["w"]),
        _NORMALS,
        (-1, 6),
        3.5,
    ),
    "resonance": Case(
        lambda p: (
            np.exp(0.15 * p["u"]) / np.hypot(1 - (r := p["a"] / (1 + 0.05 * p["v"])) ** 2, 0.3 * r)
        ),
        _NORMALS,
        (0.4, 1.6),
    ),
}


@cache
def truth(name: str) -> tuple[np.ndarray, np.ndarray]:
    """Give the true values at the 21 default designs, and their sampling errors."""
    case = CASES[name]
    shares, rows = stats.qmc.Sobol(len(case.laws), seed=0).random(_SAMPLES).T, []
    drawn = {n: law.ppf(own) for (n, law), own in zip(case.laws.items(), shares, strict=True)}
    for a in np.linspace(*case.bounds, 21):
        parts = []
        for start in range(0, _SAMPLES, 4096):
            y = case.response({n: own[start : start + 4096] for n, own in drawn.items()} | {"a": a})
            parts.append(y if case.limit is None else y > case.limit)
            # A probability is known to 2 % once so many have failed.
            if case.limit and len(parts) >= 16 and np.sum(parts) >= 2500:
                break
        rows.append([np.mean(parts), np.std(parts) / np.sqrt(np.size(parts))])
    return np.array(rows)[:, 0], np.array(rows)[:, 1]


def measure(name: str, seed: int) -> dict:
    case, (exact, noise) = CASES[name], truth(name)
    problem = jkrig.Problem(
        lambda p: {"y": case.response(p)}, design={"a": case.bounds}, uncertain=case.laws
    )
    swept = "y" if case.limit is None else jkrig.Probability("y", above=case.limit)
    curve = jkrig.sweep(problem, swept, over="a", seed=seed, budget=case.budget)
    miss = np.abs(curve.value - exact)
    return {
        "curve": name,
        "truth": [exact.min(), exact.max()],
        "success": curve.success,
        "calls": curve.nfev,
        "error": miss.max(),
        "relative error, %": 100 * np.max(miss / exact),
        "band holds, %": 100 * np.mean(miss <= 1.96 * np.hypot(curve.error, noise)),
    }


if __name__ == "__main__":
    options = arguments(__doc__, parts=tuple(CASES), seeds=10)
    cases = [(name, seed) for name in options.only for seed in held_out(options.seeds)]
    report("sweeps", run_all(measure, cases, options.jobs))
