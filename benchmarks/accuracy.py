"""Test error and the coverage of 95 % intervals, and what the metric and gradients add."""

import jax
import jax.numpy as jnp
import numpy as np
from harness import arguments, report
from speed import DATA
from speed_data import make_data

import jkrig


def borehole(rw, r, Tu, Hu, Tl, Hl, L, Kw):
    log = jnp.log(r / rw)
    return 2 * jnp.pi * Tu * (Hu - Hl) / (log * (1 + 2 * L * Tu / (log * rw**2 * Kw) + Tu / Tl))


def piston(M, S, V0, k, P0, Ta, T0):
    A = P0 * S + 19.62 * M - k * V0 / S
    heat = P0 * V0 * Ta / T0
    V = S / (2 * k) * (jnp.sqrt(A**2 + 4 * k * heat) - A)
    return 2 * jnp.pi * jnp.sqrt(M / (k + S**2 * heat / V**2))


def wing_weight(Sw, Wfw, A, sweep, q, taper, tc, Nz, Wdg, Wp):
    cos = jnp.cos(jnp.radians(sweep))
    shape = Sw**0.758 * Wfw**0.0035 * (A / cos**2) ** 0.6 * q**0.006 * taper**0.04
    return 0.036 * shape * (100 * tc / cos) ** -0.3 * (Nz * Wdg) ** 0.49 + Sw * Wp


BOUNDS = {
    borehole: (
        [0.05, 100, 63070, 990, 63.1, 700, 1120, 9855],
        [0.15, 5e4, 115600, 1110, 116, 820, 1680, 12045],
    ),
    piston: ([30, 0.005, 0.002, 1000, 9e4, 290, 340], [60, 0.02, 0.01, 5000, 1.1e5, 296, 360]),
    wing_weight: (
        [150, 220, 6, -10, 16, 0.5, 0.08, 2.5, 1700, 0.025],
        [200, 300, 10, 10, 45, 1, 0.18, 6, 2500, 0.08],
    ),
}


def judged(model, queries, truth):
    mean, variance = model.predict(queries)
    return np.sqrt(np.mean((mean - truth) ** 2)) / truth.std(), 100 * np.mean(
        (mean - truth) ** 2 < 1.96**2 * variance
    )


def row(name, scores):
    errors, coverage = np.array(scores).T
    return {
        "data": name,
        "median RMSE / σ": np.median(errors),
        "median coverage, %": np.median(coverage),
        "least": coverage.min(),
        "most": coverage.max(),
    }


def standard(function, rows, seed, *, gradients=False):
    low, high = np.array(BOUNDS[function])
    X = low + (high - low) * jkrig.design(rows, len(low), seed=seed)
    queries = np.random.default_rng(seed).uniform(low, high, (2000, len(low)))
    slopes = jax.grad(lambda X: function(*X.T).sum())(X) if gradients else None
    return judged(
        jkrig.fit(X, function(*X.T), gradients=slopes, seed=seed),
        queries,
        np.asarray(function(*queries.T)),
    )


if __name__ == "__main__":
    options = arguments(__doc__, seeds=10)
    jax.config.update("jax_enable_x64", True)
    seeds, summary = range(options.seeds), []
    for function, (low, _) in BOUNDS.items():
        summary.append(
            row(
                f"{function.__name__}, {10 * len(low)} points",
                [standard(function, 10 * len(low), s) for s in seeds],
            )
        )
    for gradients in (False, True):
        name = "borehole, 20 points" + " and 20 gradients" * gradients
        summary.append(
            row(name, [standard(borehole, 20, seed, gradients=gradients) for seed in seeds])
        )
    if not DATA.exists():
        make_data()
    X, y = np.load(DATA).values()
    for rows, repeats, settings in (
        (300, 3, {}),
        (300, 3, {"calibrate": False}),
        (300, 3, {"kernel": "blend", "calibrate": True}),
        (900, 1, {}),
    ):
        models = [
            jkrig.fit(X[i * rows :][:rows], y[i * rows :][:rows], **settings)
            for i in range(repeats)
        ]
        summary.append(
            row(
                f"half-car, {rows} points {settings or ''}",
                [judged(m, X[-4000:], y[-4000:]) for m in models],
            )
        )
    report("accuracy", summary)
