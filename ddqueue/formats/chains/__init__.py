"""Chain files. Each format's module has `read(path) -> Contents`."""

import importlib
from pathlib import Path

from ddqueue.errors import InputError, located
from ddqueue.formats.chains.contents import Contents
from ddqueue.formats.text import format_of
from ddqueue.models import validation
from ddqueue.models.matrix.description import MarkovChain

READERS = {
    ".tra": "tra",
    ".drn": "drn",
    ".mtx": "market",
    ".npz": "arrays",
    ".npy": "arrays",
    ".csv": "spreadsheet",
    ".tsv": "spreadsheet",
}


def read_chain(path: Path, layout: str | None, start: int | None) -> MarkovChain:
    with located(file=str(path)):
        found: Contents = importlib.import_module(f"{__name__}.{READERS[format_of(path)]}").read(path)
        if found.layout and str(layout or found.layout).strip().lower() != found.layout:
            raise InputError("does not apply: this format says which state each transition leaves", "--layout")
        chain = MarkovChain(
            found.matrix,
            layout=found.layout or layout,
            start=start,
            labels=found.labels,
            rewards=found.rewards,
            _origin=found.origin,
        )
    validation.settle(chain, _file=str(path))
    return chain
