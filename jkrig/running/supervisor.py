"""This script runs one external command and notes how it ended. It does not import jkrig.

It outlives a killed study and a closed terminal, so a solver keeps its time limit and is not paid
for twice. Its lock makes the resumed study wait for that solver. SIGINT and SIGTERM end the solver.
"""

import fcntl
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import closing, suppress
from pathlib import Path

if __package__:
    from jkrig.running import descendants
else:  # The package would take seconds to import, so the script takes its neighbour alone.
    sys.path.append(os.path.dirname(__file__))
    import descendants  # type: ignore[no-redef]

MARKER = ".jkrig-finished.json"
INTERRUPTED = 130
_ENDINGS = signal.SIGINT, signal.SIGTERM

_received: list[int] = []


def _wait(process: subprocess.Popen, timeout: float | None) -> int | None:
    began = time.monotonic()
    while process.poll() is None and not _received:
        if (elapsed := time.monotonic() - began) > (timeout or float("inf")):
            break
        time.sleep(min(0.001 + elapsed / 20, 0.1))
    return process.poll()


def _execute(folder: Path, job: dict) -> None:
    shutil.rmtree(folder, ignore_errors=True)  # An unfinished attempt's output must not be read.
    folder.mkdir()
    for name, text in job["files"].items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(text.encode("latin-1"))
    with closing(descendants.Watchdog()) as watchdog:
        with (
            open(folder / "stdout.log", "wb") as out,
            open(folder / "stderr.log", "wb") as err,
            descendants.marked(watchdog.mark),
        ):
            process = subprocess.Popen(
                job["argv"],
                cwd=folder,
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                process_group=watchdog.group,
            )
        code = _wait(process, job["timeout"])  # The code is None if the time limit has passed.
        # A later code does not count, since some solvers stop cleanly with half a result.
        watchdog.terminate(process)
    # A batch queue signals the solver too, and its end then says nothing about the point.
    if code == 0 or not _received:
        (folder / MARKER).write_text(json.dumps({"inputs": job["inputs"], "code": code}))


def _is_finished(folder: Path, job: dict) -> bool:
    with suppress(OSError, ValueError):
        marker = json.loads((folder / MARKER).read_text())
        # In a study of format 1, a marker has a key in place of the inputs.
        return marker.get("inputs") == job["inputs"] or marker.get("key") == job["key"]
    return False


def _supervise(folder: Path, job: dict) -> int:
    with open(folder.with_name(f".{folder.name}.lock"), "w") as lock:
        while not _received:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                time.sleep(0.1)
                continue
            if job["start"] and not _is_finished(folder, job):
                _execute(folder, job)
            break
    return INTERRUPTED if _received and not _is_finished(folder, job) else 0


def main(folder: Path, job: dict) -> int:
    """Fork the supervisor. This process stays in the study's group only to pass Ctrl-C on."""
    signal.signal(signal.SIGHUP, lambda *_: None)  # An ignored signal would stay so in the solver.
    for ending in _ENDINGS:
        signal.signal(ending, lambda number, _: _received.append(number))
    if not (child := os.fork()):
        os.setsid()
        return _supervise(folder, job)
    for ending in _ENDINGS:
        signal.signal(ending, lambda number, _: os.kill(child, number))
    for number in _received:
        os.kill(child, number)
    code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    return code if code >= 0 else 128 - code


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]), json.load(sys.stdin)))
