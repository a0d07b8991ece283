"""The one place where users' files become text."""

import codecs
from pathlib import Path

from ddqueue.errors import InputError

MOST_MODEL_BYTES = 16 << 20


def read_text(path: Path) -> str:
    """The text of a model file, with plain newlines."""
    try:
        with path.open("rb") as file:
            data = file.read(MOST_MODEL_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    if len(data) > MOST_MODEL_BYTES:
        raise InputError(f"is larger than {MOST_MODEL_BYTES >> 20} MiB, the limit for a model file")
    try:
        return data.removeprefix(codecs.BOM_UTF8).decode().replace("\r\n", "\n")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"line {line} is not UTF-8 text") from None
