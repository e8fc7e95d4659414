"""A calibration's findings give its draws by name, and what they have learnt of each input."""

from functools import cached_property
from typing import TYPE_CHECKING, cast

import numpy as np
from jaxtyping import PyTree
from scipy.special import ndtri

from jkrig.common.entries import grouped
from jkrig.estimation.sensitivity import relative_entropy, shifted
from jkrig.numerics.precision import with_float64
from jkrig.questions.posterior.measurements import Measurements
from jkrig.questions.posterior.posterior import Posterior
from jkrig.running.findings import Findings
from jkrig.sampling.densities import normal_points
from jkrig.storage.export import flattened

if TYPE_CHECKING:
    from jkrig.questions.posterior.question import Inference

# This is the relative entropy of a normal that has moved by 0.3 deviations, or is a fifth narrower.
UNINFORMED = 0.045
_DRAWS, _INFORMING, _MOST_NUMBERS = 4096, 2000, 2**24


class PosteriorFindings(Findings):
    @property
    def posterior(self) -> Posterior:
        return cast(Posterior, self.answer.posterior)

    @property
    def measurements(self) -> Measurements:
        return cast("Inference", self.task).measurements

    @with_float64
    def named(self, u: np.ndarray) -> dict[str, np.ndarray]:
        """Give the values of some particles by name, with arrays and fields whole."""
        space, likelihood = self.task.space, self.posterior.likelihood
        values, unknowns = np.hsplit(likelihood.table(u), [likelihood.inputs])
        whole = space.table(np.hstack([np.tile(self.task.start, (len(u), 1)), values]))
        return {name: whole[name] for name in space.groups} | dict(
            zip(likelihood.names, unknowns.T, strict=True)
        )

    @property
    def _count(self) -> int:
        """Give a number of draws whose fields fit in memory."""
        size = sum(int(np.prod(own.shape)) for own in self.task.space.expansions)
        return int(np.clip(_MOST_NUMBERS // (size + 1), 128, _DRAWS))

    @cached_property
    def moments(self) -> tuple[dict[str, PyTree], ...]:
        """Give the means, the deviations and those two's errors, each by name."""
        space, answer = self.task.space, self.answer
        names = *space.uncertain, *self.posterior.likelihood.names
        found = [
            grouped(dict(zip(names, row, strict=True)))
            for row in np.vstack([answer.values, answer.errors]).tolist()
        ]
        drawn = self.named(self.posterior.some(self._count)) if space.expansions else {}
        for own in space.expansions:  # Its entries get the errors of its least certain mode.
            std, places = drawn[own.name].std(axis=0), space.groups[own.name]
            shares = np.hypot(
                (answer.errors / answer.values[1])[:, places].max(axis=1), self._count**-0.5
            )
            for row, value in zip(
                found,
                (drawn[own.name].mean(axis=0), std, *np.multiply.outer(shares, std)),
                strict=True,
            ):
                row[own.name] = value
        order = *space.groups, *self.posterior.likelihood.names
        return tuple({name: row[name] for name in order} for row in found)

    @cached_property
    def information(self) -> dict[str, float]:
        return self._information(self.posterior.some(_INFORMING))

    def information_errors(self) -> dict[str, float]:
        """Give the standard errors among the sampler's independent runs, once it has several."""
        if (count := len(self.posterior.chains)) < 2:
            return {}
        each = list(map(self._information, np.array_split(self.posterior.some(_INFORMING), count)))
        return {n: float(np.std([own[n] for own in each], ddof=1)) / count**0.5 for n in each[0]}

    @with_float64
    def _information(self, particles: np.ndarray) -> dict[str, float]:
        space, u = self.task.space, particles[:, : self.posterior.likelihood.inputs]
        scores = space.scores(u)
        if joints := space.random.in_joints:
            columns = len(space.design) + np.array(joints)
            prior, own = (
                space.drawn(self.task.start)[:, columns],
                space.points(self.task.start, u)[:, columns],
            )
            ranks = [np.searchsorted(np.sort(a), b) for a, b in zip(prior.T, own.T, strict=True)]
            scores[:, joints] = ndtri((np.transpose(ranks) + 0.5) / (len(prior) + 1))
        mass = np.ones(len(u))
        views = {
            name: scores[:, own] if len(own) == 1 else u[:, own]
            for name, own in space.groups.items()
        }
        return {
            name: float(relative_entropy(shifted(own, mass), mass).sum())
            for name, own in views.items()
        }

    def prior_draws(self) -> dict[str, np.ndarray]:
        rng = np.random.default_rng(0)
        return self.named(normal_points(self._count, self.posterior.likelihood.dimension, rng))

    def table(self) -> dict[str, np.ndarray]:
        prior, drawn = (
            flattened(own)
            for own in (self.prior_draws(), self.named(self.posterior.some(self._count)))
        )
        before, after = (np.array([*own.values()], float) for own in (prior, drawn))
        mean, std, error, _ = (
            np.concatenate([*map(np.ravel, own.values())]) for own in self.moments
        )
        low, high = np.quantile(after, [0.025, 0.975], axis=1)
        return {
            "parameter": np.array([*map(str, drawn)], object),
            "prior mean": before.mean(axis=1),
            "prior std": before.std(axis=1),
            "mean": mean,
            "mean error": error,
            "std": std,
            "2.5 %": low,
            "97.5 %": high,
        }

    def require_simulated(self, designs: np.ndarray) -> None:
        """Refuse designs beyond those of the runs, of which the surrogate knows next to nothing."""
        space = self.task.space
        known = np.vstack([space.designs(self.data.succeeded.points), self.measurements.conditions])
        for place in np.flatnonzero(space.read_designs):
            low, high, own = known[:, place].min(), known[:, place].max(), designs[:, place]
            is_out = (
                ~np.isin(own, known[:, place])
                if space.lattice.labelled[place]
                else (own < low) | (own > high)
            )
            for value in own[is_out][:1]:
                name = space.design[place]
                raise ValueError(
                    f"no run has come near {name} = {space.axes[name].value(value)}. Propagate "
                    "`found.uncertain` at that design, with `data=found.simulations`"
                )
