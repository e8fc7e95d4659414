"""A `Posterior` holds the draws with which a calibration answers, and their diagnostics."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, logsumexp

from jkrig.numerics.types import Rng
from jkrig.questions.posterior.accuracy import Accuracy
from jkrig.questions.posterior.likelihood import Likelihood
from jkrig.questions.posterior.outputs import Outputs
from jkrig.sampling.densities import Mixture
from jkrig.sampling.marginals.forms import REACH
from jkrig.sampling.tempering import mixture_of, moved, tempered_particles

PARTICLES = 1024
_CHAINS, _ROUNDS = 4, 6
_BEST_RUNS, _WIDTHS = 4, (0.3, 0.03, 0.003)
_CHANCE = 4  # The variance among four runs is seldom this many times too large by chance.


class Posterior(NamedTuple):
    likelihood: Likelihood
    outputs: tuple[Outputs, ...]
    chains: np.ndarray  # (independent runs of the sampler, rounds, particles, normals)
    log_evidences: np.ndarray  # Each run has one.
    accuracy: Accuracy

    @property
    def u(self) -> np.ndarray:
        return self.chains.reshape(-1, self.chains.shape[-1])

    def some(self, count: int) -> np.ndarray:
        """Give up to so many particles, evenly from all runs and rounds."""
        return self.u[np.linspace(0, len(self.u) - 1, min(count, len(self.u))).astype(int)]

    @property
    def table(self) -> np.ndarray:
        """Give the particles' values, in the shape of the `chains`."""
        return self.likelihood.table(self.u).reshape(self.chains.shape)

    @property
    def log_evidence(self) -> tuple[float, float]:
        """Give its logarithm, and the standard error of that."""
        count = len(logs := self.log_evidences)
        sampling = logs.std() / np.sqrt(max(count - 1, 1))
        return float(logsumexp(logs) - np.log(count)), float(
            np.hypot(sampling, self.accuracy.of_evidence)
        )

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the (2, parameters) means and deviations, and their standard errors."""
        table = self.table.reshape(len(self.chains), -1, self.chains.shape[-1])
        values = np.array([table.mean(axis=(0, 1)), table.std(axis=(0, 1))])
        each = np.array([table.mean(axis=1), table.std(axis=1)])
        sampling = each.std(axis=1) / np.sqrt(max(len(table) - 1, 1))
        return values, np.hypot(sampling, np.array(self.accuracy[:2]) * values[1])

    def diagnostics(self) -> tuple[np.ndarray, np.ndarray]:
        """Give each parameter's R-hat among the independent runs, and its effective sample size.

        A particle is a short Markov chain through the rounds, so the scatter of the particles' own
        means tells how many independent draws all of them equal.
        """
        u = self.chains
        within, between = u.var(axis=(1, 2)).mean(axis=0), u.mean(axis=(1, 2)).var(axis=0)
        of_particles = u.mean(axis=1).var(axis=(0, 1)) / (len(u) * u.shape[2])
        # Runs that disagree show an error which their particles share.
        variance = np.maximum(of_particles, between / max(len(u) - 1, 1) / _CHANCE) + 1e-300
        return np.sqrt(1 + between / (within + 1e-300)), np.minimum(
            (within + between) / variance, len(self.u)
        )

    @property
    def p_value(self) -> float:
        """Give the chance of as bad a fit, if the prior, the simulator and the errors are right.

        For a linear simulator, the least sum of the misfit and the squared normals has the law χ²
        with a degree for each measurement. Their mean over the posterior is greater by one for each
        normal.
        """
        u = self.some(PARTICLES)
        least = np.mean(self.likelihood.fits(u).misfit + np.sum(u**2, axis=1)) - u.shape[1]
        return float(chdtrc(sum(len(own.values) for own in self.likelihood.blocks), max(least, 0)))

    def thorough(self, start: Mixture, rng: Rng) -> "Posterior":
        """Give the posterior from new runs of the sampler, each moved on for some rounds."""
        likelihood, chains, logs = self.likelihood, [], []
        for _ in range(_CHAINS):
            run = tempered_particles(likelihood, start, PARTICLES, rng)
            rounds = [run.particles]
            while len(rounds) < _ROUNDS:
                rounds.append(moved(rounds[-1], likelihood, 1.0, rng))
            chains.append([own.u for own in rounds])
            logs.append(run.log_evidence)
        return self._replace(chains=np.array(chains), log_evidences=np.array(logs))


def start_of(
    likelihood: Likelihood, runs: np.ndarray, last: np.ndarray | None, rng: Rng
) -> Mixture:
    """Give the density from which the sampler sets out: the prior, and where peaks may lie.

    The surrogate is sure of a good fit only near a run, whose normals `runs` holds, or where the
    `last` particles were.
    """
    size = likelihood.dimension
    runs = np.pad(runs.clip(-REACH, REACH), ((0, 0), (0, size - runs.shape[1])))
    best = runs[np.argsort(-likelihood(runs))[:_BEST_RUNS]]
    widths = np.where(
        np.arange(size) < likelihood.inputs, np.repeat(_WIDTHS, len(best))[:, None], 1.0
    )
    means = np.tile(best, (len(_WIDTHS), 1))
    near = Mixture(np.full(len(means), 1 / len(means)), means, widths[..., None] * np.eye(size))
    parts = [(2.0, Mixture.normal(size)), (1.0, near)]
    return Mixture.of(*parts, *([] if last is None else [(1.0, mixture_of(last, rng))]))
