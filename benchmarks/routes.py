"""The ways to hand one statement to jkrig: in Python, by ask and tell, and as a study file.

Each route gives a function that takes a study's options and returns its result.
"""

import json
import operator
import os
import threading
from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

import jkrig
from jkrig.cli.study_file import read_study_file


class Statement(NamedTuple):
    call: str
    simulator: Callable  # Vectorised
    design: dict
    laws: dict
    objectives: list[dict]  # With the keys of a study file, or else `linear` or `sign`
    constraints: list[dict]

    def run_one(self, inputs):
        return {name: y[0].tolist() for name, y in self.simulator(inputs).items()}


def _measure(table, mean):
    match table:
        case {"linear": (name, own, cost)}:
            return lambda x: cost.stated(own.plain(x[name]))
        case {"expected": name, "sign": sign}:
            return mean(name) if sign > 0 else -mean(name)
        case {"quantile": name, "level": level}:
            return jkrig.Quantile(name, level)
        case {"any": parts} | {"all": parts}:
            join = operator.or_ if "any" in table else operator.and_
            return reduce(join, [_measure(part, mean) for part in parts])
    return jkrig.Probability(
        table["probability"], above=table.get("above"), below=table.get("below")
    )


def _constraint(table):
    measure = _measure(table, jkrig.Expected)
    return measure <= table["at_most"] if "at_most" in table else measure >= table["at_least"]


def _in_python(statement, how, solve):
    """A similar study has the very same functions, but other values of the constants in them."""
    name, law = next(iter(statement.laws.items()), (None, None))
    constants = {"shift": 3.0, "factor": -1.0}

    def first_law(x):
        moved = law.parameters["loc"] + constants["shift"] * law.parameters["scale"]
        return type(law)(law.family, law.parameters | {"loc": moved}).of_numpyro()

    def weighted(responses):
        return constants["factor"] * responses["f"]

    def study(**options):
        laws = {n: w.of_scipy() if how.scipy else w.of_numpyro() for n, w in statement.laws.items()}
        mean = jkrig.Expected
        if how.after_similar:
            laws |= {name: first_law} if name else {}
            mean = lambda _: jkrig.Expected(weighted)  # noqa: E731
        problem = partial(jkrig.Problem, design=statement.design, uncertain=laws)
        objectives = [_measure(table, mean) for table in statement.objectives]
        asked = [objectives] if statement.call == "pareto" else objectives
        if statement.constraints:
            options["constraints"] = list(map(_constraint, statement.constraints))
        return solve(problem, *asked, **options)

    if how.after_similar:
        study(budget=12)
        constants.update(shift=0.0, factor=1.0)
    return study


def by_call(statement, how, folder):
    def solve(problem, *asked, **options):
        call = getattr(jkrig, statement.call)
        return call(problem(statement.simulator, vectorized=True), *asked, **options)

    return _in_python(statement, how, solve)


def by_hand(statement, how, folder):
    def solve(problem, *asked, **options):
        study = jkrig.Study(problem(None), *asked, **options)
        while trials := study.ask():
            for trial in reversed(trials):
                study.tell(trial.id, statement.run_one(trial.inputs))
        return study.result()

    return _in_python(statement, how, solve)


def _toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_toml(k)} = {_toml(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return json.dumps(value if isinstance(value, str) else float(value))


def _table(table):
    match table:
        case {"linear": (name, own, cost)}:
            plain = f"(`{name}` - {own.offset!r}) / {own.scale!r}"
            return {"formula": f"{cost.offset!r} + {cost.scale!r} * ({plain})"}
        case {"expected": name, "sign": sign}:
            return {"expected": name if sign > 0 else f"-{name}"}
    return table


def by_file(statement, how, folder):
    """The program hands its input file to this process, which spares a Python for each run."""
    asking, answering = folder / "asking", folder / "answering"
    os.mkfifo(asking), os.mkfifo(answering)
    names = [*statement.design, *statement.laws]
    (folder / "job.inp").write_text(" ".join("{{" + name + "}}" for name in names))
    script = f"cat job.inp > {asking}; cat {answering} > responses.json"
    study = {
        "simulator": {"command": ["sh", "-c", script], "template": "job.inp"},
        "design": statement.design,
        "uncertain": {
            name: {"distribution": f"scipy.{law.family}"} | law.parameters
            for name, law in statement.laws.items()
        },
    }
    objectives = list(map(_table, statement.objectives))
    if statement.call == "propagate":
        study["propagate"] = {}
    elif statement.call == "failure_probability":
        study["failure"] = objectives[0]
    else:
        study |= {"objective": objectives, "constraint": statement.constraints}
    path = folder / "study.toml"
    path.write_text("".join(f"{key} = {_toml(value)}\n" for key, value in study.items()))

    def serve():
        while numbers := asking.read_text().split():
            inputs = dict(zip(names, np.array(numbers, float), strict=True))
            answering.write_text(json.dumps(statement.run_one(inputs)))

    def solve(**options):
        (server := threading.Thread(target=serve)).start()
        try:
            return read_study_file(path)(**options)
        finally:
            asking.write_text("")
            server.join()

    return solve


ROUTES = {"python": by_call, "ask and tell": by_hand, "study file": by_file}
