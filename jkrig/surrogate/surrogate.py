"""A surrogate models a problem's responses over the design and the random inputs together."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jkrig.common.facade import inner
from jkrig.kriging.columns import NO_LABELS
from jkrig.kriging.correlations import correlation_matrix, is_separable
from jkrig.kriging.factors import deviation_of
from jkrig.kriging.fitting.metric import all_directions, is_plain_blend, with_directions
from jkrig.kriging.kernel_algebra import Kernel
from jkrig.kriging.model import Model
from jkrig.kriging.posterior import Kriging
from jkrig.kriging.table import table_of
from jkrig.measures.link import Link
from jkrig.measures.measure import Measure, outputs_of
from jkrig.measures.merging import by_output, merged_outputs
from jkrig.measures.prediction import Columns, Output, Prediction, Role, Source
from jkrig.numerics.compiling import host_jit
from jkrig.numerics.pytree import Pytree, entry, with_fields
from jkrig.numerics.tiles import in_chunks
from jkrig.numerics.types import Floats
from jkrig.problem.problem import Noise
from jkrig.sampling.classifier import Boundary
from jkrig.sampling.inputs import RandomInputs
from jkrig.surrogate.modes.stack import Stack
from jkrig.surrogate.readout import Readout
from jkrig.surrogate.shared_noise import SharedNoise

# The standard deviation of the boundary of failed simulations, in units of the classifier's
# margin. A run that worked lies outside the margin, and so fails with a probability below 2e-8.
CRASH_DEVIATION = 0.18


class Surrogate(Pytree):
    """A `Surrogate` holds the kriging models of a problem's responses.

    The columns of its predictions are the outputs, followed either by failure modes and principal
    components, or by the logarithms of the noise's variances.
    """

    model: Kriging
    random: RandomInputs
    logged: Floats  # (columns,): 1 where the model holds the response's logarithm
    crashes: Boundary | None  # It classifies where the simulator fails, if it ever has.
    # A point begins with so many design variables, and the random inputs follow.
    design_count: int = eqx.field(static=True)
    columns: tuple[int, ...] = eqx.field(static=True)  # The model's inputs lie here in a point.
    outputs: tuple[Output, ...] = eqx.field(static=True)
    sources: tuple[Source, ...] = eqx.field(static=True)  # Each column has one.
    modes: Stack | None = None
    # For a noisy simulator, this models ln of the noise's variance for each output.
    scatter: Kriging | None = None
    noise: Noise = eqx.field(static=True, default=None)
    shared: SharedNoise | None = None  # Only noise that is random has it.
    readouts: tuple[Readout, ...] = ()
    # An output with a link is a rising function of its modes, which are then latent.
    links: dict[int, Link] = eqx.field(default_factory=dict)

    def with_readouts(self, readouts: Mapping[int, Readout]) -> "Surrogate":
        """Give the surrogate with the columns of the `readouts`, which are keyed by output."""
        added = [
            Source(i, Role.COMPONENT) for i, own in readouts.items() for _ in range(own.columns)
        ]
        logged = np.append(self.logged, np.zeros(len(added)))
        return replace(
            self, readouts=tuple(readouts.values()), sources=(*self.sources, *added), logged=logged
        )

    def with_scatter(self, model: Kriging, scatter: Kriging, noise: Noise) -> "Surrogate":
        sources = (*self.sources, *(Source(own.output, Role.SCATTER) for own in self.sources))
        logged = np.append(self.logged, np.zeros(len(self.sources)))
        shared = SharedNoise.of(model) if noise == "random" else None
        noisy: dict = {"scatter": scatter, "noise": noise, "shared": shared}
        return replace(self, model=model, sources=sources, logged=logged, **noisy)

    def collapsed(self) -> "Surrogate":
        """Give the surrogate without components and scatter, whose columns `of_responses` gives."""
        count = sum(source.role not in (Role.SCATTER, Role.COMPONENT) for source in self.sources)
        if count == len(self.sources):
            return self
        own: dict = {"sources": self.sources[:count], "logged": self.logged[:count]}
        return replace(self, scatter=None, noise=None, shared=None, readouts=(), **own)

    def for_measures(self, by_mode: bool) -> Columns:
        """Describe the columns of `of_responses`, or without `by_mode` those of `merged`."""
        plain, centres = self.collapsed(), self.model.scaling.y_centre
        columns = Columns(plain.sources, plain.logged, centres, self.noise == "random")
        if by_mode or self.modes is None:
            return columns._replace(links=self.links)
        whole = sum(not source.role for source in plain.sources)
        centres = jnp.append(centres[:whole], self.modes.models.scaling.y_centre)
        firsts = np.array([own[0] for own in by_output(plain.sources)])
        sources, logged = tuple(map(Source, range(len(firsts)))), jnp.asarray(plain.logged)[firsts]
        return columns._replace(sources=sources, logged=logged, centres=centres[firsts])

    def merged(self, prediction: Prediction) -> Prediction:
        """Give `of_responses` with one column for each output, into which its modes are merged."""
        prediction = self.of_responses(prediction)
        if self.modes is None:
            return prediction
        return merged_outputs(self.collapsed().sources, self.links, prediction)

    def _read_out(self, prediction: Prediction) -> Prediction:
        count = first = len(self.sources) - sum(own.columns for own in self.readouts)
        moments = jnp.stack(prediction[:2])
        for readout in self.readouts:
            column = self.sources.index(Source(self.sources[first].output))
            own = jnp.stack(readout.moments(*moments[..., first : first + readout.columns]))
            # A function may have no value at an array that is predicted badly.
            own = jnp.where(jnp.isfinite(own[0]), own, moments[..., column])
            moments, first = moments.at[..., column].set(own), first + readout.columns
        mean, variance = moments[..., :count]
        return prediction._replace(mean=mean, variance=variance, logged=prediction.logged[:count])

    def of_responses(self, prediction: Prediction, noise: Noise = None) -> Prediction:
        """Reduce a prediction to the responses, without the columns of components and scatter.

        Noise that is "random" adds to the variance.
        """
        if self.scatter is None:
            return self._read_out(prediction) if self.readouts else prediction
        count = len(self.sources) // 2
        mean, variance = prediction.mean[..., :count], prediction.variance[..., :count]
        logged = prediction.logged[:count]
        scatter = jnp.exp(prediction.mean[..., count:])
        if (noise or self.noise) == "random":
            shared = self.shared and deviation_of(scatter)[..., None] * self.shared.root
            own: dict = {"logged": logged, "shared": shared}
            return prediction._replace(mean=mean, variance=variance + scatter, **own)
        # A solver's error has a mean of zero in the response, and not in its logarithm.
        return prediction._replace(
            mean=mean + logged * scatter / 2, variance=variance, logged=logged
        )

    def with_modes(
        self, modes: Stack, sources: Sequence[Source], logged: list[bool], links: dict[int, Link]
    ) -> "Surrogate":
        every, scales = (*self.sources, *sources), np.append(self.logged, logged)
        return replace(self, modes=modes, sources=every, logged=scales, links=links)

    def by_column(self, function: Callable[..., PyTree], X: Array, *arrays: Array) -> PyTree:
        """Call `function(model, X, *arrays)` on all models, with columns on the last axes."""
        own = sum(not source.role for source in self.sources)
        blocks = [(partial(function, self.model), own)] * bool(own)
        if self.modes is not None:
            blocks.append((partial(self.modes.by_column, function), len(self.modes.in_scores)))
        if self.scatter is not None:
            blocks.append((partial(function, self.scatter), own))
        blocks += [(partial(function, each.model), each.columns) for each in self.readouts]
        ends = np.cumsum([count for _, count in blocks]).tolist()
        parts = [
            apply(X, *(array[..., end - count : end] for array in arrays))
            for (apply, count), end in zip(blocks, ends, strict=True)
        ]
        return jax.tree.map(lambda *blocks: jnp.concatenate(blocks, axis=-1), *parts)

    def gathered(self, part: Callable[[Kriging], Floats]) -> np.ndarray:
        """Collect, on the host, a number that the models hold for each column."""
        own = np.resize(part(self.model), sum(not source.role for source in self.sources))
        others = self.modes and self.modes.models, self.scatter, *(r.model for r in self.readouts)
        return np.concatenate([own, *(np.ravel(part(model)) for model in others if model)])

    def points(self, x: Array, u: Floats) -> Array:
        """Give the points of one design and many standard normals."""
        return jnp.hstack([jnp.broadcast_to(x, (len(u), len(x))), self.random.from_normal(x, u)])

    def inputs(self, points: Array) -> Array:
        return points[:, np.array(self.columns)]

    def predict(self, X: Array, split: tuple[Array, Array] | None = None) -> Prediction:
        mean, variance = self.by_column(lambda model, X: model.moments(X, split), X)
        return Prediction(mean, variance, self.logged, self.crash_score(X))

    def covariance(self, X: Array) -> Array:
        """Give the (q, q, columns) covariances of the kriging error."""
        return self.by_column(lambda model, X: model.covariance(X), X)

    def crash_score(self, X: Array) -> Array | None:
        """Give Φ⁻¹ of the probability that the simulator gives no result."""
        return None if self.crashes is None else self.crashes.decision(X) / CRASH_DEVIATION

    def columns_of(self, measure: Measure) -> list[tuple[int, int]]:
        """List the columns that a measure reads, in order, each with its place in `outputs_of`.

        It reads an output's modes in its place, and its components or its scatter beside it.
        """
        pairs = []
        for place, output in enumerate(map(self.outputs.index, outputs_of(measure))):
            own = [column for column, source in enumerate(self.sources) if source.output == output]
            whole = self.sources[own[-1]].role in (Role.SCATTER, Role.COMPONENT)
            read = own if whole else own[1:] or own
            pairs += [(column, place) for column in read]
        return self._in_order(pairs)

    def _in_order(self, pairs: list[tuple[int, int]]) -> list[tuple[int, int]]:
        """Sort columns as every surrogate has them: whole outputs first, and components last."""
        roles = [source.role for source in self.sources]
        return sorted(
            pairs, key=lambda pair: bool(roles[pair[0]]) + (roles[pair[0]] == Role.COMPONENT)
        )

    def only(self, measure: Measure) -> "Surrogate":
        """Give the surrogate of the measure's columns, unnamed so that compiled code is shared."""
        return self._of_columns(self.columns_of(measure))

    def of_outputs(self, outputs: list[int]) -> tuple["Surrogate", list[int]]:
        """Give the surrogate of these outputs alone, without names, and its columns in this one."""
        places = {output: place for place, output in enumerate(outputs)}
        own = ((column, places.get(source.output)) for column, source in enumerate(self.sources))
        pairs = self._in_order([(column, place) for column, place in own if place is not None])
        return self._of_columns(pairs), [column for column, _ in pairs]

    def _of_columns(self, pairs: list[tuple[int, int]]) -> "Surrogate":
        columns, count = np.array([column for column, _ in pairs]), len(self.outputs)
        whole, split = columns[columns < count], columns[columns >= count] - count
        split = split[split < len(self.sources) - count - sum(own.columns for own in self.readouts)]
        read = dict.fromkeys(own.output for own in self.sources if own.role == Role.COMPONENT)
        readouts = dict(zip(read, self.readouts, strict=True))
        model = replace(self.model, labels=NO_LABELS)
        outputs = {place: self.sources[column].output for column, place in pairs}
        modes = self.modes.take(split) if self.modes and len(split) else None
        if modes and not len(whole):  # It is not read then, and a mode's shape changes less often.
            model = jax.device_put(entry(jax.device_get(modes.models), 0))
        elif whole.tolist() != list(range(count)):
            model = _select_outputs(model, whole)
        if is_plain_blend(kernel := model.hyper.kernel):  # It then shares a learned metric's code.
            kernel = with_directions(kernel, all_directions(model.scaling))
            model = with_fields(model, hyper=with_fields(model.hyper, kernel=kernel))
        return replace(
            self,
            model=model,
            modes=modes,
            scatter=self.scatter and _select_outputs(self.scatter, split),
            shared=self.shared and self.shared.of_outputs(whole),
            logged=np.asarray(self.logged)[columns],
            readouts=tuple(readouts[column] for column in whole.tolist() if column in readouts),
            links={place: self.links[own] for place, own in outputs.items() if own in self.links},
            outputs=(),
            sources=tuple(Source(place, self.sources[column].role) for column, place in pairs),
        )

    def as_model(self) -> Model:
        """Give the model of the responses themselves, as users hold it."""
        names = tuple(output.response for output in self.outputs)
        model = replace(self.model, labels=self.model.labels._replace(outputs=names))
        signs = np.asarray(self.logged)[: len(names)]
        return Model(model, table_of(model, signs, scatter=self.scatter))

    def believing(self, X: np.ndarray) -> "Surrogate":
        """Give the surrogate as if its predictions at `X` had been simulated (kriging believer)."""
        model = Model(self.model)
        new = X[~(X[:, None] == model.X).all(axis=2).any(axis=1)]
        return replace(self, model=inner(model.add(new, model.mean(new)))) if len(new) else self

    @property
    def separable(self) -> bool:
        """Tell whether correlations factor into a part in the design and a part in the rest."""
        plain = self.model.data.direction is None and not self.random.follow_design
        plain &= self.modes is None and self.scatter is None and not self.readouts
        return plain and is_separable(self.model.hyper.kernel)

    def correlation_part(self, points: Array, *, of_design: bool) -> Array:
        """Give the (groups, rows, q) correlations in the points' design columns, or the others."""
        columns = np.array(self.columns)[self.model.scaling.owners]
        part = np.flatnonzero((columns < self.design_count) == of_design)
        sites, X = self.model.sites, self.inputs(points)
        A, B = sites.Z[:, part], self.model.scaling.inputs(X)[:, part]

        def one(kernel: Kernel) -> Array:
            kernel = with_fields(kernel, lengths=kernel.lengths[part])
            ready = correlation_matrix(kernel, A, B) if len(part) else jnp.ones(len(X))
            return ready * sites.mask[:, None]

        return jax.vmap(one)(self.model.hyper.kernel)


_predict = host_jit(lambda surrogate, X: surrogate.predict(X))


def predicted(surrogate: Surrogate, X: np.ndarray) -> Prediction:
    """Predict at any number of rows, and give the result on the host."""
    chunks = in_chunks(lambda rows: _predict(surrogate, rows)._replace(logged=None), X, size=512)
    return chunks._replace(logged=surrogate.logged)


@host_jit
def _select_outputs(model: Kriging, places: Array) -> Kriging:
    def select(tree: PyTree, *names: str) -> PyTree:
        fields = {name: getattr(tree, name) for name in names}
        return replace(tree, **jax.tree.map(lambda values: values[..., places], fields))

    if len(model.hyper.nugget) > 1:
        hyper, factors = entry((model.hyper, model.factors), places)
    else:
        hyper, factors = model.hyper, select(model.factors, "weights", "coefficients", "variance")
    data, scaling = select(model.data, "y", "noise"), select(model.scaling, "y_centre", "y_scale")
    model = select(model, "inflation")
    return replace(model, hyper=hyper, factors=factors, data=data, scaling=scaling)
