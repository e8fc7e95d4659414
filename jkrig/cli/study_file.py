"""A study file in TOML, read into a call of `minimize`, `pareto` or `failure_probability`."""

import dataclasses
import inspect
import operator
import re
import sys
import tomllib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial, reduce
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jaxtyping import PyTree
from numpyro.distributions import Distribution

import jkrig
from jkrig.cli.expressions import formula
from jkrig.common import limits
from jkrig.common.names import unknown
from jkrig.numerics.types import Json
from jkrig.problem.problem import DistributionOfDesign
from jkrig.running.results import Front, Result, Risk
from jkrig.storage.text import decode
from jkrig.strategies.choice import named
from jkrig.strategies.settings import Strategy

FORMAT_VERSION = 1
_OPTIONS = ("budget", "seed", "retries", "workers")
_SECTIONS = (
    "simulator",
    "design",
    "uncertain",
    "correlation",
    "objective",
    "constraint",
    "failure",
    "strategy",
    "start",
    "x",
)
_MEASURES = ("formula", "expected", "probability", "fragility", "any", "all")
_KEY = r"""(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')"""
_DOTTED_KEY = re.compile(rf"(?:^|[\[{{,])[ \t]*+{_KEY}(?:[ \t]*+\.[ \t]*+{_KEY})++", re.MULTILINE)


def _lognormal(mean: Array, deviation: Array) -> Distribution:
    variance = jnp.log1p((deviation / mean) ** 2)
    return dist.LogNormal(jnp.log(mean) - variance / 2, jnp.sqrt(variance))


def _gumbel(mean: Array, deviation: Array) -> Distribution:
    scale = deviation * np.sqrt(6) / np.pi
    return dist.Gumbel(mean - np.euler_gamma * scale, scale)


_DISTRIBUTIONS: dict[str, Callable[..., Distribution]] = {
    "normal": lambda mean, deviation: dist.Normal(mean, deviation),
    "lognormal": _lognormal,
    "gumbel": _gumbel,
    "gamma": lambda mean, deviation: dist.Gamma((mean / deviation) ** 2, mean / deviation**2),
    "uniform": lambda low, high: dist.Uniform(low, high),
    "truncated_normal": lambda mean, deviation, low, high: dist.TruncatedNormal(
        mean, deviation, low=low, high=high
    ),
    "weibull": lambda scale, shape: dist.Weibull(scale, shape),
    "exponential": lambda mean: dist.Exponential(1 / mean),
}


@contextmanager
def _within(place: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError, ArithmeticError, FileNotFoundError) as error:
        raise ValueError(f"{place}: {error}") from None


def _keys(table: Json, allowed: Sequence[str] | None = None, required: Sequence[str] = ()) -> dict:
    if not isinstance(table, dict):
        raise ValueError(f"a table of keys and values is needed here, not {table!r}")
    for key in table:
        if allowed is not None and key not in allowed:
            raise ValueError(unknown("key", key, allowed))
    if missing := [key for key in required if key not in table]:
        raise ValueError(f"the key {missing[0]!r} is missing")
    return dict(table)


def _listed(value: Json) -> list:
    return value if isinstance(value, list) else [value]


def _distribution(table: Json, design: Sequence[str]) -> Distribution | DistributionOfDesign:
    _keys(table, required=["distribution"])
    kind = str(table["distribution"]).lower()
    if kind not in _DISTRIBUTIONS:
        raise ValueError(unknown("distribution", kind, _DISTRIBUTIONS))
    needed = list(inspect.signature(_DISTRIBUTIONS[kind]).parameters)
    _keys(table, ["distribution", *needed], needed)
    parts = [formula(table[name], design) for name in needed]

    def make(x: Mapping[str, Array]) -> Distribution:
        return _DISTRIBUTIONS[kind](*(part(x) for part in parts))

    try:
        return make({})
    except KeyError:  # A parameter names a design variable.
        return make


def _measure(table: Json, design: Sequence[str], extra: Sequence[str] = ()) -> PyTree:
    _keys(table, [*_MEASURES, "above", "below", "dispersion", "deviations", *extra])
    kinds = [kind for kind in _MEASURES if kind in table]
    if len(kinds) != 1:
        raise ValueError(f"give exactly one of {', '.join(_MEASURES)}")
    kind, value = kinds[0], table[kinds[0]]
    own = {
        "probability": ["above", "below"],
        "fragility": ["dispersion"],
        "expected": ["deviations"],
    }
    _keys(table, [kind, *own.get(kind, []), *extra], ["dispersion"] * (kind == "fragility"))
    if kind == "formula":
        return formula(value, design)
    if kind == "probability":
        return jkrig.Probability(value, above=table.get("above"), below=table.get("below"))
    if kind == "fragility":
        return jkrig.Fragility(value, dispersion=table["dispersion"])
    if kind == "expected":
        quantity = value if str(value).isidentifier() else formula(value, None)
        if "deviations" in table:
            return jkrig.MeanPlusDeviations(quantity, k=table["deviations"])
        return jkrig.Expected(quantity)
    join = operator.or_ if kind == "any" else operator.and_
    if not value:
        raise ValueError(f"{kind} needs a list of probabilities")
    return reduce(join, [_measure(part, design) for part in _listed(value)])


def _constraints(table: Json, design: Sequence[str]) -> list:
    measure = _measure(table, design, ("at_most", "at_least"))
    bounds = [
        (sign, float(table[key]))
        for key, sign in (("at_most", 1), ("at_least", -1))
        if key in table
    ]
    if not bounds:
        raise ValueError("give at_most or at_least")
    if callable(measure):
        return [lambda x, s=sign, b=limit: s * (measure(x) - b) for sign, limit in bounds]
    return [measure <= limit if sign > 0 else measure >= limit for sign, limit in bounds]


def _strategy(given: Json) -> Strategy | str | None:
    if isinstance(given, str):
        return named(given)
    preset: PyTree = named(str(_keys(given, None, ["name"])["name"]))
    settings = _keys(given, ["name", *(field.name for field in dataclasses.fields(preset))])
    del settings["name"]
    return dataclasses.replace(preset, **settings)


def _problem(study: dict, base: Path) -> "jkrig.Problem":
    with _within("[simulator]"):
        settings = _keys(
            study["simulator"],
            ("command", "template", "output", "patterns", "timeout"),
            ["command"],
        )
        _keys(settings.get("patterns", {}))
        command = jkrig.Command(settings.pop("command"), base=base, **settings)
    design = _keys(study.get("design", {}))
    uncertain = {}
    correlation = {}
    for name, table in _keys(study.get("uncertain", {})).items():
        with _within(f"[uncertain] {name}"):
            uncertain[name] = _distribution(table, list(design))
    for table in _listed(study.get("correlation", [])):
        with _within("[[correlation]]"):
            pair = _keys(table, ("between", "value"), ("between", "value"))
            correlation[tuple(pair["between"])] = pair["value"]
    return jkrig.Problem(
        command,
        design=design,
        uncertain=uncertain,
        correlation=correlation,
        inputs=study.get("inputs"),
    )


def _beside(path: Path, key: str, name: Json) -> Path:
    if not isinstance(name, str):
        raise ValueError(f"{key} must be a path in quotation marks, not {name!r}")
    return path.parent / name


def directory_of(path: Path, study: dict) -> Path:
    return _beside(path, "directory", study.get("directory", f"{path.stem}.jkrig"))


def _options(study: dict, path: Path) -> dict:
    options = {key: study[key] for key in _OPTIONS if key in study}
    options["directory"] = directory_of(path, study)
    if "data" in study:
        options["data"] = [_beside(path, "data", name) for name in _listed(study["data"])]
    if "strategy" in study:
        with _within("[strategy]"):
            options["strategy"] = _strategy(study["strategy"])
    return options


def _question(study: dict, problem: "jkrig.Problem") -> Callable[..., Result | Front | Risk]:
    design = list(problem.design)
    if ("failure" in study) == ("objective" in study):
        raise ValueError("give either [[objective]] or [failure]")
    for key in ("constraint", "start") if "failure" in study else ("x",):
        if key in study:
            raise ValueError(f"[{key}] has no use in this kind of study")
    if "failure" in study:
        with _within("[failure]"):
            event = _measure(study["failure"], design)
        return partial(jkrig.failure_probability, problem, event, x=study.get("x"))
    with _within("[[objective]]"):
        objectives = [_measure(table, design) for table in _listed(study["objective"])]
    with _within("[[constraint]]"):
        tables = _listed(study.get("constraint", []))
        constraints = [each for table in tables for each in _constraints(table, design)]
    options: dict = {"constraints": constraints, "start": study.get("start")}
    if len(objectives) == 1:
        return partial(jkrig.minimize, problem, objectives[0], **options)
    return partial(jkrig.pareto, problem, objectives, **options)


def read_toml(path: Path) -> dict:
    text = decode(limits.read_within(path, limits.STUDY_BYTES))
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    # The parser's time grows with the square of a dotted key's length.
    depth = max((key.count(".") for key in _DOTTED_KEY.findall(text)), default=0)
    level: list[Json] = []
    if depth <= limits.STUDY_NESTING:
        try:
            with _within(str(path)):
                level, depth = [study := tomllib.loads(text)], 0
        except RecursionError:
            depth = sys.getrecursionlimit()
    while level := [part for node in level for part in _parts(node)]:
        depth += 1
    limits.require_within(depth, limits.STUDY_NESTING, path, "levels of nesting")
    return study


def _parts(node: Json) -> list:
    return list(node.values()) if isinstance(node, dict) else node if isinstance(node, list) else []


def read_study_file(path: Path) -> Callable[..., Result | Front | Risk]:
    """The study as a call that still takes further options."""
    study = read_toml(path)
    with _within(str(path)), jax.enable_x64(True):
        version = study.get("version", FORMAT_VERSION)
        if version != FORMAT_VERSION:
            raise ValueError(
                f"it has version {version!r}, and this jkrig reads version {FORMAT_VERSION}"
            )
        allowed = "version", "directory", "data", "inputs", *_OPTIONS, *_SECTIONS
        _keys(study, allowed, ["simulator"])
        problem = _problem(study, path.parent)
        options = _options(study, path)
        return partial(_question(study, problem), **options)
