"""Shared by the cluster tests: a case that takes many steps, and the switch for hooks/sitecustomize.py."""

import os
from pathlib import Path

from support import CASES, cases

(CASE, *_) = cases("tandem3")
MODEL = [CASES / CASE["model"], *(f"--set={name}={value}" for name, value in CASE["set"].items())]
SOLVE = ["solve", *MODEL, "--method", "multilevel", "--json"]


def accident(description, **more):
    folders = [str(Path(__file__).parent / "hooks"), *filter(None, [os.environ.get("PYTHONPATH")])]
    return {"PYTHONPATH": os.pathsep.join(folders), "ACCIDENT": description, **more}
