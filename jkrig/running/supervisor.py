"""Runs one external command and notes how it ended. A script: it imports nothing of jkrig.

It outlives a killed study, so a solver that finishes afterwards is not paid for twice. Its lock
makes the resumed study wait for that solver.
"""

import fcntl
import json
import os
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

MARKER = ".jkrig-finished.json"


def _end_group(process: subprocess.Popen) -> None:
    for ending in (signal.SIGTERM, signal.SIGKILL):
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, ending)
        with suppress(subprocess.TimeoutExpired):
            process.wait(2)


def _execute(folder: Path, job: dict) -> int | None:
    """The exit code, or None after the time limit."""
    shutil.rmtree(folder, ignore_errors=True)  # An unfinished attempt's output must not be read.
    folder.mkdir()
    for name, text in job["files"].items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(text.encode("latin-1"))
    with open(folder / "stdout.log", "wb") as out, open(folder / "stderr.log", "wb") as err:
        process = subprocess.Popen(
            job["argv"],
            cwd=folder,
            stdin=subprocess.DEVNULL,
            stdout=out,
            stderr=err,
            start_new_session=True,
        )
    try:
        return process.wait(job["timeout"])
    except subprocess.TimeoutExpired:
        return None
    finally:
        _end_group(process)


def main(folder: Path, job: dict) -> None:
    for interruption in (signal.SIGINT, signal.SIGTERM):
        signal.signal(interruption, lambda *_: sys.exit(130))
    with open(folder.with_name(f".{folder.name}.lock"), "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        with suppress(OSError, ValueError):
            if json.loads((folder / MARKER).read_text())["key"] == job["key"]:
                return
        code = _execute(folder, job)
        (folder / MARKER).write_text(json.dumps({"key": job["key"], "code": code}))


if __name__ == "__main__":
    main(Path(sys.argv[1]), json.load(sys.stdin))
