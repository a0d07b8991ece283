import importlib
import sys

import pytest
import support

SCRIPT = support.ROOT / "scripts/benchmark.py"


@pytest.fixture
def peers(monkeypatch):
    monkeypatch.syspath_prepend(SCRIPT.parent)
    return importlib.import_module("benchmarks.peers")


def test_a_peer_solves_the_same_model():
    done = support.launch([sys.executable, SCRIPT, "--quick", "--model", "jumping", "--peer", "superlu"])
    assert done.returncode == 0, done.stderr
    line = next(line for line in done.stdout.splitlines() if line.startswith("  SuperLU"))
    assert float(line.split("error")[1].split()[0]) < 1e-9


def test_only_a_right_peer_counts(peers, monkeypatch, capsys):
    exact = {"q1.mean_customers": 506, "q1.full_probability": 1 / 6, "q2.mean_customers": 2.763060425}

    def result(seconds, tail=4.307862164e-51):
        return {"seconds": seconds, "bytes": 1e6, "measures": {**exact, "q2.full_probability": tail}}

    results = {
        "survey": {"seconds": 0.01, "states": 4, "pin": 0},
        "auto": result(0.5),
        "multilevel": result(4),
        "SuperLU": result(2),
        "MUMPS": {"failure": "this PETSc was built without mumps"},
        "BiCGStab + ILU, from 0": result(0.1, 1e-17),
        "BiCGStab + ILU, from 1": result(0.1, float("nan")),
    }
    monkeypatch.setattr(peers, "trial", lambda name, *_, **__: results[name])
    peers.run(False, ["light2"], ["superlu", "mumps", "ilu"])
    output = capsys.readouterr().out
    assert "built without mumps" in output
    assert output.splitlines()[-3].split() == ["light2", "SuperLU", "2", "0.5", "4.00", "50", "4", "0.50", "400"]
