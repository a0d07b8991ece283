"""The one place where users' files become text: compression, encodings and line ends."""

import codecs
import functools
import importlib
import io
import re
import unicodedata
import zlib
from collections.abc import Generator
from pathlib import Path
from typing import IO

from ddqueue.errors import InputError
from ddqueue.formats.binary import refuse_binary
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
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}
# Western words hardly ever have three accented letters in a row.
_OTHER_ALPHABET = re.compile("^(?![ \t]*(?:%|//))[^#\n]*?[\udc80-\udcff][^\0-\x7f]{2}", re.MULTILINE)
_PIECE = 1 << 20
_SNIFFED = 4096
_TAR_MARK_AT = 257
_CONTROL = re.compile(rb"[\0-\x08\x0e-\x19]")


def uncompressed(path: Path) -> Path:
    """The path without a suffix such as .gz."""
    return path.with_suffix("") if path.suffix.lower() in COMPRESSIONS else path


def split_sheet(path: Path) -> tuple[Path, str]:
    """The file and the sheet of BOOK.xlsx#SHEET. Any other path names no sheet."""
    found = re.fullmatch(r"(.*?\.xls[xm])#(.+)", path.name, re.IGNORECASE)
    return (path.with_name(found[1]), found[2]) if found else (path, "")


def format_of(path: Path) -> str:
    return uncompressed(split_sheet(path)[0]).suffix.lower()


def compression_of(file: io.BufferedReader) -> str | None:
    """The module that unpacks a file, by its first bytes."""
    return next((module for module, magic in COMPRESSIONS.values() if file.peek(len(magic)).startswith(magic)), None)


def read_data(path: Path, most: int | None = None) -> bytes:
    """A file's contents, unpacked if its first bytes say that it is compressed, or is a tar archive of one file."""
    data = _decompressed(path, most)
    return _only_member(data, most) if data.startswith((b"ustar\0", b"ustar  \0"), _TAR_MARK_AT) else data


class NotPlain(Exception):
    """A file has to be read whole, by `read_data` and `as_utf8`."""


def plain_size(path: Path) -> int:
    """The size of an ordinary file that `read_all` would not refuse; otherwise 0."""
    try:
        size = path.stat().st_size if path.is_file() else 0
    except (OSError, ValueError):
        return 0
    return size if size <= _PIECE or size <= _room() else 0


def plain_pieces(path: Path, length: int) -> Generator[bytes, None, None]:
    """Whole lines of an ASCII file, about `length` bytes at a time, so that it is never held whole; or NotPlain."""
    try:
        with path.open("rb") as file:
            if compression_of(file):
                raise NotPlain
            while piece := file.read(length) + file.readline():
                if not piece.isascii() or b"\0" in piece or piece.endswith(b"\x1a"):
                    raise NotPlain
                yield _with_newlines(piece)
    except OSError:
        raise NotPlain from None


def _only_member(data: bytes, most: int | None) -> bytes:
    import tarfile

    try:
        with tarfile.open(fileobj=io.BytesIO(data), mode="r:") as archive:
            # macOS adds a file of attributes for each real one.
            members = [member for member in archive if member.isfile() and not Path(member.name).name.startswith("._")]
            if any(Path(member.name).name == "index.json" for member in members):
                raise InputError("is in the binary UMB format, which is not read: export the model as .drn or .tra")
            if len(members) != 1 or (file := archive.extractfile(members[0])) is None:
                raise InputError(f"is a tar archive of {len(members)} files: unpack it, and name the one to read")
            return read_all(file, most)
    except tarfile.TarError as error:
        raise InputError(f"is a damaged or incomplete tar archive ({error})") from None


def _decompressed(path: Path, most: int | None) -> bytes:
    try:
        with path.open("rb") as file:
            if (module := compression_of(file)) is None:
                return read_all(file, most)
            library = importlib.import_module(module)
            try:
                with library.open(file) as unpacked:
                    return read_all(unpacked, most)
            except (OSError, EOFError, zlib.error, getattr(library, "LZMAError", OSError)) as error:
                raise InputError(f"is a damaged or incomplete {module} file ({error})") from None
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"cannot be read: {getattr(error, 'strerror', None) or error}") from None


def read_all(file: IO[bytes], most: int | None = None) -> bytes:
    """Up to `most` bytes, or else a quarter of the memory: the arrays made from them need the rest."""
    whole, room = io.BytesIO(), functools.cache(_room)
    while piece := file.read(_PIECE):
        whole.write(piece)
        if most is not None and whole.tell() > most:
            raise InputError(f"is larger than {most >> 20} MiB, the limit for a model file")
        if whole.tell() > _PIECE and whole.tell() > room():
            raise InputError(f"is larger than {format_bytes(room())}, a quarter of the memory that is available")
    return whole.getvalue()


def _room() -> float:
    return available_bytes(Team()) / 4


def as_utf8(data: bytes, names_matter: bool = True) -> bytes:
    """Text in any usual encoding as UTF-8, with plain newlines and spaces, and accents composed.

    With `names_matter`, words in a code page that is not the Western one are refused, except in comments.
    """
    if not data.isascii() or b"\0" in data:
        refuse_binary(data)
        text = _decode(data, names_matter)
        if not text.isascii():
            text = unicodedata.normalize("NFC", _SPACES.sub(" ", _INVISIBLE.sub("", text))).replace("\u2212", "-")
        data = text.encode()
    data = _with_newlines(data)
    if b"\0" in data:
        raise InputError(f"is not a text file: line {line_at(data, data.index(0))} holds a zero byte")
    return data.removesuffix(b"\x1a")


def _with_newlines(data: bytes) -> bytes:
    if b"\r" not in data:
        return data
    # A Windows program that writes CRLF to a file in text mode doubles the CR.
    return data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def line_at(data: bytes, position: int) -> int:
    return data.count(b"\n", 0, position) + 1


def _decode(data: bytes, names_matter: bool) -> str:
    encoding = next((encoding for mark, encoding in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None:
        # Without a mark, UTF-16 shows in the zero byte that each digit and Latin letter has on one side.
        even, odd = data[0:_SNIFFED:2].count(0), data[1:_SNIFFED:2].count(0)
        if max(even, odd) > min(len(data), _SNIFFED) / 4 > 4 * min(even, odd):
            encoding = "utf-16-le" if odd > even else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding not in (None, "utf-8"):
            line = data[: error.start].decode(encoding or "", "replace").count("\n") + 1
            raise InputError(f"line {line} is damaged {encoding} text") from None
    if control := _CONTROL.search(data):
        line = line_at(data, control.start())
        raise InputError(f"is not a text file, nor in a binary format that is known: line {line} holds a control code")
    # Bytes that are not UTF-8 become surrogates here, and then the letters of the Western code page.
    text = data.decode(errors="surrogateescape")
    if names_matter and (foreign := _OTHER_ALPHABET.search(text)):
        line = text.count("\n", 0, foreign.start()) + 1
        raise InputError(f"line {line} is in a code page that cannot be told from its bytes: save the file as UTF-8")
    return text.translate(_WESTERN)
