"""Launch mistakes, and `ddqueue doctor`."""

import json
import shutil
import subprocess
import sys

import pytest
from cluster.accidents import SOLVE
from support import call_ddqueue, launch, needs_petsc, run_ddqueue


def hidden(folder, *modules):
    (folder / "sitecustomize.py").write_text(f"import sys\nsys.modules.update(dict.fromkeys({modules}))\n")
    return {"PYTHONPATH": str(folder)}


@needs_petsc
@pytest.mark.parametrize("variable", ["SLURM_STEP_NUM_TASKS", "MV2_COMM_WORLD_SIZE"])
def test_tasks_that_mpi_does_not_join_are_told_the_fix(variable):
    done = run_ddqueue(*SOLVE, env={variable: "4"})
    assert (done.returncode, done.stdout) == (2, "")
    assert "started 4 tasks" in done.stderr and "srun --mpi=pmi" in done.stderr and variable in done.stderr


def test_a_batch_shell_is_one_task_however_many_the_job_has():
    done = run_ddqueue(*SOLVE, "--method=direct", env={"SLURM_NTASKS": "4", "SLURM_PROCID": "0", "SLURM_JOB_ID": "1"})
    assert json.loads(done.stdout)["ranks"] == 1


@needs_petsc
@pytest.mark.parametrize("module", ["mpi4py", "petsc4py"])
def test_a_missing_extra_under_mpiexec_gives_the_install_command_once(module, tmp_path):
    done = run_ddqueue(*SOLVE, "--method=direct", ranks=2, env=hidden(tmp_path, module))
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.count("pip install '.[mpi]'") == 1 and "Traceback" not in done.stderr


@needs_petsc
@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("cc"), reason="needs Linux and a C compiler")
def test_two_mpi_libraries_are_refused_by_name(tmp_path):
    other = tmp_path / "libmpi.so.99"
    subprocess.run(["cc", "-shared", "-xc", "-", "-o", other], input=b"int other_mpi;", check=True)
    done = launch([sys.executable, "-m", "ddqueue", *SOLVE], env={"LD_PRELOAD": str(other)})
    assert (done.returncode, done.stdout) == (2, "")
    assert "different MPI libraries" in done.stderr and str(other) in done.stderr


@needs_petsc
def test_the_doctor_reports_the_stack_and_solves_on_two_ranks():
    done = run_ddqueue("doctor", "--json")
    assert done.returncode == 0, done.stderr
    report = json.loads(done.stdout)
    assert {"numpy", "scipy", "mpi", "petsc"} <= set(report["versions"]) and report["index_bits"] in (32, 64)
    assert report["test"]["ranks"] == 2 and report["test"]["relative_error"] < 1e-8


def test_the_doctor_works_without_the_extra(tmp_path):
    done = run_ddqueue("doctor", env=hidden(tmp_path, "mpi4py", "petsc4py"))
    assert done.returncode == 0, done.stderr
    assert "pip install '.[mpi]'" in done.stdout and "ok: direct, 1 rank" in done.stdout


@needs_petsc
def test_the_doctor_fails_with_a_launcher_that_fails(tmp_path, monkeypatch):
    (tmp_path / "mpiexec").write_text("#!/bin/sh\necho no slots >&2\nexit 9\n")
    (tmp_path / "mpiexec").chmod(0o755)
    monkeypatch.setattr("ddqueue.parallel.launcher.mpiexec", lambda: str(tmp_path / "mpiexec"))
    done = call_ddqueue("doctor")
    assert done.returncode == 1
    assert "FAILED on 2 ranks" in done.stdout and "exit status 9: no slots" in done.stderr
