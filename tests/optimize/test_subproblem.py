import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import FAILS

import jkrig
from jkrig.optimize.box import Box
from jkrig.optimize.filling import filling_points
from jkrig.optimize.subproblem import Subproblem
from jkrig.problem.simulations import Simulations
from jkrig.problem.task import Task
from jkrig.surrogate.updating import Fitter


@pytest.mark.parametrize("start", [0.9, 0.01], ids=["always safe", "always failing"])
def test_a_search_finds_the_edge_of_a_cliff(start, float64):
    """The probability is 1 below a = 0.3 and 0 above 0.300001, and has no slope at the start."""
    problem = jkrig.Problem(
        None, design={"a": (0, 1)}, uncertain={"b": dist.Uniform(0.3, 0.300001)}
    )
    task = Task.of("minimize", problem, [lambda x: x["a"]], [FAILS <= 1e-3], None, 0)
    rng = np.random.default_rng(0)
    points = filling_points(task, 12, rng)
    data = Simulations(points, {"g": points @ [1, -1]}, np.zeros(12, bool))
    subproblem = Subproblem.of(task, Fitter(task).fit(data, None, rng)[0], data)
    unit = np.array([start])
    (found,) = subproblem.adapted(unit, rng).optima(Box.whole(1), [unit], 2048, rng)
    assert not found.violation and 0.300001 <= found.point[0] < 0.300005
