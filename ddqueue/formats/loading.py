"""Turns whatever a user passes into a model."""

import os
from pathlib import Path
from typing import Any

from ddqueue.errors import InputError
from ddqueue.formats.model_file import ModelFile, Settings
from ddqueue.models.base import Model


def load(
    path: str | os.PathLike[str], set: Settings | None = None, *, layout: str | None = None, start: int | None = None
) -> Model:
    """Read a model file, with `set` replacing its parameters, or a chain file with its `layout` and `start`."""
    if layout is not None or start is not None:
        raise InputError("--layout and --start apply to chain files only", file=str(path))
    return ModelFile(Path(path)).model(set)


def as_model(source: Any) -> Model:
    """A model, or the model in a file."""
    if isinstance(source, Model):
        return source
    if isinstance(source, str | os.PathLike):
        return load(source)
    raise InputError(f"cannot solve a {type(source).__name__}: give a model or a file's path")
