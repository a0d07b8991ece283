"""The `manufacturing` kind of model file."""

import functools
from collections.abc import Mapping
from typing import Any

from ddqueue.formats.tables import Reader, unchanged
from ddqueue.models.manufacturing import Machine, Manufacturing


def read(table: Mapping[str, Any], reader: Reader) -> Manufacturing:
    machines = reader.each(functools.partial(reader.build, Machine))
    return reader.build(Manufacturing, table, machines=machines, measures=unchanged)
