"""A constant that a user's function reads may change, as it does in a notebook."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import FAILS, parabola, sample, tracking
from scipy.stats import norm

import jkrig


@pytest.mark.slow
def test_a_new_problem_has_todays_distribution_and_an_old_result_keeps_its_own():
    def load(x):
        return dist.Normal(mu, 0.1)

    def sized():
        problem = jkrig.Problem(
            lambda p: {"g": p["a"] - p["b"]}, design={"a": (1, 3)}, uncertain={"b": load}
        )
        return jkrig.minimize(problem, lambda x: x["a"], constraints=[FAILS <= 1e-3])

    mu = 1.0
    first = sized()
    mu = 2.0
    assert sized().x["a"] == pytest.approx(2 + 0.1 * norm.isf(1e-3), abs=2e-3)
    assert first.function()(first.x) == pytest.approx(1e-3, rel=0.05)


def test_a_problem_draws_from_todays_distribution_even_of_an_array_changed_in_place():
    means = np.array([1.0, 0.0])
    uncertain = {"b": lambda x: dist.Normal(jnp.asarray(means) @ jnp.array([1, x["a"]]), 1e-9)}
    problem = jkrig.Problem(None, design={"a": (1, 3)}, uncertain=uncertain)
    assert problem.sample(1, x={"a": 2})["b"] == pytest.approx(1)
    means[1] = 3
    assert problem.sample(1, x={"a": 2})["b"] == pytest.approx(7)


@pytest.mark.parametrize("entries", [(), (3,)], ids=["number", "array"])
@pytest.mark.slow_after(1)
def test_a_study_has_todays_function_of_the_responses(entries):
    problem = tracking(lambda p: {"loss": np.full(entries, parabola(p)["loss"])})
    price = 1.0
    measure = jkrig.Expected(lambda r: price * jnp.mean(r["loss"]))
    for price in (1.0, 5.0):
        assert jkrig.minimize(problem, measure).fun == pytest.approx(1.04 * price, rel=2e-3)


def test_a_new_model_has_todays_kernel_and_an_old_one_keeps_its_own(tmp_path):
    class Own(jkrig.kernels.Kernel):
        def correlation(self, offset):
            return 7 * jnp.exp(-rate * offset @ offset / 2)  # The amplitude is the model's.

    (X, y), models = sample(), {}
    for rate in (1.0, 4.0):
        models[rate] = jkrig.condition(Own([0.3, 0.3]), X, y)
    jkrig.save(models[4.0], tmp_path / "model")
    loaded, rate = jkrig.load(tmp_path / "model", kernels=Own), 9.0
    for model, length in ((models[1.0], 0.3), (models[4.0], 0.15), (loaded, 0.15)):
        twin = jkrig.condition(jkrig.kernels.Gaussian([length] * 2), X, y)
        np.testing.assert_allclose(model.predict(X + 0.1), twin.predict(X + 0.1), rtol=1e-6)
    lengths = [jkrig.fit(X, y, kernel=Own(1.0)).kernel.lengths]
    rate = 36.0
    lengths.append(jkrig.fit(X, y, kernel=Own(1.0)).kernel.lengths)
    np.testing.assert_allclose(lengths[1] / lengths[0], 2, rtol=0.15)


def test_a_new_problem_has_todays_constants_in_a_users_distribution_and_transform():
    class Bell(dist.Distribution):
        support = dist.constraints.real

        def log_prob(self, value):
            return dist.Normal(centre, 1e-3).log_prob(value)

    class Shift(dist.transforms.Transform):
        def __call__(self, value):
            return value + centre

        def _inverse(self, value):
            return value - centre

        def tree_flatten(self):
            return (), ((), {})

        def __eq__(self, other):
            return isinstance(other, Shift)

    for centre in (1.0, 2.0):
        shifted = dist.TransformedDistribution(dist.Normal(0, 1e-3), Shift())
        drawn = jkrig.Problem(None, uncertain={"a": Bell(), "b": shifted}).sample(4)
        np.testing.assert_allclose([drawn["a"], drawn["b"]], centre, atol=0.01)
