"""Laws by family, mean and deviation in plain NumPy, for truths that need nothing of jkrig's."""

import numpy as np
from scipy import special

Laws = dict[str, tuple[str, float, float]]  # Each input has a family, a mean and a deviation.

_BARS = {"E1": 2.1e5, "E2": 2.1e5, "A1": 2000, "A2": 1000}
TRUSS: Laws = {name: ("lognormal", own, own / 10) for name, own in _BARS.items()} | {
    f"P{i}": ("gumbel", 5e4, 7500) for i in range(6)
}


def values_of(family: str, mean: float, deviation: float, scores: np.ndarray) -> np.ndarray:
    spread, scale = np.sqrt(np.log1p((deviation / mean) ** 2)), deviation * np.sqrt(6) / np.pi
    return {
        "normal": lambda: mean + deviation * scores,
        "lognormal": lambda: mean * np.exp(spread * scores - spread**2 / 2),
        "gumbel": lambda: mean - scale * (np.euler_gamma + np.log(-special.log_ndtr(scores))),
        "uniform": lambda: mean + deviation * 3**0.5 * (2 * special.ndtr(scores) - 1),
    }[family]()


def truss_deflection(p: dict, chords: float = 1.0) -> np.ndarray:
    """Give the deflection at midspan in mm, with the chords' area scaled by this factor."""
    first, second = np.array([[36, 100, 140, 140, 100, 36], [1, 3, 5, 5, 3, 1]])
    loads = np.stack([p[f"P{i}"] for i in range(6)], axis=-1)
    bars = 1000 / (p["E1"] * p["A1"] * chords), 2000 * 2**0.5 / (p["E2"] * p["A2"])
    return loads @ first * bars[0] + loads @ second * bars[1]
