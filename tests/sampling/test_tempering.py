import numpy as np
import pytest
from scipy import stats

from jkrig.sampling.densities import Mixture
from jkrig.sampling.tempering import tempered_particles


@pytest.mark.parametrize("seed", range(3))
def test_a_narrow_linear_posterior_has_its_moments_and_its_evidence(seed):
    rng = np.random.default_rng(seed)
    A, y = rng.standard_normal((4, 7)), rng.standard_normal(4)
    run = tempered_particles(
        lambda u: stats.norm(u @ A.T, 0.01).logpdf(y).sum(axis=1), Mixture.normal(7), 2048, rng
    )
    covariance = np.linalg.inv(np.eye(7) + A.T @ A / 1e-4)
    white = np.linalg.solve(
        np.linalg.cholesky(covariance), (run.particles.u - covariance @ A.T @ y / 1e-4).T
    )
    assert np.abs(white.mean(axis=1)).max() < 0.1 and np.abs(np.cov(white) - np.eye(7)).max() < 0.12
    evidence = stats.multivariate_normal(cov=A @ A.T + 1e-4 * np.eye(4)).logpdf(y)
    assert run.is_complete and run.log_evidence == pytest.approx(evidence, abs=0.3)


def test_a_needle_that_the_start_points_to_gets_its_weight_against_a_plateau():
    def likelihood(u):
        return np.logaddexp(
            0, np.log(3) + np.sum(stats.norm(1, 1e-3).logpdf(u) - stats.norm.logpdf(u), 1)
        )

    near = Mixture(np.ones(1), np.ones((1, 3)), 3e-3 * np.eye(3)[None])
    run = tempered_particles(
        likelihood, Mixture.of((3, Mixture.normal(3)), (1, near)), 4096, np.random.default_rng(0)
    )
    assert np.mean(np.abs(run.particles.u - 1).max(axis=1) < 0.01) == pytest.approx(0.75, abs=0.04)
    assert run.log_evidence == pytest.approx(np.log(4), abs=0.1)
