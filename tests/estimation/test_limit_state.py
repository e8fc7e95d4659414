"""Sampling a failure probability on a surrogate that knows the limit state."""

import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import FAILS
from scipy.stats import norm

import jkrig
from jkrig.estimation.integrand import Integrand
from jkrig.estimation.limit_state import LimitState
from jkrig.problem.simulations import Simulations
from jkrig.questions.risk.question import FailureProbability
from jkrig.surrogate.updating import Fitter


def test_a_mild_mode_does_not_hide_a_steep_one_from_the_sampler(float64):
    problem = jkrig.Problem(None, uncertain={f"u{i}": dist.Normal() for i in range(8)})
    task = FailureProbability.of(problem, [FAILS], [], None, 0)
    rng = np.random.default_rng(0)
    axes = np.kron(np.eye(2), np.full(4, 0.5))
    u = 2 * rng.standard_normal((80, 8)) + np.repeat(7 * axes, 40, axis=0)
    g = np.min([1, 100] * (5.5 - u @ axes.T), axis=1)
    data = Simulations(u, {"g": g}, np.zeros(len(u), bool))
    integrand = Integrand.of(Fitter(task, modes=True).fit(data, None, rng)[0], FAILS)
    for _ in range(5):
        limit = LimitState.sampled(integrand, task.start, "auto", 8192, rng)
        assert limit.estimate.value == pytest.approx(2 * norm.sf(5.5), rel=0.08)
