import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import FAILS, parabola, sized, tracked, tracking
from scipy.stats import norm

import jkrig
from jkrig.examples import rbdo


@pytest.mark.slow
@pytest.mark.parametrize("flag", [False, True])
def test_the_objective_is_a_pure_function_of_design_and_distribution(flag):
    def loss(point, function):
        return function({"a": point[0]}, uncertain={"b": dist.Normal(point[1], point[2])})

    function = tracked().function()
    with jax.enable_x64(flag):
        point = jnp.array([[1.3, 1.0, 0.2]])
        gradient = jax.vmap(jax.jit(jax.grad(loss)), (0, None))(point, function)
        curvature = jax.jit(jax.hessian(function))(point[0, :1])
    np.testing.assert_allclose(gradient[0], [0.6, -0.6, 0.4], atol=0.02)
    assert curvature[0, 0] == pytest.approx(2, rel=0.03) and gradient.dtype == point.dtype


@pytest.mark.slow
def test_a_probability_is_differentiable_in_its_threshold():
    result = sized()

    def chance(threshold):
        return result.function(1)({"a": 1.6}, measure=jkrig.Probability("g", below=threshold))

    value, slope = jax.jit(jax.value_and_grad(chance))(0.0)
    assert (value, slope) == pytest.approx((norm.cdf(-3), norm.pdf(3) / 0.2), rel=0.05)


@pytest.mark.slow
@pytest.mark.lengthy
def test_the_optimum_follows_its_parameters_as_solving_again_does(float64):
    # A variable with no effect must not spoil the derivatives of the others.
    design, uncertain = {"a": (0.0, 3.0), "idle": (0.0, 1.0)}, tracking().uncertain
    problem = jkrig.Problem(parabola, design=design, uncertain=uncertain, inputs=["a", "b"])
    unconstrained = jkrig.minimize(problem, "loss")
    limited = sized()

    def free(mean):
        return unconstrained.optimum(uncertain={"b": dist.Normal(mean, 0.2)})["a"]

    solve = jax.jit(jax.value_and_grad(free))
    assert solve(1.0)[1] == pytest.approx(float(solve(1.01)[0] - solve(0.99)[0]) / 0.02, rel=1e-3)
    assert solve(1.1) == pytest.approx((1.1, 1), abs=0.02)
    assert solve(-0.2) == pytest.approx((0, 0), abs=1e-6)  # Held by the lower bound

    def constrained(deviation, limit):
        changes = {"measure": limit >= FAILS, "uncertain": {"b": dist.Normal(1.0, deviation)}}
        return limited.optimum(**changes)["a"]

    value, slopes = jax.jit(jax.value_and_grad(constrained, (0, 1)))(0.2, 0.00135)
    assert (value, *slopes) == pytest.approx((1.6, 3, -0.2 / norm.pdf(3)), rel=0.02)


def test_a_measure_is_found_by_place_response_or_itself():
    values = {float(sized().function(which)({"a": 1.6})) for which in (None, 1, "g", FAILS)}
    assert len(values) == 1 and values.pop() == pytest.approx(0.00135, rel=0.05)
    for which in (0, 2, "h", jkrig.Expected("h")):
        with pytest.raises(ValueError, match=r"by index they are \{1: P\(g < 0\)\}"):
            sized().function(which)
    with pytest.raises(ValueError, match="use jax.vmap"):
        sized().function()({"a": [1.0, 2.0]})


def test_sobol_indices_of_ishigami():
    problem = jkrig.Problem(None, uncertain=dict.fromkeys("abc", dist.Uniform(-np.pi, np.pi)))
    X = np.pi * (2 * jkrig.design(190, 3, method="sobol") - 1)
    y = np.sin(X[:, 0]) * (1 + 0.1 * X[:, 2] ** 4) + 7 * np.sin(X[:, 1]) ** 2
    first, total = jkrig.sobol_indices(jkrig.fit(X, y, kernel="gaussian"), problem)
    np.testing.assert_allclose(list(first.values()), [0.3139, 0.4424, 0], atol=0.015)
    np.testing.assert_allclose(list(total.values()), [0.5576, 0.4424, 0.2437], atol=0.015)


@pytest.mark.slow
@pytest.mark.lengthy
def test_the_optimum_follows_a_limit_along_a_bound():
    """The short column keeps h at its upper bound."""
    problem, cost, constraints, _ = rbdo.short_column()
    # The study refines only at its own limit, so a large first design must serve the new one.
    strategy = jkrig.strategies.Frugal(initial=120)
    result = jkrig.minimize(problem, cost, constraints=constraints, strategy=strategy)
    x = result.optimum(measure=FAILS <= 1e-3)
    assert x["h"] == pytest.approx(25)
    g = problem.simulator(problem.sample(2_000_000, x=x))["g"]
    assert np.mean(g < 0) == pytest.approx(1e-3, rel=0.1)
