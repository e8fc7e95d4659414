"""The default fit of many rows: beside GPBoost, and how its time and memory grow."""

import multiprocessing
import resource
import warnings
from concurrent.futures import ProcessPoolExecutor
from importlib.resources import files

import numpy as np
from accuracy import BOUNDS, borehole, piston
from harness import arguments, held_out, report, timed

import jkrig

ROWS, QUERIES, ESTIMATED_ON = 100_000, 5000, 10_000


def robot_arm(*inputs):
    angles, lengths = np.cumsum(inputs[:4], axis=0), np.array(inputs[4:])
    return np.abs(np.sum(lengths * np.exp(1j * angles), axis=0))


FUNCTIONS = {function.__name__: (function, *BOUNDS[function]) for function in (borehole, piston)}
FUNCTIONS["robot_arm"] = robot_arm, [0] * 8, [2 * np.pi] * 4 + [1] * 4


def data_of(name, rows, seed):
    import jax

    rng = np.random.default_rng(seed)
    if name == "airfoil":
        path = files("smt") / "examples" / "airfoil_parameters" / "cd_x_y.csv"
        table = rng.permutation(np.loadtxt(path, delimiter=";"))
        X, y = table[:, :-1], table[:, -1]
    else:
        function, low, high = FUNCTIONS[name]
        X = rng.uniform(low, high, (rows + QUERIES, len(low)))
        with jax.enable_x64(True):
            y = np.asarray(function(*X.T))
    return X[QUERIES:], y[QUERIES:], X[:QUERIES], y[:QUERIES]


def by_jkrig(X, y):
    return jkrig.fit(X, y).predict


def by_gpboost(X, y):
    """A length for each input, and its default of 20 neighbours, on standardised data.

    Its parameters are estimated on some of the rows, since all of them take over a quarter of an
    hour. It predicts from all.
    """
    import gpboost

    centre, scale = X.mean(axis=0), X.std(axis=0)
    Z, z = (X - centre) / scale, (y - y.mean()) / y.std()
    options = {"cov_function": "matern_ard", "cov_fct_shape": 2.5, "gp_approx": "vecchia"}
    part = gpboost.GPModel(gp_coords=Z[:ESTIMATED_ON], **options)
    part.fit(y=z[:ESTIMATED_ON])
    known = {"y": z, "cov_pars": np.asarray(part.get_cov_pars()).ravel(), "predict_var": True}
    model = gpboost.GPModel(gp_coords=Z, **options)

    def predict(queries):
        found = model.predict(gp_coords_pred=(queries - centre) / scale, **known)
        return found["mu"] * y.std() + y.mean(), found["var"] * y.var()

    return predict


def run(name, library, rows, seed):
    warnings.simplefilter("ignore")
    X, y, queries, truth = data_of(name, rows, seed)
    predict, fitting = timed({"jkrig": by_jkrig, "gpboost": by_gpboost}[library], X, y)
    (mean, variance), predicting = timed(predict, queries)
    return {
        "data": name,
        "library": library,
        "rows": len(X),
        "seed": seed,
        "RMSE": np.sqrt(np.mean((mean - truth) ** 2)),
        "coverage, %": 100 * np.mean((mean - truth) ** 2 < 1.96**2 * variance),
        "first fit, s": fitting,
        "first prediction, s": predicting,
        "peak MB": round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024),
    }


def in_new_process(*case):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        print(row := pool.submit(run, *case).result(), flush=True)
    return row


if __name__ == "__main__":
    options = arguments(__doc__, parts=("jkrig", "gpboost", "growth"), seeds=1, cached=False)
    names, seeds = [*FUNCTIONS, "airfoil"], held_out(options.seeds)
    for part in options.only:
        cases = [(name, part, ROWS, seed) for name in names for seed in seeds]
        if part == "growth":
            cases = [("borehole", "jkrig", 10**power, seeds[0]) for power in (4, 5, 6)]
        report(f"large_{part}", [in_new_process(*case) for case in cases])
