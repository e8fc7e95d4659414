"""A SLURM cluster of one node, on this machine's loopback and with a key of its own."""

import getpass
import os
import secrets
import shutil
import socket
import subprocess
import time
from contextlib import ExitStack, contextmanager

import pytest

CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}
SlurmdSpoolDir={folder}
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0
SlurmdParameters=config_overrides
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=all Nodes=ALL Default=YES
"""


def _free_ports(count):
    with ExitStack() as stack:
        own = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [server.getsockname()[1] for server in own]


def _until(condition, what):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline, f"waited in vain for {what}"
        time.sleep(0.2)


def _output(*argv):
    return subprocess.run(argv, capture_output=True, text=True).stdout.strip()


@contextmanager
def local_slurm(folder):
    if not all(map(shutil.which, ("munged", "slurmctld", "slurmd", "sbatch"))) or os.getuid():
        pytest.skip("it needs root, and Debian's munge, slurmctld, slurmd and slurm-client")
    # The daemons listen on the address of the machine's name.
    if socket.gethostbyname(socket.gethostname()) != "127.0.0.1":
        pytest.skip("this machine's name does not resolve to 127.0.0.1")
    host, user = socket.gethostname().partition(".")[0], getpass.getuser()
    text = CONFIGURATION.format(host=host, user=user, folder=folder, ports=_free_ports(2))
    (folder / "slurm.conf").write_text(text)
    (folder / "munge.key").touch(0o600)
    (folder / "munge.key").write_bytes(secrets.token_bytes(128))
    files = {"socket": "socket", "key-file": "key", "pid-file": "pid", "seed-file": "seed"}
    munge = [f"--{option}={folder}/munge.{suffix}" for option, suffix in files.items()]

    with ExitStack() as stack:
        log = stack.enter_context(open(folder / "log", "w"))
        stack.enter_context(pytest.MonkeyPatch.context()).setenv(
            "SLURM_CONF", f"{folder}/slurm.conf"
        )

        def start(*argv):
            daemon = stack.enter_context(subprocess.Popen(argv, stdout=log, stderr=log))
            stack.callback(daemon.terminate)

        # It would refuse a socket in a folder that other users cannot reach.
        start("munged", "--foreground", "--force", *munge)
        _until((folder / "munge.socket").exists, "munge")
        start("slurmctld", "-D")
        start("slurmd", "-D")
        _until(lambda: _output("sinfo", "-h", "-o", "%t") == "idle", f"SLURM; see {log.name}")
        stack.callback(_until, lambda: not _output("squeue", "-h"), "its jobs to end")
        stack.callback(_output, "scancel", "--partition=all")
        yield
