"""Set-up shared by the tests and the docstrings' examples."""

import gc
import os
import shutil
import tempfile
from collections import Counter

import pytest


def pytest_configure(config):
    # Workers and subprocesses inherit these, and so compile each function once between them.
    # The folder has no limit, since JAX would list all of it for each new entry.
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="jkrig-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    os.environ["MPLBACKEND"] = "Agg"
    # Each worker has one core. Idle threads of BLAS and XLA spin, and would starve the other.
    os.environ.update(dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "PJRT_NPROC"), "1"))
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_parallel_codegen_split_count=1")
    gc.set_threshold(50_000)  # Tracing makes millions of objects, and few cycles.


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    cases = Counter()
    for item in items:
        cases[test := item.nodeid.partition("[")[0]] += 1
        quick = item.get_closest_marker("slow_after")
        is_example = isinstance(item, pytest.DoctestItem)  # Most compile a study of their own.
        if is_example or (quick and cases[test] > quick.args[0]):
            item.add_marker(pytest.mark.slow)
        if (kept := item.get_closest_marker("lengthy_after")) and cases[test] > kept.args[0]:
            item.add_marker(pytest.mark.slow)
            item.add_marker(pytest.mark.lengthy)


@pytest.fixture(autouse=True, scope="session")
def _names_for_examples(doctest_namespace):
    import jax
    import jax.numpy as jnp
    import numpy as np
    import numpyro.distributions as dist

    import jkrig

    doctest_namespace.update(jax=jax, jnp=jnp, np=np, dist=dist, jkrig=jkrig)


@pytest.fixture(autouse=True)
def _examples_write_elsewhere(request):
    if isinstance(request.node, pytest.DoctestItem):
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))


@pytest.fixture(autouse=True)
def _room_to_compile():
    from jkrig.numerics.compiling import release_if_crowded

    release_if_crowded()


@pytest.fixture
def float64():
    import jax

    with jax.enable_x64(True):
        yield
