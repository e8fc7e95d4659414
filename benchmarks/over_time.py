"""Compare the risk up to each time, from one study, with direct sampling of the curves."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from harness import arguments, held_out, report, run_all
from scipy import stats

TIMES, SAMPLES = np.linspace(0.01, 1, 100), 2**22


class Case(NamedTuple):
    curve: Callable  # Its inputs are columns, and it fails above 1.
    laws: dict


def _step(p: dict) -> np.ndarray:
    turn = 12 * p["frequency"] * TIMES
    return p["gain"] * (1 - np.exp(-p["damping"] * turn) * np.cos(turn)) / 1.75


def _gusts(p: dict) -> np.ndarray:
    waves = (
        p[f"a{k}"] * np.cos(5 * k * TIMES) + p[f"b{k}"] * np.sin(5 * k * TIMES) for k in (1, 2, 3)
    )
    return (1 + 0.15 * sum(waves)) / (p["strength"] * (2.3 - 0.3 * TIMES))


def _lognormals(**spreads: float) -> dict:
    return {name: stats.lognorm(spread) for name, spread in spreads.items()}


CASES = {
    "corrosion": Case(
        lambda p: 0.45 * p["load"] / (p["fy"] * np.exp(-0.25 * p["rate"] * TIMES ** p["power"])),
        _lognormals(load=0.12, fy=0.07, rate=0.3, power=0.2),
    ),
    "overshoot": Case(
        _step, _lognormals(gain=0.04, frequency=0.15) | {"damping": stats.lognorm(0.2, scale=0.2)}
    ),
    "gusts on a weakening beam": Case(
        _gusts,
        {f"{side}{k}": stats.norm() for side in "ab" for k in (1, 2, 3)}
        | _lognormals(strength=0.06),
    ),
    "an early and a late mode": Case(
        lambda p: (
            0.5 * p["shock"] * np.exp(-(((TIMES - 0.15) / 0.05) ** 2))
            + 0.5 * p["wear"] * p["duty"] * TIMES**2
        ),
        _lognormals(shock=0.2, wear=0.2, duty=0.15),
    ),
}


@cache
def truth(name: str) -> np.ndarray:
    case, rng, counts = CASES[name], np.random.default_rng(0), np.zeros(len(TIMES))
    for _ in range(SAMPLES // 4096):
        fails = case.curve({n: law.rvs((4096, 1), rng) for n, law in case.laws.items()}) > 1
        counts += np.logical_or.accumulate(fails[fails.any(axis=1)], axis=1).sum(axis=0)
    return counts / SAMPLES


def measure(name: str, seed: int) -> dict:
    import jkrig

    case, exact = CASES[name], truth(name)
    problem = jkrig.Problem(lambda p: {"u": case.curve(p)}, uncertain=case.laws)
    risk = jkrig.failure_probability(problem, jkrig.Probability("u", above=1), seed=seed)
    own, noise = risk.over_time(TIMES), 2 * np.sqrt((exact + 1 / SAMPLES) / SAMPLES)
    counts = exact >= exact[-1] / 20
    held = (own.interval[0] - noise <= exact) & (exact <= own.interval[1] + noise)
    return {
        "problem": name,
        "risk": exact[-1],
        "success": risk.success,
        "calls": risk.nfev,
        "worst error, %": 100 * np.abs(own.probability[counts] / exact[counts] - 1).max(),
        "median error, %": 100 * np.median(np.abs(own.probability[counts] / exact[counts] - 1)),
        "median reach of the band, %": 196 * np.median(own.error[counts] / exact[counts]),
        "band holds, %": 100 * held.mean(),
    }


if __name__ == "__main__":
    options = arguments(__doc__, parts=("tune",), optional=("tune",), seeds=5)
    seeds = range(options.seeds) if options.only else held_out(options.seeds)
    report("over_time", run_all(measure, [(n, s) for n in CASES for s in seeds], options.jobs))
