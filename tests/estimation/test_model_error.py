"""How the kriging error passes into a measure."""

import numpy as np
import pytest
from helpers import FAILS, surrogate_of, tracking
from scipy.stats import norm, qmc, uniform

import jkrig
from jkrig.common.facade import inner
from jkrig.estimation.integrand import Integrand
from jkrig.estimation.model_error import posterior_at, refined, score_posterior
from jkrig.estimation.sample_average import SampleAverage
from jkrig.estimation.scales import LinearScale, Score
from jkrig.measures.constraints import Constraint
from jkrig.measures.expectations import Deviation
from jkrig.optimize.criteria import Criterion
from jkrig.problem.simulations import Simulations
from jkrig.sampling.densities import Mixture
from jkrig.surrogate.training import Trainer

pytestmark = pytest.mark.usefixtures("float64")


def test_the_model_error_of_a_quantile_is_that_of_the_response_at_near_and_far_designs():
    """g is additive and θ's part is linear, so a quantile errs as the response does at any θ."""
    problem = tracking(lambda p: {"g": np.exp(2 * p["a"]) - 5 * p["b"]})
    surrogate, rng, space = (
        surrogate_of(problem, FAILS, 40),
        np.random.default_rng(0),
        inner(problem),
    )
    units = np.append(np.linspace(0.3, 0.6, 30), [0.0, 1.0])[:, None]
    criterion = Criterion.of(space, FAILS, Constraint(FAILS, 0.1, 1), None, surrogate)
    score = criterion.score(units[0], 512, rng)
    unit = float(score.estimator.integrand.scale[0])
    _, variance = jkrig.Model(surrogate.model).predict(
        space.at(units, np.full((32, 1), norm.isf(0.1)))
    )
    rounding = np.sqrt(surrogate.model.factors.jitter * surrogate.model.output_variance)
    deviations = unit * score_posterior(score, units, rng).deviations
    np.testing.assert_allclose(
        deviations, np.sqrt(variance[:, 0]), rtol=0.3, atol=float(rounding[0])
    )


def test_more_samples_correct_the_designs_that_seem_better_and_the_deviation():
    """g = 1.3 + exp(−(a − 1)²) / 5 − b, so the probit of failure is −1.5 − exp(−(a − 1)²)."""
    problem = tracking(lambda p: {"g": 1.3 + np.exp(-((p["a"] - 1) ** 2)) / 5 - p["b"]})
    # More rows would leave no kriging error but rounding, which differs among processors.
    surrogate, rng = surrogate_of(problem, FAILS, 16), np.random.default_rng(0)
    a = np.array([1.3, 1.0, 1.6, 2.0])
    units = a[:, None] / 3
    criterion = Criterion.of(inner(problem), FAILS, None, None, surrogate)
    finer = criterion.adapted(units[0], None, rng).score(units[0], 4096, rng)
    right = score_posterior(finer, units, rng)
    misled = right._replace(
        scores=np.array([-2.0, -3.0, -2.5, 0.0]), covariance=25 * right.covariance
    )
    mended = refined(misled, finer, units, rng)
    true = -np.exp(-((a - 1) ** 2))
    np.testing.assert_allclose(mended.scores[:3] + 2, true[:3] - true[0], atol=0.01)
    assert mended.scores[3] == 0
    np.testing.assert_allclose(mended.deviations, right.deviations, rtol=0.03)


@pytest.mark.parametrize(("of", "statistic"), [(jkrig.Expected, np.mean), (Deviation, np.std)])
def test_a_reported_error_is_that_of_joint_draws_where_the_kriging_error_cancels(of, statistic):
    """Between evenly spread runs, the errors of a rough kernel are nearly independent."""
    problem = jkrig.Problem(
        lambda p: {"y": np.sin(9 * p["a"]) * np.cos(7 * p["b"])},
        uncertain=dict.fromkeys("ab", uniform()),
    )
    measure, space, rng = of("y"), inner(problem), np.random.default_rng(0)
    points, X = (qmc.Sobol(2, rng=rng).random(count) for count in (128, 2048))
    responses = problem.simulator(dict(zip("ab", points.T, strict=True)))
    data = Simulations(points, responses, np.zeros(len(points), bool))
    surrogate = Trainer(problem, [measure]).fit(data, rng, warp=np.zeros((2, 2)), kernel="matern32")
    errors = surrogate.model.errors(X, rng.standard_normal((1000, len(X), 1)))
    true = statistic(np.asarray(surrogate.model.moments(X)[0] + errors), axis=1).std()
    for _ in range(10):
        average = SampleAverage(Integrand.of(surrogate, measure), Mixture.normal(2).draw(1024, rng))
        posterior = posterior_at(Score(space, average, LinearScale()), np.empty(0), rng)
        assert posterior.deviations[0] == pytest.approx(true, rel=0.3)
