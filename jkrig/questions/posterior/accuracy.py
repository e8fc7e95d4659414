"""This module finds how the surrogate errs near a posterior, and what that does to it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from jkrig.kriging.validation import loo_errors
from jkrig.learning.batches import CANDIDATES, between_runs
from jkrig.numerics.types import Rng
from jkrig.problem.space import InputSpace
from jkrig.questions.posterior.likelihood import CHUNK, Likelihood, exact_logs
from jkrig.sampling.tempering import Particles
from jkrig.surrogate.surrogate import Surrogate

_FACTORS = 12
_NEAREST = 10  # So many runs, and one more for each input, show the error near the posterior.
_STEADYING = 3  # So many made-up errors of the expected size steady what those show.
_DRAWS = 32


class Pattern(NamedTuple):
    """A `Pattern` holds the scales of the kriging errors, and roots of their correlations."""

    scales: np.ndarray
    of_conditions: np.ndarray
    of_columns: np.ndarray

    @classmethod
    def near(
        cls, space: InputSpace, surrogate: Surrogate, conditions: np.ndarray, u: np.ndarray
    ) -> "Pattern":
        """Find the pattern from the leave-one-out errors of the runs nearest to these particles."""
        model, count = surrogate.model, max(CANDIDATES // len(conditions), 1)
        values = space.points(conditions[0], u[:count, : len(space.uncertain)])[
            :, len(space.design) :
        ]
        points = np.hstack(
            [np.tile(conditions, (len(values), 1)), np.repeat(values, len(conditions), 0)]
        )
        X = space.model_inputs(points)
        errors, variances = loo_errors(model)
        known, sought = (np.asarray(model.scaling.inputs(own, np)) for own in (model.X, X))
        distances = np.linalg.norm(known[:, None] - sought, axis=2).min(axis=1)
        rows = np.argsort(distances[: len(errors)])[: _NEAREST + X.shape[1]]
        z = np.nan_to_num(errors[rows] / np.sqrt(variances[rows] + 1e-300))
        squares = (np.sum(z**2, axis=0) + _STEADYING) / (len(z) + _STEADYING)
        # Each run counts alike for the correlation, or else the worst one would be all of it.
        z = z / np.sqrt(squares)
        z = z / np.sqrt(np.mean(z**2, axis=1, keepdims=True) + 1e-300)
        across = _correlation(surrogate, X).reshape(len(values), len(conditions), len(values), -1)
        roots = _root(np.einsum("pcpd->cd", across)), _root(z.T @ z + np.eye(z.shape[1]))
        return cls(np.sqrt(squares), *roots)

    @property
    def factors(self) -> np.ndarray:
        """Give the leading factors of the joint correlation, as (conditions, columns, factors)."""
        first, second = self.of_conditions, self.of_columns
        sizes = np.outer(np.sum(first**2, axis=0), np.sum(second**2, axis=0))
        i, j = np.unravel_index(np.argsort(-sizes, axis=None)[:_FACTORS], sizes.shape)
        return first[:, None, i] * second[None, :, j]


def _correlation(surrogate: Surrogate, X: np.ndarray) -> np.ndarray:
    """Give the correlation of the kriging errors at `X`, on average over a few columns."""
    count = len(surrogate.outputs)
    few, _ = surrogate.of_outputs(
        np.unique(np.linspace(0, count - 1, min(count, 4)).astype(int)).tolist()
    )
    covariances = between_runs(replace(few, crashes=None), X, [0])[
        : len(few.outputs) or min(count, 4)
    ]
    deviations = np.sqrt(np.einsum("cii->ci", covariances).clip(1e-300))
    return np.mean((covariances / deviations[..., None] / deviations[:, None]).clip(-1, 1), axis=0)


def _root(matrix: np.ndarray) -> np.ndarray:
    """Give a root of the correlation that belongs to a matrix, which rounding may have spoilt."""
    sizes, axes = np.linalg.eigh(matrix)
    root = axes * np.sqrt(sizes.clip(0) + 1e-12 * np.abs(sizes).max() + 1e-300)
    return root / np.linalg.norm(root, axis=1, keepdims=True)


class Accuracy(NamedTuple):
    """`Accuracy` holds the kriging errors of a posterior's moments, as shares of its deviations."""

    of_means: np.ndarray
    of_deviations: np.ndarray
    of_evidence: float
    overlap: float  # The true posterior would find this share of the particles useful.

    @classmethod
    def of(
        cls,
        space: InputSpace,
        likelihood: Likelihood,
        pattern: Pattern,
        particles: Particles,
        rng: Rng,
    ) -> "Accuracy":
        """Weigh the particles by their likelihood on draws of the true simulator."""
        u, logs, _ = particles.at(np.arange(2 * CHUNK))
        conditions = np.asarray(likelihood.conditions)
        points = space.points(conditions[len(conditions) // 2], u[:, : likelihood.inputs])
        root = _root(_correlation(likelihood.surrogate, space.model_inputs(points)))
        shape = len(u), _DRAWS, len(conditions), len(pattern.scales)
        errors = np.tensordot(root, rng.standard_normal(shape), 1)
        errors = np.moveaxis(pattern.of_conditions @ errors @ pattern.of_columns.T, 1, 0)
        gains = np.nan_to_num(np.asarray(exact_logs(likelihood, u, errors)) - logs, nan=-1e300)
        weights = np.exp(gains - (totals := logsumexp(gains, axis=1, keepdims=True)))
        table = likelihood.table(u)
        z = (table - table.mean(axis=0)) / (table.std(axis=0) + 1e-300)
        means = weights @ z
        stretches = np.sqrt((weights @ z**2 - means**2).clip(0)) - z.std(axis=0)
        overlap = np.mean(1 / np.sum(weights**2, axis=1)) / len(u)
        # Uneven weights on a finite sample move both by chance too, which is no error of the
        # surrogate.
        uneven = np.mean((weights - 1 / len(u)) ** 2, axis=0)
        chances = uneven @ z**2, uneven @ (z**2 - 1) ** 2 / 4
        of_means, of_deviations = (
            np.sqrt(np.maximum(np.mean(own**2, axis=0) - chance, 0))
            for own, chance in zip((means, stretches), chances, strict=True)
        )
        return cls(of_means, of_deviations, float(np.std(totals.clip(-1e100))), float(overlap))

    @property
    def worst(self) -> float:
        return float(np.max(self[:2]))
