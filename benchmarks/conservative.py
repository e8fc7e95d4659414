"""Zhao et al. (2011) again: the one-dimensional example, and Tables 2 and 3."""

import numpy as np
from harness import RESULTS, arguments, figure, report, run_all
from scipy.stats import norm

import jkrig
from jkrig.examples import rbdo

ZHAO = rbdo.zhao()
# Our settings; the paper's cost, P1 and P2 in Table 2; and in Table 3, with the violations
METHODS = {
    "dynamic kriging": (
        {"surrogate": "mean"},
        [-1.9136, 2.326, 2.499],
        [-1.9164, 2.298, 2.323, 1, 28],
    ),
    "constant margin": (
        {"surrogate": "margin"},
        [-1.8783, 1.835, 0.946],
        [-1.8809, 1.900, 0.952, 0, 1],
    ),
    "weighted variance": ({}, [-1.8956, 2.065, 1.631], [-1.8981, 2.135, 1.629, 0, 3]),
    "the same, axis-aligned kernel": ({"kernel": "gaussian"}, None, None),
}
# The paper gives the sample at 0.76, and without it calls [0, 0.55] dense and [0.55, 1] sparse.
SEVEN = np.array([*np.linspace(0, 0.55, 5), 0.76, 1.0])


def curve(x):
    return -((6 * x - 2) ** 2) * np.sin(12 * x - 4)


def fitted(X):
    return jkrig.fit(X, curve(X), kernel="gaussian", trend="dynamic")


def margins(X):
    """How far each conservative surrogate lies above the mean, and how far the truth does."""
    model, dense = fitted(X), np.linspace(0, 0.55, 56)
    constant, weighted = (jkrig.conservative(model, method=m) for m in ("margin", "weighted"))
    return {
        "constant margin": float(constant([0.76]) - model.mean([0.76])),
        "weighted, mean on [0, 0.55]": float(np.mean(weighted(dense) - model.mean(dense))),
        "weighted at 0.76": float(weighted([0.76]) - model.mean([0.76])),
        "truth at 0.76": float(curve(0.76) - model.mean([0.76])),
    }


def one_dimension(_):
    seven, six, grid = SEVEN, np.delete(SEVEN, 5), np.linspace(0, 1, 301)
    rows = [{"samples": "the paper's", "constant margin": 1.454}]
    for end in (0.5, 0.55, 0.6):
        rows.append(
            {"samples": f"5 up to {end}, and 1"} | margins(np.append(np.linspace(0, end, 5), 1))
        )
    report("conservative_one_dimension", rows)
    canvas, panels = figure(2, 3)

    def draw(axes, X, methods, title):
        model = fitted(X)
        axes.plot(grid, curve(grid), "k", lw=1, label="truth")
        axes.plot(grid, model.mean(grid), "C0", label="kriging")
        for method in methods:
            colour = f"C{1 + ('bound', 'margin', 'weighted').index(method)}"
            axes.plot(
                grid,
                jkrig.conservative(model, method=method)(grid),
                "--",
                color=colour,
                label=method,
            )
        axes.plot(X, curve(X), "ko", ms=4)
        axes.set(title=title, xlabel="x")
        axes.legend(fontsize=7)

    draw(panels[0], seven, ["bound"], "Fig. 1: prediction bound")
    draw(panels[1], six, ["margin"], "Fig. 2: constant margin, 6 samples")
    for row in range(1, 6):
        panels[2].plot(
            grid, fitted(np.delete(seven, row)).mean(grid), lw=1, label=f"without {seven[row]:.2f}"
        )
    panels[2].set(title="Fig. 3: leaving one out", xlabel="x")
    panels[2].legend(fontsize=7)
    panels[3].bar(seven, jkrig.sample_importance(fitted(seven)), width=0.05)
    panels[3].set(title="Fig. 3h: importance", xlabel="x")
    draw(panels[4], seven, ["bound", "margin", "weighted"], "Fig. 4: 7 samples")
    draw(panels[5], six, ["bound", "margin", "weighted"], "Fig. 5: 6 samples")
    canvas.savefig(RESULTS / "conservative.png", dpi=90)


def true_percentages(x):
    """By quadrature. Monte Carlo's own error would pass for violations of the first limit."""
    u = np.linspace(-6, 6, 1501)
    a, b = np.meshgrid(x["d1"] + 0.3 * u, x["d2"] + 0.3 * u)
    responses, weights = ZHAO.problem.simulator({"X1": a, "X2": b}), norm.pdf(u) / norm.pdf(u).sum()
    return [100 * weights @ (responses[name] > 0) @ weights for name in ("G1", "G2")]


def trial(method, seed):
    """Ten samples in one window, about the deterministic optimum."""
    strategy = jkrig.strategies.ConservativeRBDO(
        points=10, deterministic_first=False, iterations=1, **METHODS[method][0]
    )
    result = jkrig.minimize(
        ZHAO.problem,
        ZHAO.cost,
        constraints=ZHAO.constraints[:2],
        start={"d1": 5.19, "d2": 0.74},
        strategy=strategy,
        seed=seed,
    )
    values = [result.fun, *true_percentages(result.x)]
    return {"method": method, "values": values, "calls": result.nfev, "success": result.success}


def beside(method, ours, papers):
    names = "cost", "P1, %", "P2, %", "violations of G1", "violations of G2"
    brackets = [f" ({value:g})" for value in papers] if papers else [""] * len(ours)
    cells = (f"{value:.4g}{bracket}" for value, bracket in zip(ours, brackets, strict=True))
    return {"surrogate (the paper's figures)": method} | dict(zip(names, cells, strict=False))


def tables(options):
    first, medians, every = [], [], []
    for method, (_, table_2, table_3) in METHODS.items():
        runs = run_all(trial, [(method, seed) for seed in range(options.seeds)], options.jobs)
        values = np.array([run["values"] for run in runs])
        counts = np.sum(values[:, 1:] > 2.275, axis=0)
        first.append(beside(method, values[0], table_2))
        medians.append(beside(method, [*np.median(values, axis=0), *counts], table_3))
        medians[-1]["one window was enough"] = sum(run["success"] for run in runs)
        every += runs
    report("conservative_table_2", first)
    report("conservative_table_3", medians, every)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (one_dimension, tables)}
    options = arguments(__doc__, parts=tuple(parts), seeds=50)
    for part in options.only:
        parts[part](options)
