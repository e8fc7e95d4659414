"""Sensitivities to correlated inputs, against closed forms and in any order of the inputs."""

from functools import cache
from itertools import permutations

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jkrig


@cache
def linear(*slopes):
    X = 8 * jkrig.design(20, len(slopes)) - 4
    names = "abc"[: len(slopes)]
    return jkrig.fit(dict(zip(names, X.T, strict=True)), X @ slopes, trend="linear")


def assert_indices(model, laws, correlation, first, total, **options):
    for order in permutations(laws):
        uncertain = {name: laws[name] for name in order}
        problem = jkrig.Problem(None, uncertain=uncertain, correlation=correlation, **options)
        found = jkrig.sobol_indices(model, problem, samples=2**15)
        for ours, exact in zip(found, (first, total), strict=True):
            np.testing.assert_allclose([ours[name] for name in sorted(ours)], exact, atol=0.01)


def test_an_unused_input_explains_what_it_shares_and_has_no_total_effect():
    laws = dict.fromkeys("ab", dist.Normal())
    assert_indices(linear(0, 1), laws, {("a", "b"): 0.8}, [0.64, 1], [0, 0.36])


def test_three_correlated_normals():
    matrix, slopes = np.array([[1, 0.5, -0.3], [0.5, 1, 0.4], [-0.3, 0.4, 1]]), (1, 2, -1)
    variance = slopes @ matrix @ slopes
    first = (matrix @ slopes) ** 2 / variance
    total = np.square(slopes) / np.diag(np.linalg.inv(matrix)) / variance
    correlation = {("a", "b"): 0.5, ("a", "c"): -0.3, ("b", "c"): 0.4}
    assert_indices(linear(*slopes), dict.fromkeys("abc", dist.Normal()), correlation, first, total)


def test_other_marginals_beside_a_free_design_variable():
    """Given a's score z, the mean of the lognormal b is in proportion to exp(ρσz)."""
    laws = {"a": stats.gumbel_r(), "b": dist.LogNormal(0.0, 0.4)}
    whole, shared = np.exp(0.16) * np.expm1([0.16, 0.16 * 0.64])
    first, total = np.array([[shared, whole, 1 / 12], [0, whole - shared, 1 / 12]]) / (
        whole + 1 / 12
    )
    assert_indices(linear(0, 1, 1), laws, {("a", "b"): 0.8}, first, total, design={"c": (0, 1)})


@pytest.mark.parametrize(
    ("law", "told"),
    [(dist.Bernoulli(0.5), 2 / np.pi), (dist.HurdleLogNormal(0.5), 1 / 2 + 1 / np.pi)],
)
@pytest.mark.slow_after(1)
def test_an_atom_tells_only_the_stretch_of_its_score(law, told):
    """`told` is the variance of the score's mean, given the value."""
    laws, shared = {"a": law, "b": dist.Normal()}, 0.64 * told
    assert_indices(linear(0, 1), laws, {("a", "b"): 0.8}, [shared, 1], [0, 1 - shared])


@pytest.mark.slow
def test_several_discrete_inputs_against_their_cells():
    matrix = np.array([[1, 0.7, 0.6], [0.7, 1, 0.5], [0.6, 0.5, 1]])
    a, b, c = np.random.default_rng(0).multivariate_normal(np.zeros(3), matrix, 10**6).T

    def explained(cells):
        return np.sum(np.bincount(cells, c) ** 2 / np.bincount(cells)) / len(c)

    laws = dict.fromkeys("ab", dist.Bernoulli(0.5)) | {"c": dist.Normal()}
    correlation = {("a", "b"): 0.7, ("a", "c"): 0.6, ("b", "c"): 0.5}
    first = [explained(1 * (a > 0)), explained(1 * (b > 0)), 1]
    total = [0, 0, 1 - explained(2 * (a > 0) + (b > 0))]
    assert_indices(linear(0, 0, 1), laws, correlation, first, total)


def correlated(order, **options):
    uncertain = dict.fromkeys(order, dist.Normal())
    return jkrig.Problem(
        lambda p: {"y": p["b"]}, uncertain=uncertain, correlation={("a", "b"): 0.8}, **options
    )


@pytest.mark.slow
@pytest.mark.parametrize("order", ["ab", "ba"])
def test_a_spread_has_the_same_indices(order):
    first, total = jkrig.propagate(correlated(order)).sobol["y"]
    assert first == pytest.approx({"a": 0.64, "b": 1}, abs=0.01)
    assert total == pytest.approx({"a": 0, "b": 0.36}, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("order", ["ab", "ba"])
def test_relative_entropies_are_those_of_each_inputs_own_law_in_failure(order):
    problem = correlated(order, design={"d": (0, 1)})
    result = jkrig.minimize(problem, jkrig.Probability("y", above=2.5))
    a = np.linspace(-3, 8, 1001)
    ratio = stats.norm.sf((2.5 - 0.8 * a) / 0.6) / stats.norm.sf(2.5)
    exact = np.trapezoid(stats.norm.pdf(a) * ratio * np.log(ratio), a)
    found = [result.sensitivity[name] for name in "ab"]
    assert found == pytest.approx([exact, -stats.norm.logsf(2.5)], rel=0.05)
