"""Basudhar's two comparisons, on stand-ins of our own, since his examples need LS-DYNA."""

import numpy as np
import numpyro.distributions as dist
from harness import arguments, report, run_all

import jkrig
from jkrig.strategies import Decomposition

FRACTIONS = (0.0, 0.5, 0.75, 1.0)
# His Tables 1 and 2 at 50 and 100 calls, by fraction; and the least mass and the probability
PAPER = {
    "mass": (
        [[1.76644, 1.76644], [1.77290, 1.75446], [1.75626, 1.75333], [1.75447, 1.75347]],
        1.75311,
    ),
    "probability": ([[0.385, 0.380], [0.377, 0.378], [0.379, 0.379], [0.379, 0.381]], 0.381),
}


def tracked_frequency(p):
    """Three masses on springs. The tracked mode is the one most like a reference shape.

    Where two modes trade shapes, the frequency jumps from one to the other.
    """
    a, b = np.atleast_1d(p["a"], p["b"])
    coupling = 0.6 * np.array([[1.0, -1, 0], [-1, 2, -1], [0, -1, 1]])
    stiffness = coupling + np.stack([a**2, 2 + 0 * a, b**2], axis=1)[:, None] * np.eye(3)
    roots = np.sqrt(np.stack([1 + 0.2 * a, 1 + 0 * a, 1 + 0.2 * b], axis=1))
    values, shapes = np.linalg.eigh(stiffness / roots[:, None] / roots[:, :, None])
    mode = np.argmax(np.abs(np.array([1.0, 0, -0.6]) @ shapes), axis=1)
    return {"frequency": np.sqrt(values[np.arange(len(a)), mode])}


def mass(x):
    return 2 * x["a"] + x["b"]


def crush(p):
    """A tube whose shortening leaps once its wall buckles."""
    reserve = p["thickness"] ** 1.6 * p["strength"] ** 0.6 + 4 * (p["strength"] - 1) ** 2
    return {"shortening": 200 / reserve + 60 * (reserve < 0.93)}


MODES = jkrig.Problem(tracked_frequency, design={"a": (0.5, 3), "b": (0.5, 3)}, vectorized=True)
TUBE = jkrig.Problem(
    crush,
    uncertain=dict.fromkeys(("thickness", "strength"), dist.Normal(1.0, 0.05)),
    vectorized=True,
)


def design_run(fraction, seed):
    strategy = Decomposition(fraction=fraction, iterations=10)
    result = jkrig.minimize(
        MODES, mass, constraints=[jkrig.Expected("frequency") >= 1.6], strategy=strategy, seed=seed
    )
    return {"fraction": fraction, "values": [step.fun for step in result.history[4::5]]}


def reliability_run(fraction, seed):
    strategy = Decomposition(fraction=fraction, iterations=10)
    risk = jkrig.failure_probability(
        TUBE, jkrig.Probability("shortening", above=230), strategy=strategy, seed=seed
    )
    return {"fraction": fraction, "values": [step.fun for step in risk.history[4::5]]}


if __name__ == "__main__":
    options = arguments(__doc__, seeds=20)
    grid = dict(
        zip("ab", np.reshape(np.meshgrid(*[np.linspace(0.5, 3, 1001)] * 2), (2, -1)), strict=True)
    )
    lightest = mass(grid)[tracked_frequency(grid)["frequency"] >= 1.6].min()
    probability = np.mean(crush(TUBE.sample(4_000_000))["shortening"] > 230)
    print(f"least mass on a grid {lightest:.4f}; Monte Carlo probability {probability:.4f}")
    summary = [{"in the margin, %": 100 * fraction} for fraction in FRACTIONS]
    for name, run, truth in (
        ("mass", design_run, lightest),
        ("probability", reliability_run, probability),
    ):
        papers = 100 * np.abs(np.divide(*PAPER[name]) - 1)
        for row, fraction, his in zip(summary, FRACTIONS, papers, strict=True):
            runs = run_all(run, [(fraction, seed) for seed in range(options.seeds)], options.jobs)
            errors = 100 * np.abs(np.array([r["values"] for r in runs]) / truth - 1)
            for calls, column in zip((50, 100), errors.T, strict=True):
                row[f"{name} error at {calls}, %"] = f"{np.median(column):.2f} ({column.max():.2f})"
            row[f"his {name} errors, %"] = his.round(2).tolist()
    report("classifier", summary)
