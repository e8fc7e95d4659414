import os
import platform
import shutil
import stat
import subprocess
import sys

import pytest
from helpers import python
from threadpoolctl import threadpool_info, threadpool_limits

from jkrig.numerics.code_cache import _private_folder
from jkrig.numerics.threads import blas_threads_for

CODE = """
import jax, numpy as np
settings, events = dict(jax.config.values), []
import jkrig
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
X = np.linspace(0, 1, 6)
jkrig.condition(jkrig.kernels.Gaussian([0.5]), X, X**2).mean([0.33])
assert all(jax.config.values[name] == value for name, value in settings.items())
result = jkrig.minimize(jkrig.Problem(lambda p: {"y": p["x"] ** 2}, design={"x": (-1, 2)}), "y")
print(sum("cache_hits" in event for event in events), result.fun)
"""


def run(**variables):
    kept = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    hits, answer = python(CODE, env=kept | variables).split()
    return int(hits), answer


def size(folder):
    return sum(path.stat().st_size for path in folder.glob("*-cache"))


@pytest.mark.slow
@pytest.mark.lengthy
def test_a_study_keeps_its_code_for_the_next_process_and_a_model_changes_no_setting(tmp_path):
    own, theirs = tmp_path / "own", tmp_path / "theirs"
    first, second = run(JKRIG_CACHE=str(own)), run(JKRIG_CACHE=str(own))
    assert first[0] == 0 < second[0] and first[1] == second[1]
    # Under a limit that is already passed, the next new code evicts what was used longest ago.
    oldest = own / "old-cache"
    oldest.write_bytes(bytes(10**6))
    (own / "old-atime").write_bytes(bytes(8))
    (own / "notes.txt").write_text("mine")
    next(own.glob("jit__search*-cache")).unlink()
    assert run(JKRIG_CACHE=str(own), JKRIG_CACHE_MB="1")[1] == first[1]
    assert size(own) <= 10**6 and not oldest.exists() and (own / "notes.txt").exists()
    run(JKRIG_CACHE=str(tmp_path / "unused"), JAX_COMPILATION_CACHE_DIR=str(theirs))
    assert not (tmp_path / "unused").exists()


@pytest.mark.slow
@pytest.mark.skipif(
    platform.machine() != "x86_64" or not shutil.which("qemu-x86_64"), reason="needs QEMU"
)
@pytest.mark.lengthy
def test_another_processor_does_not_load_this_ones_code(tmp_path):
    """JAX does not document this, and code for a newer processor would crash an older one."""
    code = "import jax, numpy; print(jax.jit(lambda x: (x * x + x).sum())(numpy.ones(64)))"
    variables = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    entries = []
    for emulator in ([], [], ["qemu-x86_64", "-cpu", "SandyBridge"]):
        command = [*emulator, sys.executable, "-c", code]
        assert float(subprocess.check_output(command, env=variables)) == 128
        entries.append(len(list(tmp_path.glob("*-cache"))))
    assert entries == [1, 1, 2]


@pytest.mark.slow
def test_the_users_own_settings_of_the_cache_stay(tmp_path):
    code = """
import jax
from jkrig.numerics.code_cache import keep_compiled_code
jax.config.update("jax_persistent_cache_min_compile_time_secs", 3)
keep_compiled_code()
for name in ("persistent_cache_min_compile_time_secs", "compilation_cache_max_size"):
    print(jax.config.values["jax_" + name])
"""
    kept = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    assert python(code, env=kept | {"JKRIG_CACHE": str(tmp_path)}).split() == ["3", "250000000"]


def test_a_folder_that_others_can_write_to_is_not_used(tmp_path):
    assert stat.S_IMODE(_private_folder(str(tmp_path / "own")).stat().st_mode) == 0o700
    tmp_path.chmod(0o777)
    with pytest.warns(UserWarning, match="others can write"):
        assert _private_folder(str(tmp_path)) is None
    assert _private_folder("off") is None


def test_a_read_only_folder_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "access", lambda *_: False)  # Root may write anywhere.
    with pytest.warns(UserWarning, match="read-only"):
        assert _private_folder(str(tmp_path / "own")) is None


def test_blas_threads_are_limited_for_small_matrices_and_then_restored():
    def threads():
        return {own["num_threads"] for own in threadpool_info() if own["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        with blas_threads_for(100):
            with blas_threads_for(200):
                assert threads() == {1}
            assert threads() == {1}
        with blas_threads_for(5000):
            assert threads() == {2}
