"""The search over allowed designs, against enumeration."""

from itertools import product

import numpy as np
import pytest
from mixed import VESSEL_OPTIMUM, vessel

import jkrig
from jkrig.common.facade import inner
from jkrig.estimation.estimate import Exact
from jkrig.estimation.scales import LinearScale, Score
from jkrig.optimize.branching import best_allowed
from jkrig.optimize.solver import solver_of
from jkrig.problem.explicit import ExplicitFunction


def best(design, objective, *limits):
    space = inner(jkrig.Problem(None, design=design))
    functions = [ExplicitFunction(function, space) for function in (objective, *limits)]
    cost, *scores = (Score(space, Exact(f), LinearScale(unit=f.spread)) for f in functions)
    start = space.to_unit(space.centre)
    found = best_allowed(space.lattice, solver_of(cost, scores, tolerance=1e-8), [start])
    return space.named(space.from_unit(found[0].point))


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.slow_after(1)
def test_it_finds_what_enumeration_does(seed):
    rng = np.random.default_rng(seed)
    sizes = np.round(np.cumsum(rng.uniform(0.5, 3, 7)), 2).tolist()
    strength, price = (dict(zip("abc", rng.uniform(1, 2, 3), strict=True)) for _ in range(2))
    needed, weight = rng.uniform(60, 300), dict(zip(sizes, np.square(sizes), strict=True))

    def cost(x):
        return len(range(x["n"])) * (price[x["m"]] * weight[x["d"]] + 9)

    def shortfall(x):
        return np.log(needed / (x["n"] * strength[x["m"]] * x["d"] ** 1.5))

    every = [dict(zip("ndm", x, strict=True)) for x in product(range(1, 21), sizes, "abc")]
    design = {"n": jkrig.Integer(1, 20), "d": jkrig.Choice(sizes), "m": jkrig.Choice([*"abc"])}
    assert best(design, cost, shortfall) == min((x for x in every if shortfall(x) <= 0), key=cost)


def test_the_pressure_vessel_is_not_the_rounded_continuous_one():
    plates = jkrig.Choice(0.0625 * np.arange(1, 100))
    design = {"shell": plates, "head": plates, "radius": (10, 200), "length": (10, 200)}
    limits = [lambda x, n=name: -vessel(x)[n] for name in ("shell margin", "head margin")]
    x = best(
        design, lambda x: vessel(x)["cost"], *limits, lambda x: np.log(1296e3 / vessel(x)["volume"])
    )
    assert (x["shell"], x["head"]) == (0.8125, 0.4375)
    assert vessel(x)["cost"] == pytest.approx(VESSEL_OPTIMUM, rel=1e-3)


@pytest.mark.parametrize("seed", range(20))
def test_allowed_values_survive_the_unit_cube(seed):
    rng = np.random.default_rng(seed)
    sizes = (10 ** rng.uniform(-9, 9) * rng.random(9)).tolist()
    low = int(rng.integers(-(10**6), 10**6))
    design = {
        "n": jkrig.Integer(low, low + int(rng.integers(1, 10**6))),
        "d": jkrig.Choice(sizes),
        "m": jkrig.Choice(["x", None, True, 2]),
        "c": jkrig.LogRange(1e-7, 3e4),
    }
    space = inner(jkrig.Problem(None, design=design))
    for unit in space.lattice.mutated(rng.random((20, 4)).round(1), rng):
        x = space.named(space.from_unit(unit))
        assert type(x["n"]) is int and x["d"] in sizes and 1e-7 <= x["c"] <= 3e4
        np.testing.assert_allclose(space.to_unit(space.vector(x, "x")), unit, atol=1e-9)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: jkrig.Integer(2, 2), "low < high"),
        (lambda: jkrig.Integer(1, 2.5), "whole numbers"),
        (lambda: jkrig.LogRange(-5, 5), "the values themselves"),
        (lambda: jkrig.Choice("abc"), "takes a list"),
        (lambda: jkrig.Choice([1, 1.0, 2]), "twice"),
        (lambda: jkrig.Choice([8, 10, "12"]), "quote all"),
        (lambda: jkrig.Choice([(1, 2), (3, 4)]), "numbers or text"),
        (lambda: jkrig.Problem(None, design={"d": [1, 2, 3]}), "use jkrig.Choice"),
    ],
)
def test_a_bad_variable_is_refused(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()
