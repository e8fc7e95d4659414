"""Zhao et al. (2011) again: the one-dimensional example, and Tables 2 and 3."""

import numpy as np
from harness import RESULTS, arguments, figure, report, run_all
from reliability import case, true_chances

import jkrig

SURROGATES = {
    "mean": "dynamic kriging",
    "margin": "constant margin",
    "weighted": "weighted variance",
}


def curve(x):
    return -((6 * x - 2) ** 2) * np.sin(12 * x - 4)


def one_dimension():
    """The paper gives only its sixth sample, 0.76; the others here are evenly spread."""
    seven = np.array([0.0, 0.15, 0.3, 0.45, 0.6, 0.76, 1.0])
    grid = np.linspace(0, 1, 301)
    canvas, panels = figure(2, 3)

    def fitted(X):
        return jkrig.fit(X, curve(X), kernel="gaussian", trend="dynamic")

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

    six = np.delete(seven, 5)
    draw(panels[0], seven, ["bound"], "Fig. 1: prediction bound")
    draw(panels[1], six, ["margin"], "Fig. 2: constant margin, 6 samples")
    for row in range(1, 6):
        panels[2].plot(
            grid, fitted(np.delete(seven, row)).mean(grid), lw=1, label=f"without {seven[row]}"
        )
    panels[2].set(title="Fig. 3: leaving one out", xlabel="x")
    panels[2].legend(fontsize=7)
    panels[3].bar(seven, jkrig.sample_importance(fitted(seven)), width=0.05)
    panels[3].set(title="Fig. 3h: importance", xlabel="x")
    draw(panels[4], seven, ["bound", "margin", "weighted"], "Fig. 4: 7 samples")
    draw(panels[5], six, ["bound", "margin", "weighted"], "Fig. 5: 6 samples")
    canvas.savefig(RESULTS / "conservative.png", dpi=90)


def trial(surrogate, seed):
    """From the deterministic optimum, with 10 samples in the window."""
    zhao = case("zhao")
    strategy = jkrig.strategies.ConservativeRBDO(
        surrogate=surrogate, points=10, deterministic_first=False, samples=2**15
    )
    result = jkrig.minimize(
        zhao.problem,
        zhao.cost,
        constraints=zhao.constraints[:2],
        start={"d1": 5.19, "d2": 0.74},
        strategy=strategy,
        seed=seed,
    )
    chances = 2.275 * np.array(true_chances(zhao, result.x, 1_000_000))
    return {
        "surrogate": SURROGATES[surrogate],
        "cost": result.fun,
        "design": list(result.x.values()),
        "P1, %": chances[0],
        "P2, %": chances[1],
        "calls": result.nfev,
    }


if __name__ == "__main__":
    options = arguments(__doc__, seeds=50)
    one_dimension()
    runs = [
        run_all(trial, [(s, seed) for seed in range(options.seeds)], options.jobs)
        for s in SURROGATES
    ]
    report("conservative_table_2", [own[0] for own in runs])
    summary = [
        {"surrogate": own[0]["surrogate"]}
        | {
            f"median {key}": np.median([run[key] for run in own])
            for key in ("cost", "P1, %", "P2, %", "calls")
        }
        | {f"violations of G{i}": sum(run[f"P{i}, %"] > 2.275 for run in own) for i in (1, 2)}
        for own in runs
    ]
    report("conservative_table_3", summary, runs)
