import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import FAILS

import jkrig
from jkrig.learning.batches import Pool, greedy_batch
from jkrig.learning.filling import filling_points
from jkrig.learning.levels import Allowance
from jkrig.optimize.box import Box
from jkrig.optimize.subproblem import Subproblem
from jkrig.problem.simulations import Simulations
from jkrig.questions.optimum.question import Optimum
from jkrig.surrogate.training import Trainer
from jkrig.surrogate.updating import Fitter


@pytest.mark.parametrize("start", [0.9, 0.01], ids=["always safe", "always failing"])
def test_a_search_finds_the_edge_of_a_cliff(start, float64):
    """The probability is 1 below a = 0.3 and 0 above 0.300001, and has no slope at the start."""
    problem = jkrig.Problem(
        None, design={"a": (0, 1)}, uncertain={"b": dist.Uniform(0.3, 0.300001)}
    )
    task = Optimum.of(problem, [lambda x: x["a"]], [FAILS <= 1e-3], None, 0)
    rng = np.random.default_rng(0)
    points = filling_points(task, 12, rng)
    data = Simulations(points, {"g": points @ [1, -1]}, np.zeros(12, bool))
    subproblem = Subproblem.of(task, Fitter(task).fit(data, None, rng)[0], data)
    unit = np.array([start])
    (found,) = subproblem.adapted(unit, rng).optima(Box.whole(1), [unit], 2048, rng)
    assert not found.violation and 0.300001 <= found.point[0] < 0.300005


def test_a_batch_for_many_outputs_serves_the_one_that_needs_it(float64):
    """Only 32 outputs have their covariances held, and the last of these 40 must be among them."""
    problem = jkrig.Problem(None, design=dict.fromkeys("ab", (0, 1)))
    rng, names = np.random.default_rng(0), [f"y{k}" for k in range(40)]
    points, candidates = rng.random((12, 2)), rng.random((200, 2))
    responses = {name: np.sin(5 * points[:, int(name == "y39")]) for name in names}
    data = Simulations(points, responses, np.zeros(12, bool))
    measures = list(map(jkrig.Expected, names))
    task = Optimum.of(problem, measures[:1], [], None, 0)
    options = {"warp": np.zeros((2, 2)), "kernel": "matern52"}
    surrogate = Trainer(problem, measures).fit(data, rng, **options)

    def batch(own, importance):
        return greedy_batch(
            task.space,
            own,
            Pool(candidates, importance),
            None,
            Allowance(3, 3),
            data,
            np.random.default_rng(0),
        )[0]

    importance = np.zeros((200, 40))
    importance[:, 39] = 1.0
    alone = [batch(surrogate.only(measures[k]), importance[:, 39:]) for k in (39, 0)]
    assert np.array_equal(batch(surrogate, importance), alone[0])
    assert not np.array_equal(*alone)
