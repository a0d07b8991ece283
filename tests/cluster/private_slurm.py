"""A real SLURM of one node, with its own key, ports and folder, that listens on loopback only."""

import contextlib
import ctypes
import getpass
import os
import random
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
AuthInfo=socket={folder}/munge.socket
SlurmUser={user}
SlurmdUser={user}
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
SlurmctldLogFile={folder}/slurmctld.log
SlurmdLogFile={folder}/slurmd.log
TmpFS={folder}/tmp
FirstJobId={first_job}
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=batch_sched_delay=0,sched_interval=1,sched_min_interval=0
SlurmdParameters=config_overrides
MessageTimeout=60
TCPTimeout=60
BatchStartTimeout=120
ReturnToService=2
KillWait=10
NodeName=localhost NodeAddr=127.0.0.1 CPUs=4 RealMemory=8000
PartitionName=main Nodes=localhost Default=YES State=UP
"""


def wait_for(condition, what, seconds=240):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.25)
    return found


class Slurm:
    def __init__(self, folder):
        self.folder, self.daemons = folder, {}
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
        # MPI names its shared memory after the job, so two of these at once must not share numbers.
        unique = {"ports": _free_ports(2), "first_job": random.SystemRandom().randrange(1, 60_000)}
        (folder / "slurm.conf").write_text(_CONFIGURATION.format(folder=folder, user=getpass.getuser(), **unique))
        if int(re.search(r"\d+", self.run("sinfo", "--version").stdout)[0]) >= 24:
            (folder / "cgroup.conf").write_text("CgroupPlugin=disabled\n")
        for name in ("state", "spool", "tmp"):
            (folder / name).mkdir()
        (folder / "munge.key").write_bytes(os.urandom(128))
        (folder / "munge.key").chmod(0o600)
        files = {"key-file": "munge.key", "socket": "munge.socket", "pid-file": "munged.pid"}
        files |= {"log-file": "munged.log", "seed-file": "munge.seed"}
        self._start_daemon("munged", "-F", "--force", *(f"--{flag}={folder / name}" for flag, name in files.items()))
        self._wait_for_daemons((folder / "munge.socket").exists, "munged")
        self._start_daemon("slurmctld", "-D")
        self._start_daemon("slurmd", "-D", "-N", "localhost")
        self._wait_for_daemons(lambda: self.run("sinfo", "-h", "-o%T", check=False).stdout.strip() == "idle", "SLURM")

    def _start_daemon(self, name, *flags):
        """In the foreground, as a child that the kernel ends even if the tests are killed."""
        prctl, set_parent_death_signal = ctypes.CDLL(None).prctl, 1
        with (self.folder / f"{name}.output.log").open("w") as log:
            self.daemons[name] = subprocess.Popen(
                [name, *flags],
                env=self.environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                preexec_fn=lambda: prctl(set_parent_death_signal, signal.SIGTERM),
            )

    def _wait_for_daemons(self, condition, what):
        def ready():
            assert all(daemon.poll() is None for daemon in self.daemons.values()), f"{what} did not start"
            return condition()

        wait_for(ready, what)

    def stop(self):
        if "slurmd" in self.daemons and all(daemon.poll() is None for daemon in self.daemons.values()):
            with contextlib.suppress(AssertionError, subprocess.TimeoutExpired):
                self.cancel_all()
        for daemon in reversed(self.daemons.values()):
            daemon.terminate()
            with contextlib.suppress(subprocess.TimeoutExpired):
                daemon.wait(20)
            daemon.kill()
            daemon.wait()

    def cancel_all(self):
        self.run("scancel", "--partition=main")
        wait_for(lambda: not self.run("squeue", "-h").stdout, "the jobs to end", 60)

    def submit(self, script, cwd, env=None):
        return self.run("sbatch", "--parsable", input=script, cwd=cwd, env=env).stdout.strip()

    def field(self, job, name):
        return re.search(rf"\b{name}=(\S*)", self.run("scontrol", "show", "job", job).stdout)[1]

    def end_state(self, job):
        state = self.field(job, "JobState")
        return state if state in ("COMPLETED", "FAILED", "CANCELLED", "TIMEOUT", "NODE_FAIL") else None

    def wait_for_end(self, job):
        return wait_for(lambda: self.end_state(job), f"job {job} to end")

    def hasten_restart(self, job):
        """SLURM holds a requeued job back for two minutes, until the credentials of its last start have expired."""
        wait_for(lambda: self.field(job, "JobState") == "PENDING" or self.end_state(job), "the requeue")
        # The new steps get the numbers of the old ones, which must have given up their sockets.
        wait_for(lambda: not list(self.folder.glob(f"spool/*[._]{job}.*")) or self.end_state(job), "the old steps")
        # A credential from the same second as the revocation would count as revoked.
        time.sleep(2)
        self.run("scontrol", "update", f"JobId={job}", "StartTime=now", check=False)


def _free_ports(count):
    """Below the range from which the system gives out ports, so that no connection takes one meanwhile."""
    ports = []
    for port in random.SystemRandom().sample(range(20_000, 32_000), 100):
        with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port)):
            ports.append(port)
        if len(ports) == count:
            break
    return ports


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
            for log in slurm.folder.glob("*.output.log"):
                print(log.name, log.read_text()[-3000:], sep="\n")
            raise
        finally:
            slurm.stop()
