"""What all benchmarks share: arguments, the device, parallel runs, and where results go."""

import argparse
import json
import multiprocessing
import os
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

RESULTS = Path(__file__).parent / "results"


def arguments(
    description: str,
    *,
    parts: tuple[str, ...] = (),
    seeds: int | None = None,
    optional=(),
    cached=True,
    in_children=False,
):
    """Parse the common options and select the device, before JAX starts.

    Unless `cached`, no compiled code comes from the disk, so that a first call is a user's first.
    A script that measures `in_children` leaves JAX alone, or it would hold the GPU's memory.
    """
    if not cached:
        os.environ["JKRIG_CACHE"] = "off"
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--device", choices=("cpu", "gpu"), default="cpu")
    parser.add_argument("--jobs", type=int, default=1, help="untimed runs to do at once")
    if seeds:
        parser.add_argument("--seeds", type=int, default=seeds)
    if parts:
        parser.add_argument(
            "--only", nargs="+", choices=parts, default=[p for p in parts if p not in optional]
        )
    options = parser.parse_args()
    os.environ["JKRIG_BENCH_DEVICE"] = options.device
    if options.device == "cpu":
        os.environ["JAX_PLATFORMS"] = "cpu"
    if in_children:
        code = "import jax; print(jax.default_backend(), jax.devices()[0].device_kind)"
        found = subprocess.check_output([sys.executable, "-c", code], text=True).strip()
    else:
        import jax

        if options.device == "cpu":
            jax.config.update("jax_platforms", "cpu")
        found = f"{jax.default_backend()} {jax.devices()[0].device_kind}"
    if not found.startswith(options.device):
        sys.exit("--device gpu: JAX finds no GPU on this machine, so nothing was measured")
    os.environ["JKRIG_BENCH_HARDWARE"] = f"{found}, {os.cpu_count()} cores"
    RESULTS.mkdir(exist_ok=True)
    return options


def result_path(name: str) -> Path:
    """A GPU's results have names of their own, so that a CPU's are kept beside them."""
    return RESULTS / ("gpu_" * (os.environ.get("JKRIG_BENCH_DEVICE") == "gpu") + name)


def held_out(count: int, first: int = 1000) -> range:
    """The seeds to report on. Those below them are for tuning."""
    return range(first, first + count)


def timed(function, *args, **kwargs):
    """The result and the seconds until it is ready."""
    began = time.perf_counter()
    result = function(*args, **kwargs)
    if "jax" in sys.modules:
        sys.modules["jax"].block_until_ready(result)
    return result, time.perf_counter() - began


def _take_core(cores) -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {cores.get()})


def run_all(function, cases, jobs: int) -> list:
    """`function(*case)` for each case, printed as it comes. Each job has a core to itself."""
    if jobs == 1:
        return [_shown(function(*case)) for case in cases]
    context = multiprocessing.get_context("spawn")
    cores = context.Queue()
    for index in range(jobs):
        cores.put(index % os.cpu_count())
    os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(jobs, context, _take_core, (cores,)) as pool:
        return [_shown(row) for row in pool.map(function, *zip(*cases, strict=True))]


def _cell(value) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(map(_cell, value))
    return f"{value:.4g}" if isinstance(value, float) else "" if value is None else str(value)


def _shown(row: dict) -> dict:
    print("  ".join(f"{k}={_cell(v)}" for k, v in row.items() if k[0] != "_"), file=sys.stderr)
    return row


def report(name: str, summary: list[dict], runs=None) -> None:
    """Print a Markdown table, and keep it and the runs. Keys that begin with _ are not shown."""
    columns = list(dict.fromkeys(key for row in summary for key in row if key[0] != "_"))
    lines = [
        columns,
        ["---"] * len(columns),
        *([_cell(row.get(c)) for c in columns] for row in summary),
    ]
    table = "\n".join(f"| {' | '.join(line)} |" for line in lines)
    device = os.environ.get("JKRIG_BENCH_HARDWARE")
    print(f"\n{name}, on {device}\n{table}", flush=True)
    result_path(f"{name}.md").write_text(table + "\n")
    kept = {"device": device, "summary": summary, "runs": runs}
    text = json.dumps(kept, indent=1, default=lambda a: a.tolist())
    result_path(f"{name}.json").write_text(text)


def stored(name: str) -> dict | None:
    path = result_path(f"{name}.json")
    return json.loads(path.read_text()) if path.exists() else None


def figure(rows: int = 1, columns: int = 1, size=(4.2, 3.4)):
    from matplotlib.figure import Figure

    canvas = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return canvas, canvas.subplots(rows, columns, squeeze=False).ravel()
