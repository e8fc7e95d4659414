"""jkrig beside its peers on half-car data, in float64, each in its own process.

All that it times are public calls.
"""

import importlib.util
import json
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from harness import RESULTS, arguments, figure, report, result_path, timed
from speed_peers import PEERS

ROWS, QUERIES, INPUTS = 900, 10_000, 19
DATA = RESULTS / "half_car_data.npz"
LIMIT = float(os.environ.get("JKRIG_BENCH_LIMIT", "60"))  # Seconds for each process


def in_process(*task, limit=LIMIT, **variables):
    """What `speed_tasks.py` has printed by the time it ends or is stopped."""
    # These variables hold some OpenBLAS builds to old kernels, and a cache would hide compiling.
    hidden = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE", "JAX_COMPILATION_CACHE_DIR")
    environment = {name: value for name, value in os.environ.items() if name not in hidden}
    environment |= {"JKRIG_CACHE": "off"} | variables
    command = [sys.executable, Path(__file__).with_name("speed_tasks.py"), *map(str, task)]
    try:
        run = subprocess.run(command, capture_output=True, timeout=limit, env=environment)
        output = run.stdout
        note = run.stderr.decode().strip().splitlines()[-1:] if run.returncode else []
    except subprocess.TimeoutExpired as stopped:
        output = stopped.stdout or b""
        note = [f"stopped at {limit:g} s"]
    lines = [
        json.loads(line[7:]) for line in output.decode().splitlines() if line.startswith("RESULT ")
    ]
    found = {key: value for line in lines for key, value in line.items()} | (
        {"note": note[0][:80]} if note else {}
    )
    print(*task, found, file=sys.stderr, flush=True)
    return found


def installed():
    for name, peer in PEERS.items():
        if importlib.util.find_spec(peer.module):
            yield name
        else:
            print(f"skipped {name}: {peer.module} is not installed")


def product_rate():
    A = np.random.default_rng(0).random((2000, 2000))
    return 2 * 2000**3 / min(timed(np.matmul, A, A)[1] for _ in range(5))


def compare():
    rate = product_rate()
    # A fit: 30 evaluations of n³ for factor and inverse. A prediction: one triangular product.
    floors = {"fit": 30 * ROWS**3 / rate, "predict": ROWS**2 * QUERIES / rate}
    print(f"matrix product: {rate / 1e9:.0f} GFLOP/s; floors in seconds: {floors}")
    rows = [{"library": name} | in_process("compare", name) for name in installed()]
    for row in rows:
        for work, floor in floors.items():
            if seconds := row.get(f"{work}, s", row.get(f"first {work}, s")):
                row[f"{work} / floor"] = seconds / floor
    report("speed", rows, {"rate": rate, "floors": floors})
    canvas, panels = figure(1, 2, size=(4.6, 3.4))
    for axes, work in zip(panels, floors, strict=True):
        for index, row in enumerate(rows):
            if f"{work} / floor" in row and "RMSE / σ" in row:
                axes.plot(
                    row[f"{work} / floor"] * floors[work],
                    row["RMSE / σ"],
                    "o",
                    color=f"C{index}",
                    label=row["library"],
                )
        axes.axvline(floors[work], color="grey", ls=":", label="arithmetic floor")
        axes.set(xscale="log", xlabel=f"{work}, s", ylabel="test RMSE / σ")
    panels[1].legend(fontsize=7)
    canvas.savefig(result_path("speed.png"), dpi=110)


def gradient():
    rows = [in_process("gradient")]
    if importlib.util.find_spec("botorch"):
        rows[0] |= in_process("botorch_gradient")
    report("speed_gradient", [{"what": key, "value": value} for key, value in rows[0].items()])


def growing():
    report(
        "speed_growing",
        [{"library": name} | in_process("growing", name, limit=LIMIT / 4) for name in installed()],
    )


def many_fits():
    report("speed_many_fits", [in_process("many_fits", limit=3 * LIMIT)])


def simulator():
    report(
        "speed_simulator",
        [{"what": k, "value": v} for k, v in in_process("simulator", limit=3 * LIMIT).items()],
    )


def scale():
    rows = [
        {"rows": n} | in_process("scale_fit", n, limit=10 * LIMIT)
        for n in (100, 900, 1800, 3000, 6000, 9000)
    ]
    report("scale_rows", rows)
    report(
        "scale_queries",
        [
            {"queries": q} | in_process("scale_queries", q, limit=3 * LIMIT)
            for q in (10**4, 10**5, 10**6)
        ],
    )


def engine():
    if importlib.util.find_spec("smt"):
        report(
            "speed_engine",
            [
                {"library": name} | in_process("engine", name, limit=LIMIT / 3)
                for name in installed()
                if name in ("jkrig", "libKriging", "egobox")
            ],
        )
    else:
        print("skipped the B777 engine table: it ships with smt")


def outputs():
    report("speed_outputs", [in_process("outputs", limit=3 * LIMIT)])


def waiting():
    """The README's example and the demo, with an empty cache and then with what that left."""
    rows = []
    with tempfile.TemporaryDirectory() as cache:
        for process in ("first", "second"):
            row = in_process("example", JKRIG_CACHE=cache)
            rows.append({"what": "the README's example", "process": process} | row)
    with tempfile.TemporaryDirectory() as cache:
        for process in ("first", "second"):
            options = {"cwd": cache, "env": os.environ | {"JKRIG_CACHE": cache}, "check": True}
            _, seconds = timed(subprocess.run, [sys.executable, "-m", "jkrig", "demo"], **options)
            rows.append({"what": "the demo", "process": process, "seconds": seconds})
    report("speed_waiting", rows)


def together():
    """Two studies at once, as they come and with one BLAS thread each."""
    rows = []
    with tempfile.TemporaryDirectory() as cache, ThreadPoolExecutor(2) as pool:
        run = partial(in_process, "study", limit=3 * LIMIT, JKRIG_CACHE=cache)
        run()
        for threads in ({}, {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}):
            pair = [pool.submit(run, **threads) for _ in range(2)]
            seconds = [own.result()["seconds"] for own in pair]
            rows.append({"BLAS threads": "one" if threads else "default", "seconds": seconds})
    report("speed_together", rows)


def start_up():
    def seconds(code):
        return min(
            timed(subprocess.run, [sys.executable, "-c", code], check=True)[1] for _ in range(3)
        )

    report(
        "speed_import",
        [{"import": m, "seconds": seconds(f"import {m}")} for m in ("jax, numpyro", "jkrig")],
    )


if __name__ == "__main__":
    parts = {
        part.__name__: part
        for part in (
            compare,
            gradient,
            growing,
            many_fits,
            outputs,
            waiting,
            together,
            simulator,
            start_up,
            engine,
            scale,
        )
    }
    options = arguments(__doc__, parts=tuple(parts), in_children=True)
    if not DATA.exists():
        subprocess.run([sys.executable, Path(__file__).with_name("speed_data.py")], check=True)
    for part in options.only:
        parts[part]()
