"""The `events` kind of model file."""

import functools
from collections.abc import Mapping
from typing import Any

from ddqueue.errors import InputError
from ddqueue.formats.tables import Reader, unchanged, word
from ddqueue.models.events import Event, Events


def read(table: Mapping[str, Any], reader: Reader) -> Events:
    # Written below a table's heading, `where` would be that table's entry, and could pass for a measure.
    for heading, entries in table.items():
        if isinstance(entries, Mapping) and word(heading) == "measures" and "where" in map(word, entries):
            raise InputError("belongs at the top of the file, above the first table", f"{heading}.where")
    numbers = reader.by_name(reader.number)
    event = functools.partial(reader.build, Event, change=numbers, rate=unchanged, when=unchanged, name=unchanged)

    def bounds(pair: object) -> object:
        return [reader.number(bound) for bound in pair] if isinstance(pair, list) else pair

    return reader.build(
        Events,
        table,
        variables=reader.by_name(bounds),
        events=reader.each(event),
        where=unchanged,
        start=numbers,
        measures=unchanged,
    )
