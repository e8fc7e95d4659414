"""This module finds and ends all processes that a run has started. It imports nothing of jkrig.

A process group does not hold them: `timeout`, `setsid` and `mpirun` leave it. Parentage is lost in
a double fork or when a supervisor is killed, and the environment is lost under `env -i`. Resource
limits are inherited through all of these. So on Linux a run's processes bear a random number, their
mark, as their limit on file locks, which the kernel has not enforced since version 2.4. Other
systems have only the process group.

Run as a script, this file kills the processes that bear the mark in its argument.
"""

import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

if _HAS_MARKS := sys.platform == "linux":
    import resource

_RLIMIT_LOCKS = 10  # Python has no name for it.
_GRACE = 2.0  # Seconds that processes get to end after a signal
# The watchdog is a shell, so that it costs little and survives the killing of every Python.
_WATCH = """trap '' HUP INT TERM USR1 USR2; trap '"$@"; kill -s KILL 0' EXIT
trap exit ALRM; read _"""


def _set_mark(pid: int, mark: int | None) -> int:
    """Give a process a mark, or none, and return what it had."""
    before, most = resource.prlimit(pid, _RLIMIT_LOCKS)
    resource.prlimit(pid, _RLIMIT_LOCKS, (most if mark is None else mark, most))
    return before


@contextmanager
def marked(mark: int) -> Iterator[None]:
    """Mark this process inside the block. The processes that it starts there stay marked."""
    with ExitStack() as stack:
        if _HAS_MARKS:
            with suppress(OSError, ValueError):  # Under a hard limit, only the group is left.
                stack.callback(_set_mark, 0, _set_mark(0, mark))
        yield


def _bearers(mark: int) -> Iterator[int]:
    """Yield the marked processes. Each is checked as it is yielded, since ids are reused."""
    names: list[str] = []
    if _HAS_MARKS:
        with suppress(OSError):
            names = os.listdir("/proc")
    for pid in map(int, filter(str.isdigit, names)):
        with suppress(OSError):  # The process has ended, or is another user's.
            if resource.prlimit(pid, _RLIMIT_LOCKS)[0] == mark:
                yield pid


def _is_running(pid: int) -> bool:
    with suppress(OSError), open(f"/proc/{pid}/stat", "rb") as stat:
        return not stat.read().rpartition(b") ")[2].startswith(b"Z")
    return False


def _wait_for(mark: int, leader: subprocess.Popen | None = None) -> None:
    deadline = time.monotonic() + _GRACE
    while (leader and leader.poll() is None) or any(map(_is_running, _bearers(mark))):
        if time.monotonic() > deadline:
            break
        time.sleep(0.01)


def kill_bearers(mark: int) -> None:
    """Kill all that bear the mark. The search is repeated, since one may have forked meanwhile."""
    killed: set[int] = set()
    while True:
        count = len(killed)
        for pid in _bearers(mark):
            killed.add(pid)
            with suppress(OSError):
                os.kill(pid, signal.SIGKILL)
        if len(killed) == count:
            break
    if killed:
        _wait_for(mark)


class Watchdog:
    """A `Watchdog` kills its `group` and all processes with its `mark` if its creator dies.

    It leads that group, whose id therefore cannot pass to a stranger before `close`. It learns of
    the death from a pipe that closes, or from SIGALRM.
    """

    def __init__(self) -> None:
        self.mark = 2**62 + int.from_bytes(os.urandom(7))
        sweep = [sys.executable, "-I", "-S", __file__, str(self.mark)] if _HAS_MARKS else ["true"]
        self._process = subprocess.Popen(
            ["sh", "-c", _WATCH, "watchdog", *sweep], stdin=subprocess.PIPE, process_group=0
        )
        self.group = self._process.pid
        if _HAS_MARKS:  # If this run is part of another, the watchdog must outlive that one's end.
            with suppress(OSError):
                _set_mark(self.group, None)

    def terminate(self, leader: subprocess.Popen) -> None:
        """Ask each process to end, and give it time. None is asked twice: `mpirun` would abort."""
        with suppress(OSError):
            os.killpg(self.group, signal.SIGTERM)
        for pid in _bearers(self.mark):
            with suppress(OSError):
                if os.getpgid(pid) != self.group:
                    os.kill(pid, signal.SIGTERM)
        _wait_for(self.mark, leader)

    def close(self) -> None:
        """Kill all that is left, and the watchdog last."""
        if self._process.returncode is None:
            kill_bearers(self.mark)
            with self._process, suppress(OSError):
                os.killpg(self.group, signal.SIGKILL)


if __name__ == "__main__":
    kill_bearers(int(sys.argv[1]))
