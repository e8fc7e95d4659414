"""This module defines what every surrogate offers: checked predictions at any precision."""

from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree
from scipy.special import ndtri

from jkrig.common.display import Displayed
from jkrig.common.facade import Facade
from jkrig.common.names import require_flag
from jkrig.kriging.paths.path import Path
from jkrig.kriging.posterior import Posterior
from jkrig.kriging.queries import (
    answers_at,
    checked_queries,
    covariance_between,
)
from jkrig.kriging.table import InUserUnits, Table
from jkrig.numerics.precision import (
    call_in_float64,
    is_traced,
    to_caller_precision,
)
from jkrig.numerics.sealed import Sealed
from jkrig.numerics.seeds import Seed, key_of
from jkrig.numerics.types import Tabular

Inner = TypeVar("Inner", bound=Posterior, covariant=True)


COUNTED = -1  # A model's rows are counted from its data.


class _Size(NamedTuple):
    """A `_Size` is a model's static part, which JAX shows when a `scan` changes it."""

    rows: int | None

    def __repr__(self) -> str:
        return f"<{self.rows} rows; in a scan, use model.reserve>" if self.rows else "<a buffer>"


class Predictor(Displayed, Facade[Inner]):
    def __init__(
        self, _own: Inner, _table: Table | None = None, _rows: int | None = COUNTED
    ) -> None:
        self._sealed = Sealed((_own, _table), stays_open=_rows is None)
        # Traced data could not tell how many rows they hold. The count is None for a buffer, which
        # must keep its type while it fills.
        self._rows = _own.rows if _rows == COUNTED else _rows

    def __init_subclass__(cls) -> None:
        def rebuilt(size: _Size, leaves: tuple) -> "Predictor":
            model = object.__new__(cls)
            vars(model).update(_sealed=leaves[0], _rows=size.rows)
            return model

        jax.tree_util.register_pytree_node(cls, cls._flattened, rebuilt)

    def _flattened(self) -> tuple[tuple, _Size]:
        return (self._sealed,), _Size(self._rows)

    @property
    def _inner(self) -> Inner:  # type: ignore[override]
        """The posterior on the modelled scales, which may be logarithmic."""
        return self._contents[0]

    @property
    def _table(self) -> Table | None:
        return self._contents[1]

    @property
    def _contents(self) -> tuple[Inner, Table | None]:
        if self._sealed.is_stacked:
            raise TypeError(
                "these are several models, stacked by vmap or scan; use them inside jax.vmap, or "
                "take one by jax.tree.map(lambda leaf: leaf[0], models)"
            )
        return self._sealed.contents

    def _shown(self) -> dict[str, object]:
        is_hidden = self._sealed.is_stacked or is_traced(self._contents)
        return {"arrays": "traced or stacked"} if is_hidden else self._summary()

    @property
    def categories(self) -> dict[str | int, tuple[str, ...]]:
        """The labels of each input that has some, by its name or else its column."""
        labels = self._inner.labels
        pairs = enumerate(labels.categories or ())
        return {labels.inputs[i] if labels.inputs else i: own for i, own in pairs if own}

    @property
    def basis(self) -> np.ndarray | None:
        """The (components, outputs) basis, if the outputs are modelled through components."""
        return None

    def predict(self, X: Tabular) -> tuple[Array, Array]:
        """Predict the noise-free response.

        Args:
            X: (q, d) queries, or one point (d,). With one input, a vector longer than one is q
                points. If the model's inputs have names, a dict, a data frame or one of its rows
                is matched by name. A category takes its labels, or in an array of numbers their
                places in `categories`.

        Returns:
            The mean and the variance: (q,) or (q, m), as the training outputs were. One point
            drops the q axis.
        """
        mean, variance = self._evaluate(X, "moments")
        return mean, variance

    def mean(self, X: Tabular) -> Array:
        """Predict without paying for the variance.

        Args:
            X: As in `predict`.

        Returns:
            The mean of `predict`.
        """
        return self._evaluate(X, "mean")[0]

    def interval(
        self, X: Tabular, level: float = 0.95, *, measured: bool = False
    ) -> tuple[Array, Array]:
        """Give a central interval of the response. On a logarithmic scale it keeps the sign.

        Args:
            X: As in `predict`.
            level: The probability that the interval holds the response.
            measured: Make it hold a new measurement, with its noise.

        Returns:
            The lower and the upper ends, each shaped as the mean.
        """
        require_flag("measured", measured)
        if not 0 < level < 1:
            raise ValueError(f"level must be a probability between 0 and 1, not {level!r}")
        low, high = self._evaluate(
            X, "measured" if measured else "interval", ndtri((1 + level) / 2)
        )
        return low, high

    def noise_at(self, X: Tabular) -> Array:
        """Give the variance of a new measurement's noise, which may vary over the inputs.

        Args:
            X: As in `predict`.

        Returns:
            An array shaped as the mean. Of noise that was given row by row, it holds the mean.
        """
        return self._evaluate(X, "noise")[0]

    def covariance(self, X: Tabular, other: Tabular | None = None) -> Array:
        """The posterior covariance.

        Args:
            X: As in `predict`.
            other: r further queries, with which those of `X` are paired; by default `X` itself.

        Returns:
            (q, r), or (q, r, m) for several outputs.
        """
        model = posterior_of(self)
        queries = [checked_queries(model, own)[0] for own in (X, other) if own is not None]
        return to_caller_precision(call_in_float64(covariance_between, model, *queries), X, other)

    def sample(self, X: Tabular, count: int = 1, *, seed: Seed = 0) -> Array:
        """Draw from the joint posterior.

        Args:
            X: As in `predict`.
            count: How many draws.
            seed: A whole number or a JAX key.

        Returns:
            (count, q), or (count, q, m) for several outputs.
        """
        model = posterior_of(self)
        parts = model, checked_queries(model, X)[0], key_of(seed)
        return to_caller_precision(call_in_float64(_sample, *parts, count=count), X)

    def path(self, seed: Seed = 0, *, waves: int = 1024) -> Path:
        """Draw one function from the posterior, by Matheron's rule.

        Args:
            seed: A whole number or a JAX key.
            waves: The random Fourier features for each term of the kernel. Over many seeds, any
                number gives the posterior's mean and covariance. More make one path more normal.

        Returns:
            A differentiable function of queries, which is called as `mean` is.
        """
        if not isinstance(waves, int | np.integer) or waves < 1:
            raise ValueError(f"waves must be a whole number of at least 1, not {waves!r}")
        model = posterior_of(self)
        drawn = call_in_float64(_drawn, model, key_of(seed), waves=int(waves))
        return Path(Sealed((model, drawn)), int(waves))

    def _evaluate(self, X: Tabular, answer: str, score: float = 0.0) -> tuple[Array, ...]:
        return answers_at(posterior_of(self), X, answer, np.array(score))


def rows_in(model: Predictor) -> int | None:
    """Give the number of the model's rows, or None if it is a buffer."""
    return model._rows  # noqa: SLF001 - the package's one way in


def table_in(model: Predictor) -> Table | None:
    return model._table  # noqa: SLF001 - the package's one way in


def posterior_of(model: Predictor) -> Posterior:
    """Give the posterior in the user's units."""
    own, table = model._contents  # noqa: SLF001 - the package's one way in
    return own if table is None else InUserUnits(own, table.signs, table.scatter)


def _drawn(model: Posterior, key: Array, *, waves: int) -> PyTree:
    return model.drawn(key, waves)


def _sample(model: Posterior, X: Array, key: Array, *, count: int) -> Array:
    return model.draws(X, key, count)[..., 0 if model.vector else slice(None)]
