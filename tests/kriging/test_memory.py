"""Limits on memory, read from files that stand in for the kernel's."""

import mmap
import os

import numpy as np
import pytest

import jkrig
from jkrig.kriging import memory

resource = pytest.importorskip("resource")
MIB = 2**20
MAPPED, PRIVATE = 900 * MIB, 100 * MIB
TAKEN = PRIVATE + memory._SPARE_MEMORY
V1, V2 = "cgroup cgroup rw,cpu,memory", "cgroup2 cgroup2 rw,memory_recursiveprot"


@pytest.fixture
def kernel(tmp_path, monkeypatch):
    """A function that writes the process's cgroup, its mount and the files under that."""
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)
    sizes = MAPPED, PRIVATE + 50 * MIB, 50 * MIB
    (tmp_path / "statm").write_text(" ".join(str(size // mmap.PAGESIZE) for size in sizes))

    def write(groups, root, kind, files):
        (tmp_path / "cgroup").write_text(groups + "\n")
        (tmp_path / "mountinfo").write_text(
            "20 1 8:1 / / rw - ext4 /dev/sda1 rw\n"
            f"30 20 0:26 {root} {tmp_path}/fs rw,nosuid shared:4 - {kind}\n"
        )
        for name, text in files.items():
            (path := tmp_path / "fs" / name).parent.mkdir(parents=True, exist_ok=True)
            path.write_text(f"{text}\n")

    memory._footprint.cache_clear()
    yield write
    memory._footprint.cache_clear()


@pytest.mark.parametrize(
    "files",
    [
        ("0::/", "/", V2, {"memory.max": 800 * MIB}),
        ("0::/job/step", "/", V2, {"job/memory.max": 800 * MIB, "job/step/memory.max": "max"}),
        ("0::/job", "/", V2, {"job/memory.max": 800 * MIB, "other/memory.max": 300 * MIB}),
        (
            "5:pids:/\n4:cpu,memory:/job/step\n0::/",
            "/",
            V1,
            {"job/memory.limit_in_bytes": 800 * MIB, "job/step/memory.limit_in_bytes": 2**63},
        ),
        ("4:memory:/docker/a", "/docker/a", V1, {"memory.limit_in_bytes": 800 * MIB}),
        ("4:memory:/a", "/a", V1, {"memory.stat": f"rss 1\nhierarchical_memory_limit {800 * MIB}"}),
    ],
)
def test_a_fit_beyond_a_cgroups_limit_is_refused(kernel, files):
    kernel(*files)
    assert memory._memory() == 800 * MIB - TAKEN
    X = np.random.default_rng(0).random((3000, 2))
    with pytest.raises(MemoryError, match=r"3,000 rows needs about 0\.6 GB.* room for 0\.5 GB"):
        jkrig.fit(X, X.sum(axis=1), method="exact")


@pytest.mark.parametrize(
    "variables",
    [{"MEM_PER_NODE": "800"}, {"MEM_PER_NODE": "0", "MEM_PER_CPU": "200", "CPUS_ON_NODE": "4"}],
)
def test_the_memory_that_slurm_has_booked_is_a_limit(kernel, monkeypatch, variables):
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert memory._memory() == 800 * MIB - TAKEN


def test_a_limit_on_addresses_counts_those_already_mapped(kernel, monkeypatch):
    monkeypatch.setattr(resource, "getrlimit", lambda _: (2400 * MIB, resource.RLIM_INFINITY))
    assert memory._memory() == 2400 * MIB - MAPPED - memory._SPARE_ADDRESSES


def test_with_no_limit_the_hosts_memory_counts(kernel):
    kernel("0::/job", "/", V2, {"job/memory.max": "max"})
    assert memory._memory() == os.sysconf("SC_PHYS_PAGES") * mmap.PAGESIZE - TAKEN


def test_a_limit_that_is_already_passed_stops_no_small_fit(kernel, monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "50")
    memory.require_memory(500, 1)
