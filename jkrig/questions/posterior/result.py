"""`calibrate` returns a `Calibrated`."""

import os
from functools import cached_property

import numpy as np
from jaxtyping import PyTree

from jkrig.common.display import brief
from jkrig.common.entries import grouped
from jkrig.numerics.precision import with_float64
from jkrig.numerics.seeds import Seed, number_of
from jkrig.problem.axes import in_users_terms
from jkrig.questions.posterior.findings import UNINFORMED, PosteriorFindings
from jkrig.questions.posterior.measurements import conditions_of
from jkrig.questions.posterior.predictions import Band, bands_of
from jkrig.questions.posterior.updating import uncertain_of
from jkrig.running.results import Reported, with_error
from jkrig.running.study import whole_number
from jkrig.storage.export import write_csv

Value = float | np.ndarray


class Calibrated(Reported):
    """The answer of `calibrate`: the posterior of the uncertain inputs.

    What was unknown about the measurements is among its names too, as `error(sag)`, `share(sag)`
    and `discrepancy(sag)`. It also has `success`, `nfev`, `history` and `simulations`, as a
    `Result` does.

    Example:
        >>> problem = jkrig.Problem(lambda p: {"y": p["a"]}, uncertain={"a": dist.Normal(0, 1)})
        >>> found = jkrig.calibrate(problem, {"y": 2.0}, errors={"y": 1.0})
        >>> round(found.mean["a"], 1), round(found.std["a"], 1)
        (1.0, 0.7)

    Source:
        Kennedy and O'Hagan (2001), "Bayesian Calibration of Computer Models".
    """

    _inner: PosteriorFindings

    @property
    def x(self) -> dict:
        """Give the conditions of the measurements by name, with a value for each test."""
        space, own = self._inner.task.space, self._inner.measurements
        if own.rows is None:
            return space.named(own.conditions[0])
        columns = dict(zip(space.design, own.conditions[own.rows].T, strict=True))
        return grouped(in_users_terms(columns, space.axes))

    @property
    def mean(self) -> dict[str, Value]:
        """Give the posterior mean of each input."""
        return self._inner.moments[0]

    @property
    def std(self) -> dict[str, Value]:
        """Give the posterior standard deviation of each input."""
        return self._inner.moments[1]

    @property
    def mean_error(self) -> dict[str, Value]:
        """Give the standard errors of the means, from the surrogate and the sampling."""
        return self._inner.moments[2]

    @property
    def std_error(self) -> dict[str, Value]:
        """Give the standard errors of the deviations."""
        return self._inner.moments[3]

    @property
    def log_evidence(self) -> float:
        """Give the log density of the measurements under the prior, to compare models by."""
        return self._inner.posterior.log_evidence[0]

    @property
    def log_evidence_error(self) -> float:
        """Give the standard error of `log_evidence`."""
        return self._inner.posterior.log_evidence[1]

    @cached_property
    @with_float64
    def p_value(self) -> float:
        """Give the chance of measurements that fit as badly. Below 0.001 there is no success."""
        return self._inner.posterior.p_value

    @property
    def uninformed(self) -> list[str]:
        """List the inputs whose own posterior is nearly their prior.

        They may still be tied to others.
        """
        return [name for name, gain in self.information.items() if gain < UNINFORMED]

    @property
    def information(self) -> dict[str, float]:
        """Give the relative entropy of each input's posterior to its prior.

        At 0.3, it is half as wide.
        """
        return self._inner.information

    @property
    def diagnostics(self) -> dict[str, float]:
        """Give the sampler's worst `rhat` among four independent runs, and its least `ess`."""
        rhat, sizes = self._inner.posterior.diagnostics()
        return {"rhat": float(rhat.max()), "ess": float(sizes.min())}

    @cached_property
    @with_float64
    def uncertain(self) -> dict:
        """Give the posterior as the `uncertain` of a new `Problem`, with its dependence and tails.

        The inputs that the measurements touch share one key. The others are as they were stated.
        """
        task = self._inner.task
        return uncertain_of(task.problem, self._inner.posterior, np.random.default_rng(task.seed))

    def sample(self, count: int, *, seed: Seed = 0) -> dict[str, np.ndarray]:
        """Draw from the posterior.

        Args:
            count: How many draws. The sampler has made 24,576, and more than those are repeated.
            seed: The same seed gives the same draws.

        Returns:
            An array for each name.
        """
        u, rng = self._inner.posterior.u, np.random.default_rng(number_of(seed))
        return self._inner.named(
            u[np.resize(rng.permutation(len(u)), whole_number("count", count, 1))]
        )

    @with_float64
    def predict(self, x: PyTree = None, *, level: float = 0.95) -> dict[str, Band]:
        """Predict the true responses, with the errors of the parameters, surrogate and discrepancy.

        Args:
            x: The design, with one value or a list for each variable; by default that of the tests.
            level: The probability that the band holds. A new measurement would add its own error.

        Returns:
            For each measured response its `mean`, `std`, `low` and `high`, with a row for each row
            of `x`.
        """
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, not {level}")
        findings, space = self._inner, self._inner.task.space
        designs, rows = conditions_of(space, self.x if x is None else x)
        findings.require_simulated(designs)
        bands = bands_of(
            space, findings.posterior, designs, level, np.random.default_rng(findings.task.seed)
        )
        return {
            n: Band(*(part[0 if rows is None else rows] for part in own))
            for n, own in bands.items()
        }

    def table(self) -> dict[str, np.ndarray]:
        """A row for each parameter or entry, with its prior's moments and its posterior's.

        Returns:
            Columns by name, ready for `pandas.DataFrame`.
        """
        return self._inner.table()

    def to_csv(self, path: str | os.PathLike) -> None:
        """Write 4,096 draws to a file, which a study file can name as its `draws`.

        Args:
            path: The file, which is written whole or not at all.
        """
        write_csv(self.sample(4096), path)

    def to_arviz(self) -> PyTree:
        """Convert the result for ArviZ, which must be installed.

        Returns:
            Its `posterior`, with a chain for each run of the sampler, and its `observed_data`.
        """
        import arviz

        chains = self._inner.posterior.chains.swapaxes(
            1, 2
        )  # A particle's rounds follow each other.
        named = self._inner.named(chains.reshape(-1, chains.shape[-1]))
        groups: PyTree = {
            "posterior": {
                n: own.reshape(len(chains), -1, *own.shape[1:]) for n, own in named.items()
            },
            "observed_data": {
                own.name: np.atleast_1d(own.values) for own in self._inner.measurements.responses
            },
        }
        # Before version 1, each group was a keyword.
        return (
            arviz.from_dict(**groups)
            if arviz.__version__.startswith("0.")
            else arviz.from_dict(groups)
        )

    def _summary(self) -> dict[str, object]:
        rows: dict[str, object] = {}
        for name, mean in self.mean.items():
            std, note = self.std[name], ", as its prior" * (name in self.uninformed)
            shown = (
                f"{brief(mean)} ± {brief(std)}"
                if np.ndim(mean)
                else with_error(float(mean), float(std))
            )
            rows[f"posterior {name}"] = shown + note
        return (
            rows | {"log evidence": with_error(*self._inner.posterior.log_evidence)} | self._tail()
        )
