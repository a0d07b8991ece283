"""Starting ranks from one process, and telling whether they have a core each."""

import contextlib
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

from ddqueue.errors import MethodError, Stopped
from ddqueue.parallel import launch, signals
from ddqueue.parallel.team import Team


def mpiexec() -> str:
    """The one beside this Python, as a source build leaves it, or else the one on the PATH."""
    found = shutil.which("mpiexec", path=os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()]))
    if found is None:
        raise MethodError("mpiexec is not on the PATH: load an MPI module, or run scripts/setup.sh")
    return found


def usable_cores() -> set[int]:
    return os.sched_getaffinity(0) if sys.platform == "linux" else set(range(os.cpu_count() or 1))


def oversubscribed(team: Team) -> bool:
    """Whether any node runs more ranks than they have cores between them. Collective."""
    host = socket.gethostname()
    neighbours = [cores for where, cores in team.allgather((host, usable_cores())) if where == host]
    return team.any(len(neighbours) > min(len(set().union(*neighbours)), max(1, _container_cores())))


def _container_cores() -> float:
    try:
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        return int(quota) / int(period)
    except (OSError, ValueError):
        return float("inf")


def _environment(ranks: int) -> dict[str, str]:
    """One thread for each rank, and what Open MPI needs to be told. The user's own settings win."""
    defaults = dict.fromkeys(launch.THREAD_VARIABLES, "1")
    if any(name in os.environ for name in defaults):
        defaults = {}
    if ranks > 1:
        defaults["OMPI_MCA_rmaps_base_oversubscribe"] = "1"
        defaults["PRTE_MCA_rmaps_default_mapping_policy"] = ":oversubscribe"
    if sys.platform != "win32" and os.geteuid() == 0:
        defaults |= {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
    return {**defaults, **os.environ}


def run_on_ranks(
    launcher: Sequence[str], ranks: int, arguments: Sequence[str], timeout: float = float("inf")
) -> tuple[int, str]:
    """Run this Python with the arguments, and return its exit status and all that it printed.

    Without a launcher it runs alone. A caught signal ends it, and raises Stopped.
    """
    command = [*launcher, *(["-n", str(ranks)] if launcher else []), sys.executable, *arguments]
    deadline = time.monotonic() + timeout
    with tempfile.TemporaryFile() as log:
        try:
            process = subprocess.Popen(
                command, env=_environment(ranks), stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )
        except OSError as error:
            raise MethodError(f"cannot start {command[0]}: {error.strerror}") from None
        try:
            while process.poll() is None and not signals.received() and time.monotonic() < deadline:
                time.sleep(0.02)
        finally:
            with signals.undisturbed():
                _end(process)
        if signals.received() and process.returncode:
            raise Stopped("stopped by a signal; the same command resumes")
        log.seek(0)
        late = f"ddqueue: no answer within {timeout:g} s\n" if time.monotonic() >= deadline else ""
        return process.returncode or bool(late), late + log.read().decode(errors="replace")


def _end(process: "subprocess.Popen[bytes]") -> None:
    """A launcher passes SIGTERM on to its ranks, which SIGKILL would leave running."""
    process.terminate()
    with contextlib.suppress(subprocess.TimeoutExpired):
        process.wait(15)
    process.kill()
    process.wait()


def cause_of_failure(status: int, output: str) -> str:
    """Our own message if there is one, else the start of the launcher's."""
    lines = [line.strip() for line in output.splitlines() if line.strip("-= \t")]
    ours = [line.removeprefix("ddqueue: ") for line in lines if line.startswith("ddqueue: ")]
    return ours[0] if ours and "Traceback" not in ours[0] else f"exit status {status}: {' '.join(lines)[:600]}"
