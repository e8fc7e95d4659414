"""A user's measure gets all that a built-in one does."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import surrogate_of, tracking
from scipy.stats import norm

import jkrig
from jkrig.estimation.integrand import Integrand
from jkrig.estimation.sample_average import sample_average
from jkrig.sampling.densities import Mixture


class Semivariance(jkrig.Measure):
    def reduce(self, values, weights):
        return weights @ jnp.maximum(values - weights @ values, 0) ** 2


class Excess(jkrig.Measure):
    over: float
    tail = 0.9999

    def reduce(self, values, weights):
        return weights @ jnp.maximum(values - self.over, 0)


def scatter(p):
    """The deviation is 0.2 (1 + (a − 2)²), and the semivariance half its square."""
    return {"y": 5 * p["a"] + (1 + (p["a"] - 2) ** 2) * (p["b"] - 1)}


@pytest.mark.slow
def test_a_semivariance_is_minimised_resumed_and_reported(tmp_path):
    calls = []
    problem = tracking(lambda p: calls.append(p) or scatter(p))
    first = jkrig.minimize(problem, Semivariance("y"), budget=15, directory=tmp_path / "study")
    result = jkrig.minimize(problem, Semivariance("y"), directory=tmp_path / "study")
    assert not first.success and result.success and len(calls) == result.nfev
    assert result.x["a"] == pytest.approx(2, abs=0.05) and result.checks.agreed
    assert result.fun == pytest.approx(0.02, abs=min(3 * result.error, 0.001))
    slope = jax.grad(result.function())({"a": 2.2})["a"]
    assert slope == pytest.approx(0.02 * 4 * 1.04 * 0.2, rel=0.1)
    H = result.function()
    assert jax.jit(lambda a: H({"a": a}, measure=Semivariance("y")))(2.2) == pytest.approx(H([2.2]))
    result.report(tmp_path / "report.html")
    assert "Semivariance[y]" in (tmp_path / "report.html").read_text()

    class Other(jkrig.Measure):
        def reduce(self, values, weights):
            return weights @ jnp.minimum(values - weights @ values, 0) ** 2

    Other.__name__ = "Semivariance"
    with pytest.raises(jkrig.StorageError, match="objectives"):
        jkrig.minimize(problem, Other("y"), directory=tmp_path / "study")


@pytest.mark.slow
def test_a_measure_of_a_far_tail_is_sampled_and_checked_there():
    problem = jkrig.Problem(
        lambda p: {"y": p["b"] - p["a"]}, design={"a": (0, 8)}, uncertain={"b": dist.Normal()}
    )
    limit = norm.pdf(4) - 4 * norm.sf(4)
    result = jkrig.minimize(problem, lambda x: x["a"], constraints=[Excess("y", 0.0) <= limit])
    assert result.success and result.x["a"] == pytest.approx(4, abs=0.03)
    assert result.simulations["b"].max() > 4


@pytest.mark.slow_after(2)
@pytest.mark.parametrize(
    "built_in",
    [
        jkrig.MeanPlusDeviations("loss", k=2),
        jkrig.Superquantile("loss", 0.9),
        jkrig.Expected("loss"),
        jkrig.Quantile("loss", 0.8),
    ],
    ids=str,
)
def test_a_built_in_measure_is_its_own_reduction(built_in, float64):
    """Its closed form agrees with a user's measure of it, in value, slope and error."""

    class Own(jkrig.Measure):
        def reduce(self, values, weights):
            return built_in.reduce(values, weights)

    surrogate = surrogate_of(tracking(), built_in)
    samples = Mixture.normal(1).draw(4096, np.random.default_rng(0))
    closed, own = (
        sample_average(Integrand.of(surrogate, measure), samples).with_gradient(np.array([1.5]))
        for measure in (built_in, Own("loss"))
    )
    assert own.value == pytest.approx(closed.value, rel=2e-3)
    assert own.gradient == pytest.approx(closed.gradient, rel=0.02)
    if not isinstance(built_in, jkrig.Quantile):  # One order statistic tells its density poorly.
        assert own.error == pytest.approx(closed.error, rel=0.3)


@pytest.mark.parametrize(
    ("members", "error", "words"),
    [
        ({}, TypeError, "must define reduce"),
        ({"reduce": lambda self, v, w: np.sum(w * np.exp(v))}, TypeError, "must use jax.numpy"),
        ({"reduce": lambda self, v, w: v[v > 0].sum()}, TypeError, "masks"),
        ({"reduce": lambda self, v, w: v.mean()}, ValueError, "must use the weights"),
        ({"reduce": lambda self, v, w: w * v}, ValueError, "one number"),
        ({"reduce": lambda self, v, w: w @ (v > 1)}, ValueError, "no slope"),
        ({"reduce": lambda self, v, w: w @ v, "tail": 99}, ValueError, "between 0 and 1"),
    ],
)
def test_a_slip_is_named_before_any_simulation(members, error, words):
    with pytest.raises(error, match=words):
        jkrig.minimize(tracking(pytest.fail), type("Own", (jkrig.Measure,), members)("loss"))


def test_a_reduction_that_would_be_ignored_is_refused():
    class Own(jkrig.Expected):
        def reduce(self, values, weights):
            return weights @ values**2

    with pytest.raises(TypeError, match="derive it from Measure"):
        jkrig.minimize(tracking(pytest.fail), Own("loss"))
    with pytest.raises(ValueError, match="Sequential cannot take sums"):
        jkrig.minimize(tracking(pytest.fail), Semivariance("loss"), strategy="sequential")


class Shortfall(jkrig.Measure):
    def reduce(self, values, weights):
        return weights @ jnp.maximum(1 - values, 0)


def crashing(p):
    if p["a"] > 1.6:
        raise RuntimeError("diverged")
    return {"y": p["a"] / 2 + 2.5 * (2.5 - p["a"]) * (p["b"] - 1)}


@pytest.mark.slow
@pytest.mark.parametrize(
    "measure", [Semivariance("y"), Shortfall("y"), jkrig.MeanPlusDeviations("y", k=10)], ids=str
)
@pytest.mark.lengthy
def test_runs_with_no_result_do_not_pass_for_runs_with_no_scatter(measure):
    result = jkrig.minimize(tracking(crashing), measure, budget=60)
    assert 1.4 < result.x["a"] <= 1.6


@pytest.mark.slow
def test_a_measure_with_no_value_is_no_success():
    class Geometric(jkrig.Measure):
        def reduce(self, values, weights):
            return jnp.exp(weights @ jnp.log(values))

    result = jkrig.minimize(tracking(lambda p: {"y": p["b"] - 1}), Geometric("y"), budget=30)
    assert not result.success and "has no value" in result.message
