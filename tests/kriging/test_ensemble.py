"""An ensemble serves wherever a model does."""

from functools import cache

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import sample
from scipy.stats import norm

import jkrig
from jkrig.kriging.fitting.search import Search

pytestmark = [pytest.mark.usefixtures("float64"), pytest.mark.slow]
X, y = sample(10)
QUERIES = sample(4, seed=1)[0]


@cache
def ensemble():
    return jkrig.bayesian(jkrig.fit(X, y, kernel="matern52"), draws=4, warmup=50)


def members(X=X, y=y):
    kernels = map(jkrig.kernels.Matern52, ensemble().kernel.lengths)
    return [jkrig.condition(kernel, X, y, restricted=True) for kernel in kernels]


@pytest.mark.lengthy
def test_it_has_all_that_a_model_has(monkeypatch):
    public = {name for name in dir(jkrig.Model) if not name.startswith("_")}
    assert public <= set(dir(ensemble()))
    np.testing.assert_allclose(ensemble().variance, [m.variance for m in members()], rtol=1e-6)
    # Where a search stops short of its optimum depends on the draws, and so on the machine.
    monkeypatch.setattr(Search, "tolerance", 1e-9)
    again = jkrig.fit(X, y, kernel="matern52", warm_start=ensemble())
    np.testing.assert_allclose(
        again.kernel.lengths, jkrig.fit(X, y, kernel="matern52").kernel.lengths, rtol=1e-3
    )
    problem = jkrig.Problem(None, uncertain=dict.fromkeys("ab", dist.Uniform(0, 1)))
    assert jkrig.sobol_indices(ensemble(), problem).first["a"] == pytest.approx(0.74, abs=0.1)


def test_conservative_surrogates_equal_real_refits_of_its_draws():
    def criterion(X, y):
        kernels = map(jkrig.kernels.Matern52, ensemble().kernel.lengths)
        logs = [jkrig.log_likelihood(kernel, X, y) for kernel in kernels]
        return 4 - 2 * np.mean(logs) + 12 / (len(y) - 3)

    rests = [(np.delete(X, row, 0), np.delete(y, row)) for row in range(10)]
    importance = np.abs(1 - np.array([criterion(*rest) for rest in rests]) / criterion(X, y))
    assert jkrig.aicc(ensemble()) == pytest.approx(criterion(X, y), rel=1e-6)
    np.testing.assert_allclose(jkrig.sample_importance(ensemble()), importance, rtol=1e-4)

    refits = [members(*rest) for rest in rests]
    variances = np.mean([[m.predict(QUERIES)[1] for m in own] for own in refits], axis=1)
    weighted = np.average(variances, 0, 1 / np.maximum(importance, 0.1 * importance.mean()))
    between = np.var([member.mean(QUERIES) for member in members()], axis=0)
    errors = [y[row] - np.mean([m.mean(X[row]) for m in own]) for row, own in enumerate(refits)]
    mean, variance = ensemble().predict(QUERIES)
    expected = {
        "weighted": norm.ppf(0.9) * np.sqrt(weighted + between),
        "bound": norm.ppf(0.9) * np.sqrt(variance),
        "margin": np.quantile(errors, 0.9),
    }
    for method, margin in expected.items():
        surrogate = jkrig.conservative(ensemble(), method=method)
        np.testing.assert_allclose(surrogate(QUERIES), mean + margin, atol=1e-5)


@pytest.mark.lengthy
def test_refit_moves_its_draws_with_the_optimum_and_has_their_derivative():
    bump = np.sin(9 * X[:, 1])

    @jax.jit
    def refitted(step):
        new = jkrig.refit(ensemble(), X, y + step * bump)
        return new.kernel.lengths, new.mean(QUERIES)

    lengths, mean = refitted(0.0)
    np.testing.assert_allclose(lengths, ensemble().kernel.lengths, rtol=1e-6)
    np.testing.assert_allclose(mean, ensemble().mean(QUERIES), rtol=1e-6)
    old, new = (jkrig.fit(X, y + s * bump, kernel="matern52", restricted=True) for s in (0, 0.1))
    moved = np.broadcast_to(new.kernel.lengths / old.kernel.lengths, lengths.shape)
    np.testing.assert_allclose(refitted(0.1)[0] / lengths, moved, rtol=0.03)
    slopes = jax.jvp(refitted, (0.0,), (1.0,))[1]
    for slope, up, down in zip(slopes, refitted(1e-4), refitted(-1e-4), strict=True):
        np.testing.assert_allclose(slope, (up - down) / 2e-4, rtol=1e-3)
