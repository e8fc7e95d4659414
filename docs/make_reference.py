"""Prints the API reference: `python docs/make_reference.py > docs/reference.md`."""

import inspect
from functools import cached_property
from textwrap import indent

import jkrig
from jkrig.estimation.function import DesignFunction
from jkrig.kriging.variants.conservative import Conservative
from jkrig.kriging.variants.ensemble import Ensemble
from jkrig.sampling.classifier import Classifier


def signature(function):
    """Without annotations, and without the private fields of types that users never build."""
    parameters = inspect.signature(function).parameters.values()
    if any(parameter.name.startswith("_") for parameter in parameters):
        return ""
    kept = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return str(inspect.Signature(kept))


def members(kind):
    for name, member in inspect.getmembers(kind):
        own = getattr(member, "fget", getattr(member, "func", member))
        public = not name.startswith("_") or (
            name == "__call__" and kind in (Conservative, DesignFunction)
        )
        if public and inspect.isfunction(own) and own.__doc__:
            call = "" if isinstance(member, property | cached_property) else signature(own)
            yield f"\n.{name}{call}\n{indent(inspect.cleandoc(own.__doc__), '    ')}"


def entry(name, subject):
    is_error = inspect.isclass(subject) and issubclass(subject, Exception)
    lines = [f"### {name}", "", "```text", name + ("" if is_error else signature(subject)), ""]
    has_members = inspect.isclass(subject) and ("kernels" not in name or name.endswith(".Kernel"))
    listed = list(members(subject)) if has_members else []
    return "\n".join([*lines, inspect.cleandoc(subject.__doc__), *listed, "```", ""])


print("# API reference\n\nWritten from the docstrings by `docs/make_reference.py`.\n")
for module in (jkrig, jkrig.kernels, jkrig.strategies):
    print(f"## {module.__name__}\n")
    for name in module.__all__:
        if not inspect.ismodule(subject := getattr(module, name)):
            print(entry(f"{module.__name__}.{name}", subject))
print("## Returned, never built by hand\n")
for kind in (Classifier, Conservative, DesignFunction, Ensemble):
    print(entry(kind.__name__, kind))
