"""EGO beside SMT, egobox and BoTorch at equal budgets. Each library makes its own first design."""

import importlib.util
import warnings
from typing import NamedTuple

import numpy as np
from harness import arguments, report, timed

_A = np.array(
    [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
)
_P = 1e-4 * np.array(
    [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ]
)


def branin(X):
    a, b = 15 * X[:, :1] - 5, 15 * X[:, 1:]
    return (
        (b - 5.1 * a**2 / (4 * np.pi**2) + 5 * a / np.pi - 6) ** 2
        + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a)
        + 10
    )


def hartmann(X):
    return -np.exp(-np.sum(_A * (X[:, None] - _P) ** 2, axis=2)) @ np.array(
        [[1.0], [1.2], [3.0], [3.2]]
    )


def gramacy(X):
    """The objective, and two constraints that must not be positive."""
    a, b = X.T
    return np.column_stack(
        [a + b, 1.5 - a - 2 * b - 0.5 * np.sin(2 * np.pi * (a * a - 2 * b)), a * a + b * b - 1.5]
    )


class Case(NamedTuple):
    function: object
    dimension: int
    constraints: int
    budget: int
    best: float

    @property
    def initial(self):
        return 2 * self.dimension + 4


CASES = [
    Case(branin, 2, 0, 30, 0.39788736),
    Case(hartmann, 6, 0, 60, -3.32236801),
    Case(gramacy, 2, 2, 30, 0.59978805),
]


def by_jkrig(function, case, seed):
    import jkrig

    names = ["f", *(f"g{i}" for i in range(case.constraints))]
    problem = jkrig.Problem(
        lambda p: dict(zip(names, function(np.column_stack(list(p.values()))).T, strict=True)),
        design={f"x{i}": (0, 1) for i in range(case.dimension)},
        vectorized=True,
    )
    jkrig.minimize(
        problem,
        "f",
        constraints=[jkrig.Expected(g) <= 0 for g in names[1:]],
        budget=case.budget,
        seed=seed,
    )


def by_egobox(function, case, seed):
    import egobox as egx

    egx.Egor([[0.0, 1.0]] * case.dimension, n_cstr=case.constraints, n_doe=case.initial).minimize(
        function, max_iters=case.budget - case.initial, seed=seed
    )


def by_smt(function, case, seed):
    from smt.applications import EGO
    from smt.design_space import DesignSpace
    from smt.surrogate_models import KRG

    surrogate = KRG(
        design_space=DesignSpace(np.array([[0.0, 1.0]] * case.dimension)),
        n_start=2,
        print_global=False,
    )
    EGO(
        n_iter=case.budget - case.initial,
        n_doe=case.initial,
        criterion="EI",
        n_start=5,
        surrogate=surrogate,
        seed=seed,
    ).optimize(fun=function)


def by_botorch(function, case, seed):
    import torch
    from botorch.acquisition import analytic
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from botorch.optim import optimize_acqf
    from gpytorch.mlls import ExactMarginalLogLikelihood

    torch.manual_seed(seed)
    X = torch.quasirandom.SobolEngine(case.dimension, scramble=True, seed=seed).draw(
        case.initial, dtype=torch.float64
    )
    Y = -torch.tensor(function(X.numpy()))
    bounds = torch.tensor([[0.0], [1.0]]).double().repeat(1, case.dimension)
    while len(X) < case.budget:
        model = SingleTaskGP(X, Y, 1e-6 * Y.var(dim=0).expand_as(Y))
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        best = torch.where((Y[:, 1:] >= 0).all(dim=1), Y[:, 0], Y[:, 0].min()).max()
        limits = {i + 1: (0.0, None) for i in range(case.constraints)}
        criterion = (
            analytic.LogConstrainedExpectedImprovement(model, best, 0, limits)
            if limits
            else analytic.LogExpectedImprovement(model, best)
        )
        point, _ = optimize_acqf(criterion, bounds, q=1, num_restarts=5, raw_samples=256)
        X = torch.vstack([X, point])
        Y = torch.vstack([Y, -torch.tensor(function(point.numpy()))])


def regret(optimiser, case, seed):
    """Of the best feasible point that the library has simulated within the budget."""
    seen = []

    def recorded(X):
        seen.extend(values := case.function(np.atleast_2d(X)))
        return values

    _, seconds = timed(optimiser, recorded, case, seed)
    return min(
        (row[0] for row in seen[: case.budget] if (row[1:] <= 0).all()), default=np.inf
    ) - case.best, seconds


if __name__ == "__main__":
    optimisers = {"jkrig": by_jkrig, "egobox": by_egobox, "botorch": by_botorch, "smt": by_smt}
    options = arguments(__doc__, seeds=20, parts=tuple(optimisers), cached=False)
    summary = []
    warnings.simplefilter("ignore")
    for case in CASES:
        for name in options.only:
            if not importlib.util.find_spec(name) or (name == "smt" and case.constraints):
                print(
                    f"skipped {name} on {case.function.__name__}: not installed, or no constraints"
                )
                continue
            runs = []
            # A slow peer stops after 15 seconds, with two seeds at least.
            while len(runs) < options.seeds and (
                name == "jkrig" or len(runs) < 2 or sum(r[1] for r in runs) < 15
            ):
                runs.append(regret(optimisers[name], case, len(runs)))
            regrets, seconds = np.array(runs).T
            summary.append(
                {
                    "problem": case.function.__name__,
                    "library": name,
                    "seeds": len(runs),
                    "median regret": np.median(regrets),
                }
                | {
                    "worst": regrets.max(),
                    "median seconds": np.median(seconds),
                    "first run": seconds[0],
                }
            )
            print(summary[-1], flush=True)
    report("ego", summary)
