"""`fit` on very many rows in each layout, beside an exact fit to 1,500 of them."""

import numpy as np
from harness import arguments, report, run_all, timed

INPUTS, FEW, QUERIES = 5, 1500, 2000
LAYOUTS = "grid", "tracks", "clusters", "scattered"
FUNCTIONS = {
    "smooth": lambda a, b, c, d, e: np.sin(5 * a) * b + np.exp(c * d) + np.cos(3 * e * a),
    "ridged": lambda a, b, c, d, e: np.tanh(6 * (a - b * c)) + np.abs(d - e) ** 1.5,
}


def points(layout, rows, rng):
    if layout == "grid":
        axis = np.linspace(0, 1, round(rows ** (1 / INPUTS)))
        return np.stack(np.meshgrid(*[axis] * INPUTS), axis=-1).reshape(-1, INPUTS)
    if layout == "scattered":
        return rng.random((rows, INPUTS))
    X = np.repeat(rng.random((rows // 50, INPUTS)), 50, axis=0)
    if layout == "tracks":
        return np.column_stack([np.tile(np.linspace(0, 1, 50), rows // 50), X[:, 1:]])
    return X + rng.normal(0, 0.005, X.shape)


def measured(name, layout, rows):
    import jkrig

    rng, function = np.random.default_rng(1), FUNCTIONS[name]
    X, queries = points(layout, rows, rng), rng.random((QUERIES, INPUTS))
    y, truth, some = function(*X.T), function(*queries.T), rng.permutation(len(X))[:FEW]
    model, seconds = timed(jkrig.fit, X, y)
    models = model, jkrig.fit(X[some], y[some])
    error, few = (
        np.std(truth) ** -1 * np.sqrt(np.mean((m.mean(queries) - truth) ** 2)) for m in models
    )
    low, high = model.interval(queries)
    row = {"function": name, "layout": layout, "rows": len(X), "method": model.method}
    row |= {"RMSE / σ": error, "over that of 1,500": error / few}
    return row | {"held, %": 100 * np.mean((low <= truth) & (truth <= high)), "fit, s": seconds}


if __name__ == "__main__":
    options = arguments(__doc__, parts=tuple(FUNCTIONS))
    cases = [
        (name, own, rows) for name in options.only for rows in (10**4, 10**5) for own in LAYOUTS
    ]
    report("fit_layouts", run_all(measured, cases, options.jobs))
