"""The models of a sweep: one for each setting of the varied parameters."""

import itertools
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from ddqueue.analysis.ranges import MOST_VALUES, numbers
from ddqueue.analysis.requests import with_measures
from ddqueue.errors import InputError, located
from ddqueue.formats.loading import as_model, is_chain_file
from ddqueue.formats.model_file import ModelFile, Settings
from ddqueue.models import validation
from ddqueue.models.base import Model

Setting = dict[str, float]


def varied_values(vary: object) -> dict[str, list[float]]:
    values = {}
    for name, given in validation.named(vary, "--vary", "parameters and their values").items():
        with located(f"--vary {name}"):
            values[name] = numbers(given)
    if not values:
        raise InputError("name at least one parameter", "--vary")
    if (count := math.prod(map(len, values.values()))) > MOST_VALUES:
        raise InputError(f"makes {count:,} points, and the limit is {MOST_VALUES:,}", "--vary")
    return values


class Family:
    """A model file, or a function that takes the parameters by keyword and returns a model."""

    def __init__(self, source: Any, vary: object, fixed: Settings, asked: Sequence[str], needed: Sequence[str]) -> None:
        """`asked` are measures to add and to show, and `needed` those only to add."""
        self._values, self._fixed, self._asked, self._needed = varied_values(vary), dict(fixed), asked, needed
        self.settings = [dict(zip(self._values, row, strict=True)) for row in itertools.product(*self._values.values())]
        for name in self._values.keys() & self._fixed.keys():
            raise InputError(f"'{name}' is varied, so it cannot be set too", "--set")
        self._make, self._file, self.file = source, None, ""
        if is_chain_file(source):
            raise InputError("a chain file has no parameters to vary", file=str(source))
        if isinstance(source, str | os.PathLike):
            self._file, self.file = ModelFile(Path(source)), os.fspath(source)
            with located(file=str(source)):
                for name in self._values:
                    validation.known(name, self._file.parameters, "--vary", "parameter")
        elif not callable(source):
            raise InputError(
                f"cannot sweep a {type(source).__name__}: give a model file, or a function of the parameters"
            )

    def model(self, setting: Setting) -> Model:
        return with_measures(self._plain_model(setting), [*self._asked, *self._needed])[0]

    def _plain_model(self, setting: Setting) -> Model:
        settings = {**self._fixed, **setting}
        return self._file.model(settings) if self._file else as_model(self._make(**settings))

    def parameters(self, setting: Setting) -> Mapping[str, Any]:
        """Every parameter's value, those that follow from the varied ones included."""
        settings = {**self._fixed, **setting}
        if self._file:
            return self._file._work_out(settings)
        return {name: value for name, value in settings.items() if isinstance(value, int | float)}

    def names(self) -> tuple[list[str], list[str], list[str]]:
        """The measures, those of them that were asked for, and the parameters.

        They are read from the first and the last valid model. If there is none, the input as a whole is bad.
        """
        ends = [self._first_valid(self.settings), self._first_valid(reversed(self.settings))]
        measures = [name for _, model in ends for name in model._formulation.measures()]
        shown = [name for setting, _ in ends for name in with_measures(self._plain_model(setting), self._asked)[1]]
        return list(dict.fromkeys(measures)), list(dict.fromkeys(shown)), list(self.parameters(ends[0][0]))

    def first_model(self) -> Model:
        return self._first_valid(self.settings)[1]

    def _first_valid(self, settings: Iterable[Setting]) -> tuple[Setting, Model]:
        first: Exception | None = None
        for setting in settings:
            try:
                model = self.model(setting)
                with located(file=model._file):
                    model._formulation.measures()
                return setting, model
            except Exception as error:  # a user's function may raise anything
                first = first or error
        assert first is not None
        raise first

    def path(self) -> list[int]:
        """The settings' places in an order in which each differs from the last by one step of one parameter."""
        order = [0]
        for values in self._values.values():
            steps = range(len(values))
            order = [
                place * len(steps) + step
                for turn, place in enumerate(order)
                for step in steps[:: -1 if turn % 2 else 1]
            ]
        return order
