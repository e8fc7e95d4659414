"""The estimator inside a study: its speed, and what passes between the host and the device.

Unlike speed.py it calls jkrig's own parts, since no public call is one step of a search.
"""

import importlib.util
import sys
import weakref
from collections import Counter
from types import FunctionType

import numpy as np
from harness import arguments, report, timed
from speed import QUERIES, in_process
from speed_tasks import split, warm


def gradient():
    """One fragility, whose limit makes it about as rare as the half-car's."""
    import jax
    import numpyro.distributions as dist

    import jkrig
    from jkrig.common.facade import inner
    from jkrig.estimation.importance import adapted_density
    from jkrig.estimation.integrand import Integrand
    from jkrig.estimation.sample_average import SampleAverage
    from jkrig.estimation.screening import Screened
    from jkrig.measures.prediction import Output, Source
    from jkrig.sampling.densities import Mixture
    from jkrig.surrogate.surrogate import Surrogate

    jax.config.update("jax_enable_x64", True)
    x, rng, model = np.zeros(4), np.random.default_rng(0), inner(jkrig.fit(*split()[:2]))
    random = inner(jkrig.Problem(None, uncertain={str(i): dist.Normal() for i in range(15)})).random
    columns = tuple(range(19)), (Output("z", True),), (Source(0),)
    surrogate = Surrogate(model, random, np.ones(1), None, 4, *columns)
    integrand = Integrand.of(surrogate, jkrig.Fragility({"z": 1.0}, dispersion=0.05))
    importance = adapted_density(integrand, x, None, rng).defensive()
    rows = []
    for name, density in {"prior": Mixture.normal(15), "importance": importance}.items():
        exact, moved = SampleAverage(integrand, density.draw(QUERIES, rng)), x + 0.3
        full, (screened, seconds) = exact.with_gradient(moved), timed(Screened, exact, x)
        rows.append(
            {
                "samples": name,
                "all, s": warm(exact.with_gradient, moved),
                "screening, once for each search, s": seconds,
                "screened, s": warm(screened.with_gradient, moved),
                "kept": len(screened.kept.samples.u),
                "relative error of H": abs(screened(moved).value / full.value - 1),
            }
        )
    peer = [in_process("botorch_gradient")] if importlib.util.find_spec("botorch") else []
    report("estimator", rows + peer)


def traffic():
    """Over a half-car study: the programs launched, and the arrays that NumPy fetches."""
    import jax

    import jkrig
    from jkrig.examples import half_car

    counts, fetched = Counter(), weakref.WeakValueDictionary()

    def launching(program):
        def counted(*args):
            sent = [leaf for leaf in jax.tree.leaves(args) if isinstance(leaf, np.ndarray)]
            counts.update({"launches": 1, "MB sent with them": sum(a.nbytes for a in sent) / 1e6})
            return program(*args)

        return counted

    def fetching(convert):
        def counted(array, *args, **options):
            if isinstance(array, jax.Array) and id(array) not in fetched:
                fetched[id(array)] = array
                counts.update({"fetches": 1, "MB fetched": array.nbytes / 1e6})
            return convert(array, *args, **options)

        return counted

    for module in [own for name, own in sys.modules.items() if name.startswith("jkrig.")]:
        for name, value in list(vars(module).items()):
            if isinstance(value, FunctionType) and "host_jit" in value.__code__.co_qualname:
                setattr(module, name, value if name == "host_jit" else launching(value))
    np.asarray, np.array = fetching(np.asarray), fetching(np.array)
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: counts.update(["compilations"] * ("backend_compile" in event))
    )
    problem, risk = half_car.problem(), half_car.objectives()[0]
    steps = len(jkrig.minimize(problem, risk, budget=150, progress=False).history)
    report("traffic", [{"steps": steps} | {f"{k}, a step": n / steps for k, n in counts.items()}])


if __name__ == "__main__":
    for part in arguments(__doc__, parts=("gradient", "traffic"), cached=False).only:
        globals()[part]()
