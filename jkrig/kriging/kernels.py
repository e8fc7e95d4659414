"""Stationary correlation functions, with one length for each input."""

from functools import partial
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jkrig.kriging import profiles
from jkrig.kriging.precision import as_array
from jkrig.kriging.pytree import Pytree, static

Points = Float[Array, "points inputs"]
Matrix = Float[Array, "rows columns"]

# The most memory that a fit may spend on logarithms of distances.
_CACHE_BYTES = 300e6


class Kernel(Pytree):
    """A stationary correlation function. Subclass it and write `correlation`.

    `lengths` has one entry for each input, in that input's units, or one row for each output.
    Further annotated fields are hyperparameters too, and `fit` searches them all. Each is positive
    unless `bounds` gives its range.

    >>> class RationalQuadratic(jkrig.kernels.Kernel):
    ...     shape: float = 1.0
    ...     def correlation(self, offset):
    ...         return (1 + offset @ offset / (2 * self.shape)) ** -self.shape
    >>> float(RationalQuadratic([2.0]).correlation(np.array([1.0]))) == 2 / 3
    True
    """

    lengths: Any
    bounds: ClassVar[dict[str, tuple[float, float]]] = {}

    def __post_init__(self) -> None:
        for name in self._parameters():
            object.__setattr__(self, name, as_array(getattr(self, name)))

    def correlation(self, offset: Float[Array, " inputs"]) -> Array:
        """The correlation of two points, from (a − b) / lengths. It must be 1 at zero."""
        raise NotImplementedError(f"{type(self).__name__} must define correlation(self, offset)")

    def _parameters(self) -> list[str]:
        fields = self.__dataclass_fields__
        return [name for name in vars(self) if not fields[name].metadata.get("static")]

    def _matrix(self, A: Points, B: Points) -> Matrix:
        A, B = A / self.lengths, B / self.lengths
        # Row by row and recomputed for derivatives, so that no rows × columns × inputs is stored.
        row = jax.checkpoint(lambda a: jax.vmap(self.correlation)(a - B))
        return jax.lax.map(row, A, batch_size=32)

    def _precompute(self, X: Points) -> Any:
        """Whatever `_gram` can reuse for all hyperparameters."""
        return None

    def _gram(self, X: Points, cache: Any) -> Matrix:
        return self._matrix(X, X)

    def _rescaled(self, factor: Any) -> Self:
        """The same kernel for inputs multiplied by `factor`."""
        return self._replace(lengths=self.lengths * factor)

    @property
    def _separable(self) -> bool:
        """Whether the kernel is a product over inputs."""
        return False


class _Radial(Kernel):
    def _profile(self, squared: Array) -> Array:
        raise NotImplementedError

    def _features(self, X: Array) -> Array:
        return X / self.lengths

    def correlation(self, offset: Array) -> Array:
        return self._profile(jnp.sum(self._features(offset * self.lengths) ** 2))

    def _matrix(self, A: Points, B: Points) -> Matrix:
        A, B = self._features(A), self._features(B)
        # |a|² + |b|² − 2 a·b as one product, whose derivative is then one product too.
        left = jnp.column_stack([-2 * A, jnp.sum(A * A, 1), jnp.ones(len(A))])
        right = jnp.column_stack([B, jnp.ones(len(B)), jnp.sum(B * B, 1)])
        return self._profile(left @ right.T)


class Gaussian(_Radial):
    """exp(−r²/2), where r is the distance in units of `lengths`. For very smooth responses."""

    def _profile(self, squared: Array) -> Array:
        return profiles.gaussian(squared)

    @property
    def _separable(self) -> bool:
        return True


class _Matern(_Radial):
    product: bool = static(default=False)

    def correlation(self, offset: Array) -> Array:
        return jnp.prod(self._profile(offset**2)) if self.product else super().correlation(offset)

    def _matrix(self, A: Points, B: Points) -> Matrix:
        return Kernel._matrix(self, A, B) if self.product else super()._matrix(A, B)

    @property
    def _separable(self) -> bool:
        return self.product


class Matern32(_Matern):
    """(1 + h) exp(−h) with h = √3 r. `product=True` multiplies one such term for each input."""

    def _profile(self, squared: Array) -> Array:
        return profiles.matern32(squared)


class Matern52(_Matern):
    """(1 + h + h²/3) exp(−h) with h = √5 r. `product=True` multiplies one term for each input."""

    def _profile(self, squared: Array) -> Array:
        return profiles.matern52(squared)


class Blend(_Radial):
    """`roughness` × Matérn 5/2 + (1 − `roughness`) × Gaussian: the data choose the smoothness."""

    roughness: Any = 0.5
    bounds: ClassVar = {"roughness": (0.0, 1.0)}

    def _profile(self, squared: Array) -> Array:
        rough, smooth = profiles.matern52(squared), profiles.gaussian(squared)
        return smooth + self.roughness * (rough - smooth)


class LearnedMetric(Blend):
    """`Blend` with r² = |Δ / lengths|² + |directions Δ|², for ridges oblique to the axes.

    `directions` is (k, inputs), in inverse input units. With `roughness=1` it is a Matérn 5/2.
    """

    directions: Any = None
    bounds: ClassVar = {"roughness": (0.0, 1.0), "directions": (-np.inf, np.inf)}

    def __post_init__(self) -> None:
        if self.directions is None:
            *outputs, inputs = np.shape(self.lengths) or (1,)
            object.__setattr__(self, "directions", np.zeros((*outputs, min(3, inputs), inputs)))
        super().__post_init__()

    def _features(self, X: Array) -> Array:
        return jnp.concatenate([X / self.lengths, X @ self.directions.T], axis=-1)

    def _rescaled(self, factor: Any) -> Self:
        return self._replace(lengths=self.lengths * factor, directions=self.directions / factor)


class PowerExponential(Kernel):
    """exp(−Σ |Δ / lengths|^exponent), with 0 < exponent ≤ 2."""

    exponent: Any = 1.9
    bounds: ClassVar = {"exponent": (0.0, 2.0)}

    def _power(self, offset: Array) -> Array:
        zero = offset == 0
        power = jnp.exp(self.exponent * jnp.log(jnp.abs(jnp.where(zero, 1.0, offset))))
        return jnp.where(zero, (self.exponent == 2) * offset**2, power)

    def correlation(self, offset: Array) -> Array:
        return jnp.exp(-jnp.sum(self._power(offset)))

    def _matrix(self, A: Points, B: Points) -> Matrix:
        @jax.checkpoint
        def add(total: Array, columns: tuple[Array, Array]) -> tuple[Array, None]:
            return total + self._power(columns[0][:, None] - columns[1]), None

        columns = (A / self.lengths).T, (B / self.lengths).T
        # Unrolled, the sum is one fast loop, but its derivative may hold all terms at once.
        small = len(A) * len(B) * A.shape[1] <= 2**24
        return jnp.exp(-jax.lax.scan(add, jnp.zeros((len(A), len(B))), columns, unroll=small)[0])

    def _precompute(self, X: Points) -> Array | None:
        """ln |Δ| of each pair once: two triangles folded into a square, and the cross block."""
        n, inputs = X.shape
        if n % 2 or 4 * n * n * inputs > _CACHE_BYTES:
            return None
        a, b = X[: n // 2].T[:, :, None], X[n // 2 :].T[:, :, None]
        folded = jnp.tril(a - a.mT) + jnp.triu(b - b.mT)
        return jnp.maximum(jnp.log(jnp.abs(jnp.stack([folded, b - a.mT], axis=1))), -1e4)

    def _gram(self, X: Points, cache: Array | None) -> Matrix:
        if cache is None:
            return self._matrix(X, X)
        total = _sum_of_powers(cache, self.lengths**-self.exponent, self.exponent)
        folded, cross = jnp.exp(-total)
        lower, upper = jnp.tril(folded), jnp.triu(folded)
        unit = jnp.eye(len(cross))
        return jnp.block([[lower + lower.T - unit, cross.T], [cross, upper + upper.T - unit]])

    @property
    def _separable(self) -> bool:
        return True


@jax.custom_jvp
def _sum_of_powers(logs: Array, weights: Array, exponent: Array) -> Array:
    return jnp.asarray(
        sum(w * jnp.exp(exponent * log) for w, log in zip(weights, logs, strict=True))
    )


@partial(_sum_of_powers.defjvp, symbolic_zeros=True)
def _sum_of_powers_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # One input at a time and recomputed, which is faster than storing every power.
    logs, weights, exponent = primals
    d_weights, d_exponent = (
        t if isinstance(t, Array) else jnp.zeros(t.shape) for t in tangents[1:]
    )

    @jax.checkpoint
    def add(total: Array, one: tuple[Array, Array, Array]) -> tuple[Array, None]:
        log, weight, d_weight = one
        power = jnp.exp(exponent * log)
        return total + power * d_weight + (power * log) * (weight * d_exponent), None

    tangent, _ = jax.lax.scan(add, jnp.zeros(logs.shape[1:]), (logs, weights, d_weights))
    return _sum_of_powers(*primals), tangent


BY_NAME: dict[str, type[Kernel]] = {
    "gaussian": Gaussian,
    "matern32": Matern32,
    "matern52": Matern52,
    "power_exponential": PowerExponential,
    "blend": Blend,
    "learned_metric": LearnedMetric,
}
