"""The one place where users' files become text: compression, encodings and line ends."""

import codecs
import importlib
import io
import re
import unicodedata
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from ddqueue.errors import InputError
from ddqueue.parallel.memory import available_bytes, format_bytes
from ddqueue.parallel.team import Team

MOST_MODEL_BYTES = 16 << 20

# The standard library's module for each suffix, and the bytes that such a file begins with.
COMPRESSIONS = {".gz": ("gzip", b"\x1f\x8b"), ".bz2": ("bz2", b"BZh"), ".xz": ("lzma", b"\xfd7zXZ\0")}

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u2060]")
_SPACES = re.compile("[\u00a0\u2007\u2009\u202f\u3000]")
_PIECE = 1 << 24


def uncompressed(path: Path) -> Path:
    """The path without a suffix such as .gz."""
    return path.with_suffix("") if path.suffix.lower() in COMPRESSIONS else path


def format_of(path: Path) -> str:
    return uncompressed(path).suffix.lower()


def read_text(path: Path) -> str:
    """The text of a model file, with plain newlines."""
    limit = f"{MOST_MODEL_BYTES >> 20} MiB, the limit for a model file"
    return as_utf8(read_bytes(path, MOST_MODEL_BYTES, limit)).decode()


def read_data(path: Path) -> bytes:
    """The bytes of a chain file, which may be as large as memory allows."""
    return read_bytes(path, *memory_limit())


def memory_limit() -> tuple[float, str]:
    """The most bytes that a chain file may unpack to, and that in words. The arrays need the rest."""
    most = available_bytes(Team()) / 4
    return most, f"{format_bytes(most)}, a quarter of the memory that is available"


def read_bytes(path: Path, most: float, limit: str) -> bytes:
    """A file's contents, unpacked if its first bytes say that it is compressed."""
    try:
        with path.open("rb") as file:
            head = file.peek(8)
            module = next((module for module, magic in COMPRESSIONS.values() if head.startswith(magic)), None)
            if module is None:
                return read_all(file, most, limit)
            library = importlib.import_module(module)
            try:
                with library.open(file) as unpacked:
                    return read_all(unpacked, most, limit)
            except (OSError, EOFError, zlib.error, getattr(library, "LZMAError", OSError)) as error:
                raise InputError(f"is a damaged or incomplete {module} file ({error})") from None
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"cannot be read: {getattr(error, 'strerror', None) or error}") from None


def read_all(file: IO[bytes], most: float, limit: str) -> bytes:
    whole = io.BytesIO()
    for piece in _pieces(file):
        whole.write(piece)
        if whole.tell() > most:
            raise InputError(f"is larger than {limit}")
    return whole.getvalue()


def _pieces(file: IO[bytes]) -> Iterator[bytes]:
    while piece := file.read(_PIECE):
        yield piece


def as_utf8(data: bytes) -> bytes:
    """Text in any usual encoding as UTF-8, with plain newlines and spaces, and accents composed."""
    if not data.isascii() or b"\0" in data:
        text = _decode(data)
        if not text.isascii():
            text = unicodedata.normalize("NFC", _SPACES.sub(" ", _INVISIBLE.sub("", text))).replace("\u2212", "-")
        data = text.encode()
    if b"\r" in data:
        # A Windows program that writes CRLF to a file in text mode doubles the CR.
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if b"\0" in data:
        raise InputError(f"is not a text file: line {line_at(data, data.index(0))} holds a zero byte")
    return data.removesuffix(b"\x1a")


def line_at(data: bytes, position: int) -> int:
    return data.count(b"\n", 0, position) + 1


def _decode(data: bytes) -> str:
    encoding = next((encoding for mark, encoding in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None:
        # Without a mark, UTF-16 shows in the zero byte that each digit and Latin letter has on one side.
        even, odd = data[0:4096:2].count(0), data[1:4096:2].count(0)
        if max(even, odd) > min(len(data), 4096) / 4 > 4 * min(even, odd):
            encoding = "utf-16-le" if odd > even else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        failure = error
    if encoding is None:
        try:
            return data.decode("cp1252")
        except UnicodeDecodeError as error:
            failure = error
    line = data[: failure.start].decode(encoding or "latin-1", "replace").count("\n") + 1
    raise InputError(f"line {line} is not {(encoding or 'UTF-8 or Windows-1252').upper()} text: save it as UTF-8")
