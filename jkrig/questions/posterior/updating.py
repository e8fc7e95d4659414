"""This module turns a posterior into uncertain inputs for another problem."""

import numpy as np
from jaxtyping import PyTree

from jkrig.common.facade import inner
from jkrig.numerics.types import Rng
from jkrig.problem.problem import Problem, assembly_of
from jkrig.problem.uncertain.assembly import Assembly, Key, names_in
from jkrig.problem.uncertain.updated import Updated
from jkrig.questions.posterior.posterior import PARTICLES, Posterior

# If new values of some inputs change the log likelihood by a mean square below this, their
# posterior is their prior to within about a twentieth of its deviation.
_UNTOUCHED = 0.005


def uncertain_of(problem: Problem, posterior: Posterior, rng: Rng) -> dict[Key, PyTree]:
    """Give the inputs that the measurements touch as one joint law, and the others as stated."""
    assembly, space = assembly_of(problem), inner(problem)
    u, likelihood = posterior.some(PARTICLES), posterior.likelihood
    places = {
        key: [*map(space.uncertain.index, part.columns)] for key, part in assembly.parts.items()
    }
    logs, fresh = likelihood(u), rng.standard_normal(u.shape)

    def change(keys: list[Key]) -> float:
        redrawn = np.isin(np.arange(u.shape[1]), [place for key in keys for place in places[key]])
        return float(
            np.mean(np.clip(likelihood(np.where(redrawn, fresh, u)) - logs, -1e9, 1e9) ** 2)
        )

    # A law that a correlation, the design or a touched input needs cannot stand on its own.
    owners = {
        name: key
        for key, part in assembly.parts.items()
        for name in (*part.columns, *names_in(key))
    }
    correlated = {owners[name] for pair in assembly.pairs for name in pair[:2]}
    kept: list[Key] = []
    for key in sorted(places, key=lambda own: change([own])):
        if key not in correlated and change([*kept, key]) < _UNTOUCHED:
            kept.append(key)
    while needed := {
        owners[name]
        for key in places
        if key not in kept
        for name in assembly.parts[key].reads
        if name in owners
    } & {*kept}:
        kept = [key for key in kept if key not in needed]
    stated = {key: assembly.stated[key] for key in places if key in kept}
    if not (touched := {key: assembly.stated[key] for key in places if key not in kept}):
        return stated
    prior = Assembly(touched, assembly.correlation, assembly.design, assembly.lattice)
    draws = posterior.u[:, columns := [place for key in touched for place in places[key]]]
    worth = float(posterior.diagnostics()[1][columns].min())
    names = tuple(name for key in touched for name in names_in(key))
    x = np.asarray(likelihood.conditions)[0]
    joint = Updated.of(names, prior.random(), x, prior.columns, prior.expansions, draws, worth)
    return {names if len(names) > 1 else names[0]: joint} | stated
