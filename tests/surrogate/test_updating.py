"""The scales and the restarts of a surrogate whose data grow."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from reliability import design_run

import jkrig
from jkrig.common.facade import inner
from jkrig.problem.simulations import Simulations
from jkrig.surrogate.surrogate import predicted
from jkrig.surrogate.transforms import input_warps
from jkrig.surrogate.updating import Fitter


def test_only_inputs_that_stay_positive_get_logarithms(float64):
    problem = jkrig.Problem(
        None,
        design={"thick": (1, 5), "thin": (0.01, 5), "from zero": (0, 5), "signed": (-1, 5)},
        uncertain={
            "made": lambda x: dist.Normal(x["thick"], 0.1),
            "may vanish": lambda x: dist.Normal(x["thin"], 0.1),
            "centred": dist.Normal(),
        },
    )
    warped = [(warp[1] > 0).tolist() for warp in input_warps(inner(problem))]
    assert warped == [
        [False] * 7,
        [True, False, False, False, True, False, False],
        [True, True, True, False, True, False, False],
    ]


@pytest.mark.slow
@pytest.mark.lengthy
def test_power_laws_over_wide_ranges_take_few_calls():
    run = design_run("welded_beam", 0)
    assert run["success"] and run["calls"] <= 70
    assert run["cost gap"] < 1e-3 and run["P / target"] < 1.1


@pytest.mark.slow
def test_a_ridge_that_the_first_runs_missed_is_learnt_later():
    rng = np.random.default_rng(0)
    early, late = rng.standard_normal((2, 6)) / 6**0.5
    names = list("abcdef")

    def response(U):
        return 9 + np.sin(2 * U @ early) + np.maximum(U @ late - 1, 0) ** 3 / 4

    U = rng.standard_normal((2000, 6))
    U = np.vstack([U[U @ late < 1][:210], 1.5 * U[-150:]])
    X, tests = U, 1.5 * rng.standard_normal((500, 6))
    problem = jkrig.Problem(None, uncertain=dict.fromkeys(names, dist.Normal()))
    task = inner(jkrig.Study(problem, jkrig.Probability("g", below=0))).task
    fitter, warm = Fitter(task), None
    with jax.enable_x64():
        for rows in (210, 360):
            data = Simulations(X[:rows], {"g": response(X[:rows])}, np.zeros(rows, bool))
            surrogate, warm = fitter.fit(data, warm, rng)
        cold, _ = fitter.fit(data, None, rng)
        errors = [
            np.std(predicted(s, tests).mean[:, 0] - response(tests)) for s in (surrogate, cold)
        ]
    assert errors[0] < 1.3 * errors[1]
