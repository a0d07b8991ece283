"""A real SLURM of one node, with its own key, ports and folder, that listens on loopback only."""

import contextlib
import getpass
import os
import re
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from pathlib import Path

from support import ENVIRONMENT

PROGRAMS = ("munged", "slurmctld", "slurmd", "sbatch", "srun", "squeue", "scontrol", "scancel", "sinfo", "cc")
PATH = os.pathsep.join([os.environ["PATH"], "/usr/sbin"])
MISSING = [name for name in PROGRAMS if not shutil.which(name, path=PATH)]

# NoInAddrAny binds to the address of the host's name, which is loopback only if that name is localhost.
_LOCALHOST = """#include <string.h>
int gethostname(char *name, size_t size) { strncpy(name, "localhost", size); return 0; }
"""

_CONFIGURATION = """
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
AuthType=auth/munge
AuthInfo=socket={folder}/munge.socket,cred_expire=5
SlurmUser={user}
SlurmdUser={user}
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
SlurmctldLogFile={folder}/slurmctld.log
SlurmdLogFile={folder}/slurmd.log
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=batch_sched_delay=0,sched_interval=1,sched_min_interval=0
SlurmdParameters=config_overrides
MessageTimeout=60
ReturnToService=2
KillWait=5
NodeName=localhost NodeAddr=127.0.0.1 CPUs=4 RealMemory=8000
PartitionName=main Nodes=localhost Default=YES State=UP
"""


def wait_for(condition, what, seconds=240):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.1)
    return found


class Slurm:
    def __init__(self, folder):
        self.folder = folder
        inherited = {name: value for name, value in ENVIRONMENT.items() if not re.match("S(LURM|BATCH|QUEUE)_", name)}
        own = {"PATH": PATH, "SLURM_CONF": f"{folder}/slurm.conf", "LD_PRELOAD": f"{folder}/localhost.so"}
        self.environment = inherited | own

    def run(self, *words, env=None, check=True, **keywords):
        environment = self.environment | (env or {})
        done = subprocess.run(
            list(map(str, words)), env=environment, capture_output=True, text=True, timeout=240, **keywords
        )
        assert not (check and done.returncode), f"{words}: {done.stderr}"
        return done

    def start(self):
        folder = self.folder
        subprocess.run(
            ["cc", "-shared", "-fPIC", "-xc", "-", "-o", folder / "localhost.so"], input=_LOCALHOST.encode(), check=True
        )
        with socket.create_server(("127.0.0.1", 0)) as first, socket.create_server(("127.0.0.1", 0)) as second:
            ports = [first.getsockname()[1], second.getsockname()[1]]
        (folder / "slurm.conf").write_text(_CONFIGURATION.format(folder=folder, ports=ports, user=getpass.getuser()))
        if int(re.search(r"\d+", self.run("sinfo", "--version").stdout)[0]) >= 24:
            (folder / "cgroup.conf").write_text("CgroupPlugin=disabled\n")
        for name in ("state", "spool"):
            (folder / name).mkdir()
        (folder / "munge.key").write_bytes(os.urandom(128))
        (folder / "munge.key").chmod(0o600)
        files = {"key-file": "munge.key", "socket": "munge.socket", "pid-file": "munged.pid"}
        files |= {"log-file": "munged.log", "seed-file": "munge.seed"}
        self.run("munged", "--force", *(f"--{flag}={folder / name}" for flag, name in files.items()))
        self.run("slurmctld")
        self.run("slurmd", "-N", "localhost")
        wait_for(lambda: self.run("sinfo", "-h", "-o%T", check=False).stdout.strip() == "idle", "the node", 90)

    def stop(self):
        if self.pid("slurmctld") and self.pid("slurmd"):
            with contextlib.suppress(AssertionError, subprocess.TimeoutExpired):
                self.run("scancel", "--partition=main")
                wait_for(lambda: not self.run("squeue", "-h").stdout, "the jobs to end", 30)
        for daemon in ("slurmd", "slurmctld", "munged"):
            if pid := self.pid(daemon):
                with contextlib.suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGTERM)
                    try:
                        wait_for(lambda pid=pid: not _is_running(pid), f"{daemon} to end", 20)
                    except AssertionError:
                        os.kill(pid, signal.SIGKILL)

    def pid(self, daemon):
        with contextlib.suppress(OSError, ValueError):
            return int((self.folder / f"{daemon}.pid").read_text())

    def submit(self, script, cwd, env=None):
        return self.run("sbatch", "--parsable", input=script, cwd=cwd, env=env).stdout.strip()

    def field(self, job, name):
        return re.search(rf"\b{name}=(\S*)", self.run("scontrol", "show", "job", job).stdout)[1]

    def wait_for_end(self, job):
        ends = ("COMPLETED", "FAILED", "CANCELLED", "TIMEOUT")
        return wait_for(lambda: (state := self.field(job, "JobState")) in ends and state, f"job {job} to end")


def _is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def listening_addresses(pid):
    """The addresses of a process's TCP listeners, in the kernel's hexadecimal."""
    sockets = set()
    for link in Path(f"/proc/{pid}/fd").iterdir():
        with contextlib.suppress(OSError):
            sockets.add(os.readlink(link))
    rows = [line.split() for table in Path("/proc/net").glob("tcp*") for line in table.read_text().splitlines()[1:]]
    return {row[1].partition(":")[0] for row in rows if row[3] == "0A" and f"socket:[{row[9]}]" in sockets}


@contextlib.contextmanager
def running():
    with tempfile.TemporaryDirectory(prefix="slurm-", ignore_cleanup_errors=True) as folder:
        os.chmod(folder, 0o755)
        slurm = Slurm(Path(folder))
        try:
            slurm.start()
            yield slurm
        except AssertionError:
            for log in slurm.folder.glob("*.log"):
                print(log.name, log.read_text()[-3000:], sep="\n")
            raise
        finally:
            slurm.stop()
