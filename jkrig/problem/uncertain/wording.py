"""This module describes uncertain inputs as they were stated, and how they depend on each other."""

from collections.abc import Sequence

import numpy as np
import numpyro.distributions as dist
from jaxtyping import PyTree

from jkrig.common.facade import inner
from jkrig.common.formulas import as_written
from jkrig.problem.uncertain.assembly import Assembly, names_in
from jkrig.problem.uncertain.correlation import KINDS, Pair
from jkrig.problem.uncertain.draws import Draws
from jkrig.problem.uncertain.families import parameter_in_words
from jkrig.problem.uncertain.kinds import Field, Given
from jkrig.problem.uncertain.updated import Updated
from jkrig.problem.variables import Design
from jkrig.sampling.marginals.of_scipy import is_scipys
from jkrig.sampling.marginals.reading import Distribution, kind_of

_MOST_PAIRS = 12
_OF_SCIPYS_ARRAYS = {
    "multivariate_normal": ("mean", "cov"),
    "multivariate_t": ("loc", "shape", "df"),
}


def law_in_words(given: Distribution) -> str:
    """Give the family with its parameters, by their own library's names."""
    if stated := getattr(given, "as_stated", None):
        return stated
    kind = kind_of(given).removesuffix("_frozen")
    if not is_scipys(given):
        names = ["base_dist"] * isinstance(getattr(given, "base_dist", None), dist.Distribution)
        own = [name for name in given.arg_constraints if name in vars(given)]
        own = [name for name in own if name != "scale_tril" or "covariance_matrix" not in own]
        # A LogNormal has a base too, but a truncated law is nothing without it.
        names = own if isinstance(given, dist.TransformedDistribution) and own else names + own
        parameters = {name: getattr(given, name) for name in names}
    elif kind in _OF_SCIPYS_ARRAYS:
        parameters = {name: getattr(given, name) for name in _OF_SCIPYS_ARRAYS[kind]}
    elif hasattr(given, "kwds"):
        names = [*(given.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
        parameters = dict(zip(names, given.args, strict=False)) | given.kwds
    else:
        return " ".join(str(given).split()) if hasattr(given, "icdf") else kind
    shown = (
        law_in_words(own) if name == "base_dist" else f"{name}={parameter_in_words(own)}"
        for name, own in parameters.items()
    )
    return f"{kind}({', '.join(shown)})" if parameters else kind


def statements(assembly: Assembly, x: Design | None = None) -> dict[str, str]:
    """Say how each uncertain input was stated, and what a function gives at the design `x`."""
    words = {}
    for key, given in assembly.stated.items():
        for name in (names := names_in(key)):
            if isinstance(given, Draws):
                others = ", ".join(own for own in names if own != name)
                words[name] = inner(given).in_words(float(inner(given).law(names).worth))
                words[name] += f", jointly with {others}" * bool(others)
            elif isinstance(given, Updated):
                words[name] = f"from {given}"
            elif isinstance(given, Field):
                words[name] = f"{given}; at each point {_law(assembly, name, given.marginal, x)}"
            else:
                words[name] = _law(assembly, name, given, x)
    return words


def _law(assembly: Assembly, name: str, given: PyTree, x: Design | None) -> str:
    if not (follower := assembly.follower(name, given)):
        return law_in_words(given)
    typical = law_in_words(follower.at(x or {}))
    function = given.function if isinstance(given, Given) else given
    stated = str(function) if hasattr(function, "family") else as_written(function)
    stated += ", " * bool(stated)
    if parents := [own for own in assembly.keys if own in follower.read]:
        return f"{stated}given {', '.join(parents)}; typically {typical}"
    return f"{stated}at the {'middle' if x is None else 'final'} design {typical}"


def pairs_in_words(pairs: Sequence[Pair]) -> list[str]:
    """Give a line for each kind of correlation, with each pair unless they are many."""
    lines = []
    for kind, words in KINDS.items():
        if own := [pair for pair in pairs if pair.kind == kind]:
            values = np.array([pair.value for pair in own])
            each = "; ".join(f"{a} and {b} {value:.4g}" for a, b, value, _ in own)
            many = f"{len(own)} pairs, from {values.min():.4g} to {values.max():.4g}"
            lines.append(f"{words}: {each if len(own) <= _MOST_PAIRS else many}")
    return lines
