"""A result folder: result.json, details.json, and the distribution's files.

result.json goes first when a result is replaced, and comes back last, so it never stands beside another run's arrays.
"""

import json
import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from ddqueue.chain.distribution import Distribution, ListedDistribution
from ddqueue.chain.functions import Product, SumOfProducts
from ddqueue.formats import atomic, provenance
from ddqueue.formats.distribution_files import PROBABILITIES, STATES, write_drafts
from ddqueue.results.base import Result

RESULT, DETAILS = "result.json", "details.json"


def result_text(result: Result) -> str:
    """What `--json` prints and result.json holds: the result, and a record of what made it."""
    record = result.to_dict()
    record.setdefault("options", result.options)
    if "model" not in record:
        record["model"] = None if result._model is None else provenance.model_record(result._model)
    record.setdefault("versions", provenance.versions())
    return json.dumps(record, indent=2, allow_nan=False, default=str)


def save(result: Result, directory: str | os.PathLike[str], distribution: bool = True) -> None:
    """Write a result folder. Collective."""
    stored = result._distribution
    team = result._team if stored is None else stored.team
    folder = atomic.prepare_folder(team, directory, "--output")
    drafts: list[tuple[Path, Path]] = []
    try:
        errors, checksums = None, {}
        if distribution and stored is not None and stored.has_states:
            stored = stored.whole()
            errors = _error_bounds(stored, result.tol)
            for draft, path, checksum in write_drafts(stored, result.states or 0, folder):
                drafts.append((draft, path))
                checksums[path.name] = checksum
        atomic.on_first_rank(team, lambda: _finish(result, errors, checksums, folder, drafts))
    finally:
        for draft, _ in drafts:
            atomic.discard(draft)


def _error_bounds(distribution: Distribution, tol: float) -> dict[str, float]:
    """The mean of any f is right to relative · mean |f| + absolute · max |f|. Collective."""
    if (bounds := getattr(distribution, "error_bounds", None)) is not None:
        return bounds
    if not isinstance(distribution, ListedDistribution):
        return {"relative": 0.0, "absolute": distribution.mean(SumOfProducts([Product()])).error}
    team, probabilities, errors = distribution.team, distribution.probabilities, distribution.errors
    sharp = errors < probabilities * (tol / 2)
    relative = team.max(float(np.max(errors[sharp] / probabilities[sharp], initial=0.0)))
    return {"relative": relative, "absolute": team.sum(float(errors[~sharp].sum()))}


def _finish(
    result: Result, errors: Any, checksums: dict[str, str], folder: Path, drafts: list[tuple[Path, Path]]
) -> None:
    details = {
        "history": [error if math.isfinite(error) else None for error in result.history],
        "errors": errors,
        "checksums": checksums,
        "model": None if result._model is None else result._model._describe(),
    }
    for name, text in ((DETAILS, json.dumps(details, default=str)), (RESULT, result_text(result))):
        drafts.append((atomic.draft_of(folder / name), folder / name))
        with atomic.writing_to(folder / name):
            atomic.write_durably(drafts[-1][0], f"{text}\n".encode())
    for name in (RESULT, PROBABILITIES, STATES):
        with atomic.writing_to(folder / name):
            (folder / name).unlink(missing_ok=True)
    for draft, path in drafts:
        atomic.publish(draft, path)
