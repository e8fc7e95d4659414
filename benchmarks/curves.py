"""Curves: a model of one beside SMT's and OpenTURNS', and the half-car's acceleration."""

import importlib.util

import numpy as np
from harness import RESULTS, arguments, held_out, report, timed

import jkrig
from jkrig.examples import half_car

TIMES = np.linspace(0, 5, 1000)
# The share of the variance that the peers' bases keep. Each is judged at its best of these.
KEPT = 0.9999, 0.999999
BEST = {"Ct_f": 229, "Cs_f": 1599, "Ct_r": 166, "Cs_r": 1594}


def oscillator(X):
    a, b, c, d, e = X.T[..., None]
    return (1 + a) * np.exp(-(0.2 + 0.6 * b) * TIMES) * np.cos(
        (3 + 2 * c) * TIMES + d
    ) + 0.1 * e * TIMES


def oscillator_rows(count, seed):
    X = (
        jkrig.design(count, 5, seed=seed)
        if count < 500
        else np.random.default_rng(seed).random((count, 5))
    )
    return X, oscillator(X)


def car_rows(count, seed):
    problem = half_car.problem(history=True)
    inputs = problem.sample(count, x=BEST, seed=seed)
    X = np.column_stack([inputs[name] for name in problem.uncertain])
    return X, problem.simulator(inputs)["acc"]


def by_jkrig(X, Y, queries, _):
    model = jkrig.fit(X, Y)
    mean, variance = map(np.asarray, model.predict(queries))
    return mean, variance, len(model.basis)


def by_smt(X, Y, queries, kept):
    from smt.applications import PODI

    model = PODI()
    model.compute_pod(Y.T, tol=kept)
    model.set_training_values(X)
    model.train()
    return model.predict_values(queries).T, model.predict_variances(queries).T, model.get_n_modes()


def by_openturns(X, Y, queries, kept):
    """As in its example of a field's metamodel, with a kriging model for each mode."""
    import openturns as ot

    ot.Log.Show(ot.Log.NONE)
    fields = ot.ProcessSample(ot.RegularGrid(0, 1, Y.shape[1]), 0, 1)
    for row in Y - Y.mean(axis=0):
        fields.add(row[:, None])
    algorithm = ot.KarhunenLoeveSVDAlgorithm(fields, 1 - kept, True)
    algorithm.run()
    modes = algorithm.getResult()
    Z, asked = ((rows - X.mean(axis=0)) / X.std(axis=0) for rows in (X, queries))
    inputs, predicted = X.shape[1], []
    for scores in np.array(modes.project(fields)).T:
        kernel, trend = ot.SquaredExponential([3.0] * inputs), ot.LinearBasisFactory(inputs).build()
        fitter = ot.GaussianProcessFitter(Z, scores[:, None], kernel, trend)
        fitter.setOptimizationBounds(ot.Interval([0.1] * inputs, [1e3] * inputs))
        fitter.setOptimizationAlgorithm(ot.NLopt("LD_LBFGS"))  # Its default has 8 times the error.
        fitter.run()
        regression = ot.GaussianProcessRegression(fitter.getResult())
        regression.run()
        predicted.append(np.ravel(regression.getResult().getMetaModel()(asked)))
    vectors = np.array([np.ravel(mode) for mode in modes.getScaledModesAsProcessSample()])
    return Y.mean(axis=0) + np.transpose(predicted) @ vectors, None, len(vectors)


def models(options):
    libraries, summary = {"jkrig": by_jkrig, "smt": by_smt, "openturns": by_openturns}, []
    cases = [
        ("oscillator", oscillator_rows, 100, KEPT, libraries),
        # One fit of SMT's takes over 20 minutes here.
        ("half-car", car_rows, 200, (0.99,), ("jkrig", "openturns")),
    ]
    for name, rows, count, shares, entrants in cases:
        queries, truth = rows(500, 99)
        for library in filter(importlib.util.find_spec, entrants):
            for kept in shares[: 1 if library == "jkrig" else None]:
                runs = []
                for seed in held_out(options.seeds):
                    if sum(run[-1] for run in runs) >= 60:  # A slow peer stops after a minute.
                        break
                    (mean, variance, size), seconds = timed(
                        libraries[library], *rows(count, seed), queries, kept
                    )
                    error = np.sqrt(np.mean((mean - truth) ** 2) / truth.var(axis=0).mean())
                    held = (
                        np.nan
                        if variance is None
                        else np.mean(np.abs(mean - truth) <= 1.96 * np.sqrt(variance))
                    )
                    runs.append((error, 100 * held, size, seconds))
                names = "RMSE / σ", "covers, %", "components", "seconds"
                summary.append(
                    {
                        "curve": name,
                        "library": library,
                        "kept": None if library == "jkrig" else kept,
                    }
                    | {"seeds": len(runs), **dict(zip(names, np.median(runs, axis=0), strict=True))}
                    | {"worst RMSE / σ": max(runs)[0], "first run": runs[0][-1]}
                )
                print(summary[-1], flush=True)
    report("curves_models", summary)


def car(options):
    """The history's bands, and the risk of its peak, against plain sampling of the simulator."""
    problem, truth = half_car.problem(history=True), car_rows(40_000, 99)[1]
    limit = np.quantile(truth.max(axis=1), 0.98)
    event, unit, summary = jkrig.Probability("acc", above=limit), truth.std(axis=0).max(), []
    for seed in held_out(options.seeds):
        risk = jkrig.failure_probability(problem, event, x=BEST, budget=400, seed=seed)
        spread = jkrig.propagate(problem, BEST, responses=["acc"], budget=300, seed=seed)
        pairs = {
            "mean": (spread.mean["acc"], truth.mean(axis=0)),
            "deviation": (spread.std["acc"], truth.std(axis=0)),
            "99 % quantile": (spread.quantile("acc", 0.99), np.quantile(truth, 0.99, axis=0)),
        }
        summary.append(
            {"seed": seed, "risk / true": risk.probability / 0.02, "its calls": risk.nfev}
            | {
                "interval holds": risk.interval[0] <= 0.02 <= risk.interval[1],
                "success": risk.success,
            }
            | {
                f"worst {name}, % of σ": 100 * np.abs(a - b).max() / unit
                for name, (a, b) in pairs.items()
            }
            | {
                "means within two errors, %": 100
                * np.mean(np.abs(np.subtract(*pairs["mean"])) <= 2 * spread.mean_error["acc"])
            }
        )
        print(summary[-1], flush=True)
    spread.plot().savefig(RESULTS / "bands.png", dpi=110)
    report("curves_half_car", summary)


if __name__ == "__main__":
    parts = {"models": models, "car": car}
    options = arguments(__doc__, parts=tuple(parts), seeds=3, cached=False)
    for part in options.only:
        parts[part](options)
