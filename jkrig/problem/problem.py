"""A problem holds the user's simulator, design variables and uncertain inputs."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import Literal

import jax
import numpy as np
from jaxtyping import PyTree

from jkrig.common.display import Displayed, as_typed
from jkrig.common.entries import arrays_among, entries_of
from jkrig.common.facade import Facade, inner
from jkrig.common.names import require_flag, unknown
from jkrig.numerics.precision import with_float64
from jkrig.numerics.pytree import with_fields
from jkrig.numerics.seeds import Seed, number_of
from jkrig.problem.axes import axis_of
from jkrig.problem.fidelity import Fidelity, Simulator, checked_levels, require_simulator
from jkrig.problem.lattice import Lattice
from jkrig.problem.space import InputSpace
from jkrig.problem.uncertain.assembly import Assembly, Key, names_in
from jkrig.problem.uncertain.wording import pairs_in_words, statements
from jkrig.problem.variables import Choice, Design, Integer, LogRange, Variable, is_number
from jkrig.sampling.joint.expansions import Expansion
from jkrig.sampling.statistics import Z_95

Noise = Literal["random", "numerical"] | None

_KINDS = LogRange, Integer, Choice
_EXAMPLES = {
    "design": "{'width': (0.1, 0.5)}",
    "uncertain": "{'load': dist.Normal(10.0, 2.0)}",
}


class Problem(Displayed, Facade[InputSpace]):
    """A simulator with its design variables and uncertain inputs.

    Args:
        simulator: A function from a dict of named inputs to a dict of named responses, or a
            `Command`. None for a `Study` whose simulations are run by hand.
        design: For each design variable its bounds, or a `LogRange`, an `Integer` or a `Choice`.
            Bounds that are arrays make it an array, whose entries are named `gains[0]` and so on.
        uncertain: For each random input a `distribution`, or one of numpyro or `scipy.stats`, of a
            number or an array; a JAX function of the design that returns a continuous one; or a
            `Field`, a `Given` or `Draws`.
        correlation: That of the inputs' underlying normals, as a dict by pairs of names, a matrix
            or a data frame. Or a `Correlation`, which may be Pearson's or Spearman's, or several.
        inputs: The names that the simulator depends on, if not all. The surrogate uses only these.
        vectorized: The simulator takes and returns arrays, one entry for each simulation.
        jax: The simulator is a JAX function of one point, which jkrig jits and vmaps. So are those
            of `cheaper` that are functions.
        gradients: The simulator returns `(responses, derivatives)`, where
            `derivatives[response][input]` may leave out the unknown ones. With `jax` it returns
            only the responses, and jkrig differentiates it.
        noise: If repeated runs differ. With "random" the scatter is real, and counts in every
            measure. With "numerical" it is the solver's error, and measures leave it out.
        cheaper: A `Fidelity` for each cheaper simulator, in any order. The default strategies use
            those that prove to help. The answer is about `simulator` alone.
        error_codes: The numbers that the simulator returns in place of a result, as `[-9999]`. A
            run that gives one has failed. By default they are recognised; `[]` says there are none.
        units: The units of inputs and responses by name, as labels for reports. Nothing is
            converted.

    Example:
        >>> problem = jkrig.Problem(
        ...     lambda p: {"stress": p["load"] / p["area"]},
        ...     design={"area": (1.0, 4.0)},
        ...     uncertain={"load": dist.Normal(10.0, 2.0)},
        ... )
        >>> problem.inputs
        ('area', 'load')

    Source:
        Liu and Der Kiureghian (1986), "Multivariate Distribution Models with Prescribed Marginals
        and Covariances".
    """

    @with_float64
    def __init__(
        self,
        simulator: Simulator | None,
        *,
        design: Mapping[str, Variable] | None = None,
        uncertain: Mapping[str, PyTree] | Mapping[Key, PyTree] | None = None,
        correlation: PyTree = None,
        inputs: Sequence[str] | None = None,
        vectorized: bool = False,
        jax: bool = False,
        gradients: bool = False,
        noise: Noise = None,
        cheaper: Sequence[Fidelity] = (),
        error_codes: Sequence[float] | None = None,
        units: Mapping[str, str] | None = None,
    ) -> None:
        require_simulator(simulator)
        given = {"design": design, "uncertain": uncertain}
        for role, example in _EXAMPLES.items():
            if not isinstance(given[role], Mapping | None):
                raise TypeError(f"{role} must be a dict, such as {example}")
        if not (noise is None or isinstance(noise, str) and noise in ("random", "numerical")):
            raise ValueError(
                f"noise must be 'random', 'numerical' or None, not {noise!r}; its size is learnt"
            )
        require_flag("vectorized", vectorized)
        require_flag("gradients", gradients)
        require_flag("jax", jax)
        if jax and vectorized:
            raise ValueError("with jax=True the simulator takes one point: leave out `vectorized`")
        if noise and gradients:
            raise ValueError("a noisy simulator's derivatives are not used: leave out `gradients`")
        self.simulator = simulator
        self.vectorized = vectorized
        self.jax = jax
        self.gradients = gradients
        self.noise = noise
        self.cheaper = checked_levels(cheaper)
        self.error_codes = None if error_codes is None else _checked_codes(error_codes)
        self.units = dict(units or {}) if isinstance(units, Mapping | None) else {"": units}
        if not all(isinstance(text, str) and text for pair in self.units.items() for text in pair):
            raise TypeError(
                f"units must be a dict of texts, such as {{'fy': 'MPa'}}; not {units!r:.80}"
            )
        design = _by_entry(design or {}, uncertain or {})
        axes = {name: axis_of(name, given) for name, given in design.items()}
        self.design: dict[str, Variable] = {
            name: given if isinstance(given, _KINDS) else (axes[name].low, axes[name].high)
            for name, given in design.items()
        }
        self.uncertain: dict[Key, PyTree] = dict((uncertain or {}).items())
        _require_names(self.design, self.uncertain)
        lattice = Lattice(tuple(axes.values()))
        self._assembly = own = Assembly(self.uncertain, correlation, tuple(self.design), lattice)
        _require_names(self.design, [*own.columns, *arrays_among(own.columns)])
        self.correlation = {pair[:2]: pair.value for pair in own.pairs}
        self.inputs = _checked_inputs((*self.design, *own.columns), own.expansions, inputs)
        self._given_inputs = None if inputs is None else tuple(inputs)
        self._inner = _space_of(own, self.inputs)

    def sample(
        self, count: int, *, x: Design | None = None, seed: Seed = 0
    ) -> dict[str, np.ndarray]:
        """Draw the uncertain inputs.

        Args:
            count: How many samples.
            x: The design, if the problem has one.
            seed: The same seed gives the same samples.

        Returns:
            An array for each name, the design's included, as a vectorised simulator takes them.
        """
        space = inner(as_of_now(self))
        u = np.random.default_rng(number_of(seed)).standard_normal((count, len(space.uncertain)))
        points = space.points(space.vector(x or {}, "x", bounded=False), u)
        return space.table(points)

    def _summary(self) -> dict[str, object]:
        summary: dict[str, object] = {}
        for name, words in inputs_in_words(as_of_now(self)).items():
            summary[name] = words + (f"; in {unit}" if (unit := unit_of(self.units, name)) else "")
        if lines := pairs_in_words(self._assembly.pairs):
            summary["(correlation)"] = ". ".join(lines)
        if self.cheaper:
            summary["(cheaper)"] = "at costs of " + ", ".join(f"{f.cost:g}" for f in self.cheaper)
        return summary | ({"(noise)": self.noise} if self.noise else {})


def _by_entry(design: Mapping[str, PyTree], others: Collection[Key]) -> dict[str, Variable]:
    """Put a variable for each entry in the place of one whose bounds are arrays."""
    flat = {}
    for name, given in design.items():
        is_pair = isinstance(given, list | tuple | np.ndarray) and len(given) == 2
        if not (is_pair and isinstance(name, str) and any(map(np.ndim, given))):
            flat[name] = given
            continue
        try:
            low, high = np.broadcast_arrays(*(np.asarray(own, float) for own in given))
        except (TypeError, ValueError):
            raise ValueError(
                f"the bounds of {name!r} must be arrays of numbers, of one shape"
            ) from None
        entries = entries_of(name, low.shape)
        if not entries or name in others or design.keys() & set(entries):
            raise ValueError(f"the array {name!r} needs entries, and names that nothing else has")
        flat |= {own: (low[own.place], high[own.place]) for own in entries}
    return flat


def _space_of(assembly: Assembly, inputs: tuple[str, ...]) -> InputSpace:
    stated = assembly.design, assembly.columns, inputs, assembly.lattice
    random = jax.device_put(assembly.random())
    return InputSpace(*stated, random, assembly.tabulates, assembly.expansions)


@with_float64
def as_of_now(problem: Problem) -> Problem:
    """Give the problem with today's values of the constants that its distributions read."""
    old = assembly_of(problem)
    if not old.has_functions:
        return problem
    now = Assembly(old.stated, old.correlation, old.design, old.lattice)
    return with_fields(problem, _assembly=now, _inner=_space_of(now, problem.inputs))


def with_laws(problem: Problem, laws: Mapping[Key, PyTree] | None, correlation: PyTree) -> Problem:
    """Give the problem with other laws for some inputs, and another `correlation` unless None."""
    if not isinstance(laws, Mapping | None):
        raise TypeError(f"uncertain must be a dict, such as {_EXAMPLES['uncertain']}")
    known = [name for key in problem.uncertain for name in names_in(key)]
    owners = {name: key for key in laws or {} for name in names_in(key)}
    for name in (name for name in owners if name not in known):
        raise ValueError(unknown("uncertain input", name, known))
    merged = {}
    for key, law in problem.uncertain.items():
        if not (replaced := [name for name in names_in(key) if name in owners]):
            merged[key] = law
        elif len(replaced) < len(names_in(key)):
            raise ValueError(f"the inputs {key} have one joint law, so give new laws for them all")
        merged |= {owners[name]: (laws or {})[owners[name]] for name in replaced}
    kept = "design", "vectorized", "jax", "gradients", "noise", "cheaper", "error_codes", "units"
    return Problem(
        problem.simulator,
        uncertain=merged,
        correlation=assembly_of(problem).correlation if correlation is None else correlation,
        inputs=problem._given_inputs,  # noqa: SLF001 - a field's other law may have other modes
        **{name: getattr(problem, name) for name in kept},
    )


def assembly_of(problem: Problem) -> Assembly:
    return problem._assembly  # noqa: SLF001 - `inner` gives the space, which is all that most need


@with_float64
def inputs_in_words(problem: Problem, x: np.ndarray | None = None) -> dict[str, str]:
    """Describe each input with its range, since that shows a slip in units or parameters.

    Laws that follow the design are those at `x`, or else at the middle design.
    """
    ranges = (space := inner(problem)).ranges([-Z_95, 0.0, Z_95], x)
    words = {
        name: as_typed(given) if isinstance(given, tuple) else repr(given)
        for name, given in problem.design.items()
    }
    for name, stated in statements(
        assembly_of(problem), None if x is None else space.named(x)
    ).items():
        low, median, high = ranges[name]
        # A sampled median is known only to about a hundredth of its range.
        sampled = set(space.groups[name]) & set(space.random.in_joints)
        digits = 1 - int(np.floor(np.log10(np.max(high - low) + 1e-300))) if sampled else 300
        least, most = (
            f"{round(float(own), digits) + 0:.4g}" for own in (median.min(), median.max())
        )
        middle = f"median {least}" if least == most else f"medians {least} to {most}"
        shape = f"shape {median.shape}, " * bool(median.ndim)
        words[name] = f"{stated}: {shape}{middle}, 95 % within {low.min():.4g} to {high.max():.4g}"
    return words


def unit_of(units: Mapping[str, str], name: str) -> str:
    """Give the unit of a name, or of the array whose entry it is, if it has one."""
    return units.get(name) or units.get(name.partition("[")[0], "")


def simulators_of(problem: Problem) -> tuple[Simulator | None, ...]:
    """Give the simulator of each level, the full one first."""
    return problem.simulator, *(level.simulator for level in problem.cheaper)


def _checked_codes(given: Sequence[float]) -> tuple[float, ...]:
    if not isinstance(given, list | tuple) or not all(map(is_number, given)):
        raise TypeError(f"error_codes must be a list of numbers, such as [-9999]; not {given!r}")
    return tuple(map(float, given))


def _require_names(design: Collection[str], uncertain: Collection[Key]) -> None:
    names = [*design, *(name for key in uncertain for name in names_in(key))]
    if not names:
        raise ValueError("a problem needs design variables, uncertain inputs or both")
    for name in names:
        if not isinstance(name, str):
            raise TypeError(f"names must be strings, not {name!r}")
    for name in (name for name, count in Counter(names).items() if count > 1):
        both = "both a design variable and an uncertain input" if name in design else "named twice"
        raise ValueError(f"{name!r} is {both}")


def _checked_inputs(
    names: tuple[str, ...], expansions: Sequence[Expansion], inputs: Sequence[str] | None
) -> tuple[str, ...]:
    if inputs is None:
        return names
    if isinstance(inputs, str) or not len(inputs):
        raise ValueError(f"inputs must be a list of names from {list(names)}")
    arrays = {name: entries_of(name, shape) for name, shape in arrays_among(names).items()}
    columns = arrays | {own.name: own.reads for own in expansions}
    inputs = [entry for own in inputs for entry in columns.get(own, [own])]
    for name in set(inputs) - set(names):
        raise ValueError(f"inputs has an {unknown('name', name, [*columns, *names])}")
    return tuple(name for name in names if name in inputs)
