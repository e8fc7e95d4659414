"""The bias of the Audze–Eglājs criterion and its periodic remedy (Eliáš and Vořechovský 2016)."""

import importlib.util

import numpy as np
from harness import RESULTS, arguments, figure, report, timed
from scipy.spatial.distance import pdist
from scipy.special import ndtr, ndtri
from scipy.stats import chisquare

import jkrig

METHODS = ("latin", "audze_eglajs", "periodic")
# Our text of the paper ends before its tables, so these stand in for its values.
FINDINGS = {"latin": "", "audze_eglajs": "uneven, biased", "periodic": "unbiased, low scatter"}


def evenness(copies=2000, points=16):
    canvas, panels = figure(1, 3, size=(3.3, 2.9))
    summary = []
    for axes, method in zip(panels, METHODS, strict=True):
        designs = jkrig.design(points, 2, method=method, centred=True, copies=copies)
        cells = {"bins": points, "range": [[0, 1]] * 2}
        image = axes.imshow(
            np.histogram2d(*designs.reshape(-1, 2).T, **cells)[0] * points / copies,
            vmin=0,
            vmax=2,
            cmap="RdBu_r",
            extent=(0, 1, 0, 1),
        )
        axes.set_title(method)
        # One random point of each design, since the test needs independent draws.
        chosen = designs[np.arange(copies), np.random.default_rng(0).integers(points, size=copies)]
        u = ndtri(jkrig.design(points, 3, method=method, copies=copies, seed=1))
        estimates = {  # Each with its exact value
            "mean of exp(−|u|²)": (np.exp(-np.sum(u**2, axis=2)).mean(axis=1), 3**-1.5),
            "mean square of u₁u₂": (np.mean((u[..., 0] * u[..., 1]) ** 2, axis=1), 1.0),
            "P(Σu > 1.5 √3)": (np.mean(u.sum(axis=2) > 1.5 * 3**0.5, axis=1), ndtr(-1.5)),
        }
        row = {
            "design": method,
            "the paper's finding": FINDINGS[method],
            "χ² p-value": chisquare(np.histogram2d(*chosen.T, **cells)[0].ravel()).pvalue,
        }
        for name, (values, exact) in estimates.items():
            bias = 100 * (values.mean() / exact - 1)
            scatter = 100 * values.std() / exact
            row[f"{name}: bias, scatter, %"] = (
                f"{bias:+.1f} ± {scatter / copies**0.5:.1f}, {scatter:.0f}"
            )
        summary.append(row)
    canvas.colorbar(image, ax=list(panels), label="relative density")
    canvas.savefig(RESULTS / "designs.png", dpi=100)
    report("design_bias", summary)


def speed():
    if not importlib.util.find_spec("openturns"):
        print("skipped: openturns is not installed")
        return
    import openturns as ot

    summary = []
    for points, dimension in ((200, 10), (900, 19)):
        cube = ot.LHSExperiment(ot.JointDistribution([ot.Uniform(0, 1)] * dimension), points)
        cube.setAlwaysShuffle(True)
        annealing = ot.SimulatedAnnealingLHS(cube, ot.SpaceFillingPhiP(2), ot.GeometricProfile())
        theirs, their_seconds = timed(annealing.generate)
        goal = np.sum(pdist(np.array(theirs)) ** -2.0) ** 0.5
        first = None
        for swaps in 7680 * 2 ** np.arange(8):
            for _ in range(2):
                ours, seconds = timed(
                    jkrig.design, points, dimension, method="audze_eglajs", swaps=int(swaps)
                )
                first = first or seconds
            if (reached := np.sum(pdist(ours) ** -2.0) ** 0.5) <= goal:
                break
        summary.append(
            {
                "size": f"{points} × {dimension}",
                "OpenTURNS φ₂": f"{goal:.2f}",
                "its seconds": their_seconds,
            }
            | {"jkrig φ₂": f"{reached:.2f}", "warm seconds": seconds, "first call": first}
        )
    report("design_speed", summary)


def as_training_data(seeds=20):
    """Whether the periodic design is a fit default for the strategies' first surrogate."""
    from accuracy import BOUNDS

    summary = [{"design": method} for method in (*METHODS, "sobol")]
    for function, bounds in BOUNDS.items():
        low, high = np.array(bounds)
        queries = np.random.default_rng(0).uniform(low, high, (2000, len(low)))
        truth = np.asarray(function(*queries.T))
        for row in summary:
            designs = (
                low
                + (high - low) * jkrig.design(4 * len(low), len(low), method=row["design"], seed=s)
                for s in range(seeds)
            )
            errors = [
                np.std(jkrig.fit(X, function(*X.T), kernel="blend").mean(queries) - truth)
                for X in designs
            ]
            row[f"{function.__name__}, RMSE / σ"] = float(np.median(errors) / truth.std())
    report("design_training", summary)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (evenness, as_training_data, speed)}
    for part in arguments(__doc__, parts=tuple(parts), cached=False).only:
        parts[part]()
