"""Model files: TOML with parameters, read by the module of their kind."""

import importlib
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ddqueue.errors import InputError, located, suggestion
from ddqueue.formats.tables import Reader, fold_keys, word
from ddqueue.formats.text import read_text
from ddqueue.models import validation
from ddqueue.models.base import Model

KINDS = ("network", "manufacturing", "closed", "events")

Settings = Mapping[str, float | str]


class ModelFile:
    """A parsed file, from which models with any settings of the parameters can be made."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with located(file=str(path)):
            self._table = _parse(read_text(path))
            ours = {key: self._table.pop(key) for key in list(self._table) if word(key) in ("kind", "parameters")}
            head = fold_keys(ours, ["kind", "parameters"])
            self.kind = validation.known(word(head.get("kind", "network")), KINDS, "kind", "kind")
            self.parameters = validation.named(head.get("parameters", {}), "parameters", "numbers")
            self._refuse_misspelt_head()

    def _refuse_misspelt_head(self) -> None:
        for key in self._table:
            if (hint := suggestion(key, ["kind", "parameters"])).startswith("did") and word(key) != "customers":
                raise InputError(f"unknown key; {hint}", key)

    def model(self, settings: Settings | None = None) -> Model:
        with located(file=str(self.path)):
            reader = Reader(self._work_out(settings or {}))
            model: Model = importlib.import_module(f"ddqueue.formats.kinds.{self.kind}").read(self._table, reader)
        validation.settle(model, _file=str(self.path))
        return model

    def _work_out(self, settings: Settings) -> dict[str, float]:
        """The parameters in the file's order, each from those above it."""
        for name in settings:
            validation.known(name, self.parameters, "--set", "parameter")
        values: dict[str, float] = {}
        for name, raw in self.parameters.items():
            with located(f"--set {name}" if name in settings else f"parameters.{name}"):
                values[name] = validation.real(Reader(values).number(settings.get(name, raw)), "")
        return values


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("is nested too deeply to be a model file") from None
    except ValueError as error:
        raise InputError(f"is not valid TOML: {error}") from None
