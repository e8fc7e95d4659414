"""One question, put to jkrig in ways that do not change its meaning.

A `Question` is plain: failure is a margin below zero, and a loss is to be least. A `Restatement`
says how a user might put it otherwise. `ask` puts it so, and translates the answer back.
"""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import numpyro.distributions as dist
from routes import ROUTES, Statement
from scipy import stats

_NAMES = "zeta", "E mod", "µ", "Länge", "a.b", "lambda", "load-2", "_", "X1", "x1"
_NUMPYRO = {
    "norm": dist.Normal,
    "gumbel_r": dist.Gumbel,
    "uniform": lambda loc, scale: dist.Uniform(loc, loc + scale),
    "lognorm": lambda s, loc, scale: _moved(dist.LogNormal(np.log(scale), s), loc),
    "weibull_min": lambda c, loc, scale: _moved(dist.Weibull(scale, c), loc),
}


def _moved(law, by):
    return dist.TransformedDistribution(law, dist.transforms.AffineTransform(by, 1)) if by else law


@dataclass(frozen=True)
class Unit:
    """What is stated as `offset + scale * plain`."""

    scale: float = 1.0
    offset: float = 0.0

    def stated(self, plain):
        return self.offset + self.scale * plain

    def plain(self, stated):
        return (stated - self.offset) / self.scale


@dataclass(frozen=True)
class Law:
    """A family of `scipy.stats`, with its parameters by SciPy's names."""

    family: str
    parameters: dict

    def stated(self, unit):
        loc, scale = unit.stated(self.parameters["loc"]), unit.scale * self.parameters["scale"]
        return Law(self.family, self.parameters | {"loc": loc, "scale": scale})

    def of_scipy(self):
        return getattr(stats, self.family)(**self.parameters)

    def of_numpyro(self):
        return _NUMPYRO[self.family](**self.parameters)


STANDARD_NORMAL = Law("norm", {"loc": 0.0, "scale": 1.0})


@dataclass(frozen=True)
class Question:
    """Design variables lie between 0 and 1. Functions take and give columns."""

    call: str
    design: tuple[str, ...]
    uncertain: dict[str, Law]
    margins: Callable | None = None  # (rows, modes)
    series: bool = True
    limit: float | None = None  # On the probability of failure
    cost: str | None = None  # A design variable that is to be least
    loss: Callable | None = None


@dataclass(frozen=True)
class Restatement:
    """The defaults are the plain statement."""

    complement: bool = False  # A yield in place of a risk
    negated: bool = False  # The responses, and so a maximum in place of a minimum
    units: bool = False
    offsets: bool = False
    reordered: bool = False
    renamed: bool = False
    idle_input: bool = False
    scipy: bool = False
    several_margins: bool = False
    array_of_one: bool = False
    as_quantile: bool = False  # A probability constraint
    route: str = "python"
    resumed: bool = False
    after_similar: bool = False
    seed: int = field(default=0, repr=False)  # Of the units, the order and the names

    @staticmethod
    def drawn(rng):
        flags = {f.name: bool(rng.random() < 0.3) for f in fields(Restatement) if f.type is bool}
        flags["after_similar"] = bool(rng.random() < 0.1)  # It compiles everything twice.
        route = str(rng.choice(list(ROUTES), p=[0.6, 0.2, 0.2]))
        return Restatement(**flags, route=route, seed=int(rng.integers(2**31)))

    def __str__(self):
        flags = [name for name, value in vars(self).items() if value is True]
        return ", ".join([self.route, *flags])


class _Stated:
    """A question in a user's terms."""

    def __init__(self, question, how):
        self.question, self.how = question, how
        rng = np.random.default_rng(how.seed)
        self.laws = question.uncertain | ({"idle": STANDARD_NORMAL} if how.idle_input else {})
        plain = [*question.design, *self.laws]
        others = [f"{rng.choice(_NAMES)}{place}" for place in rng.permutation(len(plain))]
        self.names = dict(zip(plain, others if how.renamed else plain, strict=True))
        self.order = [str(n) for n in rng.permutation(plain)] if how.reordered else plain
        self.units = {name: self._unit(rng) for name in (*plain, "cost")}
        self.margin, self.loss = (self._unit(rng, -1 if how.negated else 1) for _ in range(2))
        middle = dict.fromkeys(question.design, np.array([0.5]))
        middle |= {name: np.array([law.of_scipy().median()]) for name, law in self.laws.items()}
        modes = question.margins(middle).shape[1] if question.margins else 0
        self.is_quantile = how.as_quantile and question.limit is not None
        several = how.several_margins and not self.is_quantile
        self.margin_names = [f"g{mode}" for mode in range(modes)] if several else ["g"][:modes]

    def _unit(self, rng, sign=1):
        scale = 10 ** rng.uniform(-9, 9) if self.how.units else 1.0
        offset = rng.choice([-1, 1]) * 10 ** rng.uniform(0, 9) * self.how.offsets
        return Unit(float(sign * scale), float(scale * offset))

    def plain(self, stated, names):
        return {n: self.units[n].plain(np.asarray(stated[self.names[n]], float)) for n in names}

    def simulator(self, stated):
        question, responses = self.question, {}
        columns = {n: np.atleast_1d(v) for n, v in self.plain(stated, self.names).items()}
        if question.margins:
            margins = question.margins(columns)
            if len(self.margin_names) == 1:
                margins = (np.min if question.series else np.max)(margins, axis=1, keepdims=True)
            responses |= zip(self.margin_names, self.margin.stated(margins.T), strict=True)
        if question.loss:
            responses["f"] = self.loss.stated(question.loss(columns))
        return {n: y[:, None] if self.how.array_of_one else y for n, y in responses.items()}

    def statement(self):
        """As the tables of a study file, which the other routes read too."""
        question, names, units = self.question, self.names, self.units
        design = {
            names[n]: (units[n].stated(0.0), units[n].stated(1.0))
            for n in self.order
            if n in question.design
        }
        laws = {names[n]: self.laws[n].stated(units[n]) for n in self.order if n in self.laws}
        objectives, constraints = [], []
        if question.cost:
            own, cost = units[question.cost], units["cost"]
            objectives.append({"linear": (names[question.cost], own, cost)})
        if question.loss and question.call != "propagate":
            objectives.append({"expected": "f", "sign": -1 if self.how.negated else 1})
        if question.margins:
            (objectives if question.limit is None else constraints).append(self._event())
        return Statement(question.call, self.simulator, design, laws, objectives, constraints)

    def _event(self):
        how, limit, threshold = self.how, self.question.limit, self.margin.offset
        if self.is_quantile:
            level, bound = (1 - limit, "at_most") if how.negated else (limit, "at_least")
            return {"quantile": "g", "level": level, bound: threshold}
        side = "above" if how.complement != how.negated else "below"
        parts = [{"probability": name, side: threshold} for name in self.margin_names]
        event = {"any" if self.question.series != how.complement else "all": parts}
        if limit is None:
            return event
        return event | ({"at_least": 1 - limit} if how.complement else {"at_most": limit})

    def translated(self, result):
        """What the cases judge, in plain terms."""
        question, how = self.question, self.how
        reply = SimpleNamespace(success=bool(result.success), nfev=result.nfev, risk=None)
        reply.checks, reply.message = result.checks, result.message
        reply.x = self.plain(result.x, question.design)
        if question.call == "failure_probability":
            ends = np.array([result.probability, *result.interval])
            reply.risk, *interval = 1 - ends if how.complement else ends
            reply.interval = sorted(interval)
        elif question.call == "propagate":
            tails = [0.99, 0.01] if how.negated else [0.01, 0.99]
            located = [result.mean["f"], *(result.quantile("f", level) for level in tails)]
            errors = [result.mean_error["f"], *(result.quantile_error("f", p) for p in tails)]
            size = abs(self.loss.scale)
            reply.statistics = np.append(self.loss.plain(np.array(located)), result.std["f"] / size)
            reply.errors = np.append(errors, result.std_error["f"]) / size
        elif question.call == "minimize" and question.loss:
            # A negated loss is stated as the least of its negative.
            reply.fun = self.loss.plain(-result.fun if how.negated else result.fun)
            reply.error = result.error / abs(self.loss.scale)
        elif question.limit is not None and not self.is_quantile:
            risk = result.constraints[..., 0]
            reply.risk = 1 - risk if how.complement else risk
            reply.risk_error = result.constraint_errors[..., 0]
        return reply


def ask(question, how=None, **options):
    """The answer to the restated question, in plain terms."""
    stated = _Stated(question, how := how or Restatement())
    with tempfile.TemporaryDirectory() as folder:
        solve = ROUTES[how.route](stated.statement(), how, Path(folder))
        if how.resumed:
            options["directory"] = Path(folder) / "study"
            solve(**options | {"budget": 12 + how.seed % 12})
        return stated.translated(solve(**options))
