"""A dense matrix in CSV, with what people put around it: a title, state names, empty cells and notes."""

import csv
import io
import math
import re
import reprlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ddqueue.arrays import Floats
from ddqueue.errors import InputError
from ddqueue.formats.chains import cells
from ddqueue.formats.chains.contents import Contents
from ddqueue.formats.chains.frame import Row, Table, find_table
from ddqueue.formats.text import as_utf8, read_data
from ddqueue.models.matrix.description import Origin

_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*\n', re.IGNORECASE)
_QUOTED = re.compile(r'"[^"\n]*"')
_SAMPLE_LINES = 200


def read(path: Path) -> Contents:
    data = read_data(path)
    if data.startswith(b"PK\x03\x04"):
        raise InputError("is a workbook or an archive, not text: save the sheet as CSV")
    contents = parse(as_utf8(data, names_matter=False).decode())
    if not "".join(contents.origin.names).isascii():
        as_utf8(data)  # A title may be in any code page, but the states' names are shown.
    return contents


def parse(text: str) -> Contents:
    failures = []
    for delimiter in _delimiters(text):
        try:
            table = find_table(list(_rows(text, delimiter)))
            matrix = _matrix(table, delimiter)
        except InputError as failure:
            failures.append(failure)
        else:
            return Contents(matrix, origin=Origin(_Places([row.line for row in table.rows], table.names), table.names))
    raise failures[0]


@dataclass(frozen=True)
class _Places:
    lines: list[int]
    names: list[str]

    def __call__(self, layout: str, index: int) -> str:
        name = f" ('{self.names[index]}')" if self.names else ""
        return f"row {index + 1}{name} on line {self.lines[index]}" if layout == "rows" else f"column {index + 1}{name}"


def _delimiters(text: str) -> list[str]:
    """Those that at least half of the lines with digits hold, the likeliest first. Else spaces."""
    if declared := _DECLARED.match(text):
        return [declared[1]] if declared[1] != '"' else [","]
    lines = [_QUOTED.sub("0", line).strip(" ") for line in text.split("\n", _SAMPLE_LINES)[:_SAMPLE_LINES]]
    lines = [line for line in lines if re.search(r"\d", line)]
    common = [mark for mark in ";\t|," if 2 * sum(mark in line for line in lines) >= len(lines)]
    # A comma beside one of the others is a decimal comma, unless tabs merely pad the cells.
    if ";" in common or "|" in common:
        return common[:1]
    if any(re.search(r",[ ]*\t|\t[ ]*,", line) for line in lines) and "," in common:
        return [",", "\t"]
    return common[:1] or [" ", ","]


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    """The lines that are not blank. One that holds only delimiters is a row of empty cells."""
    if delimiter == " ":
        text = "\n".join(line.strip() for line in text.replace("\t", " ").split("\n"))
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            stripped = [cell.strip() for cell in row]
            if stripped not in ([], [""]) and not (reader.line_num == 1 and _DECLARED.match(text)):
                yield Row.of(reader.line_num, stripped)
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: {error}") from None


def _matrix(table: Table, delimiter: str) -> Floats:
    size = len(table.rows)
    # Plain numbers leave nothing to decide, unless semicolons suggest that their points group thousands.
    sure = delimiter != ";" and all(row.rest is not None and "," not in row.first for row in table.rows)
    marked = ((row.line, cell) for row in table.rows for cell in row.cells if cell not in ("", "0"))
    thousands = "" if sure else cells.thousands_mark(marked, delimiter)
    matrix = np.zeros((size, size))
    for values, row in zip(matrix, table.rows, strict=True):
        if row.rest is not None and thousands != ".":
            values[0], values[1 : 1 + len(row.rest)] = _value(row, row.first, thousands), row.rest
        else:
            values[: len(row.cells)] = [_value(row, cell, thousands) for cell in row.cells]
    return matrix if table.columns is None else matrix[:, table.columns]


def _value(row: Row, cell: str, thousands: str) -> float:
    try:
        value = cells.value(cell, thousands)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"line {row.line}: {reprlib.repr(cell)} is not a finite number")
    return value
