import jax
import numpy as np
import pytest
from helpers import differences
from scipy.spatial.distance import cdist, pdist
from scipy.stats import chisquare, norm

import jkrig
from jkrig.estimation.estimate import probability_of
from jkrig.estimation.sensitivity import relative_entropy
from jkrig.sampling.densities import Mixture, fit_mixture
from jkrig.sampling.rare import SAMPLERS, drive, sample_failures


def periodic_energy(X):
    offsets = np.abs(X[:, None] - X)[np.triu_indices(len(X), 1)]
    return np.sum(1 / np.sum(np.minimum(offsets, 1 - offsets) ** 2, axis=1))


@pytest.mark.parametrize(
    ("method", "criterion"),
    [
        ("periodic", periodic_energy),
        ("audze_eglajs", lambda X: np.sum(pdist(X) ** -2.0)),
        ("maximin", lambda X: -pdist(X).min()),
    ],
)
def test_annealing_keeps_a_hypercube_and_beats_many_random_ones(method, criterion):
    X = jkrig.design(30, 3, method=method)
    assert (np.sort((30 * X).astype(int), axis=0) == np.arange(30)[:, None]).all()
    assert criterion(X) < min(map(criterion, jkrig.design(30, 3, method="latin", copies=300)))


@pytest.mark.slow
def test_only_the_periodic_criterion_samples_evenly():
    def evenness(method):
        first = jkrig.design(8, 2, method=method, centred=True, copies=600)[:, 0]
        return chisquare(np.histogram2d(*first.T, bins=8, range=[[0, 1]] * 2)[0].ravel()).pvalue

    assert evenness("periodic") > 1e-3 and evenness("audze_eglajs") < 1e-9


def test_an_extension_fills_the_gaps():
    old = 0.5 * jkrig.design(10, 3)
    new = jkrig.design(10, 3, existing=old)
    assert cdist(new, old).min() > 0.15
    assert not set((20 * new[:, 0]).astype(int)) & set((20 * old[:, 0]).astype(int))


@pytest.mark.parametrize("method", ["periodic", "sobol", "halton"])
def test_the_smallest_designs(method):
    assert jkrig.design(1, 4, method=method).shape == (1, 4)
    assert np.ptp(jkrig.design(8, 1, method=method)) > 0.7


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_samplers_find_both_failure_regions_and_know_their_error(sampler):
    index = 2.5 if sampler == "monte_carlo" else 5.3
    for seed in range(4):
        draw = drive(
            sample_failures(sampler, 4, 16384, np.random.default_rng(seed)),
            lambda u: np.abs(u[:, 0]) - index,
        )
        estimate, error, *_ = probability_of(draw.margins > 0, draw.samples)
        assert abs(estimate - 2 * norm.sf(index)) < 4 * error < 0.7 * estimate


def test_a_fitted_mixture_gives_unbiased_weights():
    rng = np.random.default_rng(0)
    u, weights, _ = Mixture.normal(3, 2.0).draw(4096, rng)
    u, weights, _ = fit_mixture(u, weights * (u[:, 1] > 3), rng).defensive().draw(8192, rng)
    assert weights @ (u[:, 1] > 3) == pytest.approx(norm.sf(3), rel=0.03)


def test_relative_entropy_of_a_shifted_normal():
    u, weights, _ = Mixture.normal(2, 1.5).draw(2000, np.random.default_rng(0))
    np.testing.assert_allclose(relative_entropy(u, weights * np.exp(u[:, 0])), [0.5, 0], atol=0.02)


def test_the_classifier_learns_a_circle_and_is_differentiable(float64):
    X = jkrig.design(120, 2, method="sobol")
    queries = np.random.default_rng(0).random((500, 2))

    def inside(X):
        return np.linalg.norm(X - 0.5, axis=1) < 0.3

    boundary = jkrig.classify(X * [1, 1e6], inside(X))
    assert np.mean((boundary.decision(queries * [1, 1e6]) > 0) == inside(queries)) > 0.95
    point = np.array([0.7, 4e5])
    assert jax.grad(boundary.decision)(point)[0] == pytest.approx(
        differences(boundary.decision, point)[0], rel=1e-5
    )
    assert (jkrig.classify(X, np.zeros(120, bool)).decision(queries) < 0).all()
