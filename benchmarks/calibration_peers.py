"""PyVBMC and GPry on the problems of `calibration.py`, in the prior's standard normals.

Each is judged after every iteration against the truth, and stopped as soon as it is accurate. A
user could not know when that is, so these counts flatter the peers.
"""

import contextlib
import io
import logging
from collections.abc import Callable

import jax
import numpy as np
from calibration_problems import Case

from jkrig.sampling.densities import Mixture, log_normal
from jkrig.sampling.tempering import tempered_particles

Judge = Callable[[np.ndarray], bool]
_BOUND = 5.0  # GPry needs a box.


class _Accurate(Exception):
    """It ends a peer's run."""


def _counted(case: Case) -> tuple[Callable[[np.ndarray], float], list]:
    likelihood, calls = jax.jit(case.log_likelihood), []

    def log_posterior(u: np.ndarray) -> float:
        calls.append(u := np.ravel(u))
        return float(likelihood(u)) + float(log_normal(u))

    return log_posterior, calls


def _until_accurate(run: Callable[[], object], calls: list) -> float:
    try:
        with contextlib.redirect_stdout(io.StringIO()):
            run()
    except _Accurate:
        return len(calls)
    except Exception as error:  # A peer that gives up has not become accurate.
        print(f"    after {len(calls)} likelihoods: {error!r:.150}")
    return np.inf


def pyvbmc(case: Case, is_accurate: Judge, seed: int, most: int) -> float:
    """Give the likelihoods that it needs, or infinity if they are more than `most`."""
    from pyvbmc import VBMC

    logging.disable(logging.CRITICAL)
    np.random.seed(seed)  # noqa: NPY002 - it draws from NumPy's global state
    (function, calls), ones = _counted(case), np.ones((1, len(case.laws)))

    class Judged(VBMC):
        def _check_termination_conditions(self) -> tuple:
            if is_accurate(self.vp.sample(20_000)[0]):
                raise _Accurate
            _, *rest = super()._check_termination_conditions()
            return len(calls) >= most, *rest

    options = {"max_fun_evals": most, "display": "off"}
    bounds = -np.inf * ones, np.inf * ones, -ones, ones
    return _until_accurate(lambda: Judged(function, 0 * ones, *bounds, options).optimize(), calls)


def gpry(case: Case, is_accurate: Judge, seed: int, most: int) -> float:
    from gpry import Runner

    (function, calls), size, rng = _counted(case), len(case.laws), np.random.default_rng(seed)
    judged = [0]

    def judge(runner: Runner) -> None:
        def likelihood(u: np.ndarray) -> np.ndarray:
            logs = runner.surrogate.predict(u.clip(-_BOUND, _BOUND)) - log_normal(u)
            return np.where(np.abs(u).max(axis=1) < _BOUND, logs, -np.inf)

        if len(calls) >= 1.08 * judged[0]:
            judged[0] = len(calls)
            # Its best points lead the sampler to a narrow peak.
            best = np.array(calls)[np.argsort(-likelihood(np.array(calls)))[:4]]
            roots = np.repeat([0.3, 0.03], len(best))[:, None, None] * np.eye(size)
            near = Mixture(np.ones(len(roots)) / len(roots), np.tile(best, (2, 1)), roots)
            start = Mixture.of((1, Mixture.normal(size)), (1, near))
            if is_accurate(tempered_particles(likelihood, start, 1024, rng).particles.u):
                raise _Accurate

    def run() -> None:
        options = {"max_total": most, "max_finite": most, "max_initial": most}
        boxes = {"bounds": [[-_BOUND, _BOUND]] * size, "ref_bounds": [[-2, 2]] * size}
        Runner(
            function if size > 1 else lambda a: function(np.array([a])),
            params=[f"u{i}" for i in range(size)],
            convergence_criterion=False,
            callback=judge,
            options=options,
            seed=seed,
            verbose=0,
            **boxes,
        ).run()

    return _until_accurate(run, calls)
