"""Splits lines of text into words and numbers with array operations, a block at a time."""

import contextlib
import re
import reprlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np

from ddqueue import kernels
from ddqueue.arrays import Bools, Floats, Ints
from ddqueue.errors import InputError
from ddqueue.formats.text import NotPlain, as_utf8, line_at, plain_pieces, plain_size, read_data

T = TypeVar("T")

_BLOCK_BYTES = 1 << 19
_LONGEST_NAME = 256
_SPACE = ord(" ")


@dataclass(frozen=True)
class Block:
    """Whole lines of a file, without their comments, and where in the file they begin."""

    text: bytes
    file: bytes
    position: int

    def refusal(self, line: int, cause: str) -> InputError:
        return InputError(f"line {line_at(self.file, self.position) + line}: {cause}")

    def plain_lines(
        self, states: int, values: int, base: int, size: int, named: bool = False
    ) -> tuple[Ints, Floats] | None:
        """The quick way, for lines of so many states and finite values; with `named`, a word may follow.

        It returns the states (from 0) and the values by column. None leaves the block to `Words`, which reads
        more and says what is wrong.
        """
        if kernels.load("table") is None:
            return None
        # Each number takes a digit and a blank at least.
        room = np.empty(len(self.text) // 2 + states + values)
        rows = kernels.run("table", "read_table", self.text, states + values, named, room)
        if rows <= 0:
            return None
        table = room[: rows * (states + values)].reshape(rows, -1).T.copy()
        numbers = table[:states] - base
        if not (numbers.min() >= 0 and numbers.max() < size and np.isfinite(table[states:]).all()):
            return None
        whole = numbers.astype(np.int32)
        return (whole, table[states:].copy()) if (whole == numbers).all() else None


class Text:
    """A file's text, and how far it has been read.

    If `data` is only the start of a file of `length` bytes, `blocks` goes on with the `rest`. Refusals of those
    blocks have the wrong line, so `parse_in_pieces` gets them again from the whole text.
    """

    def __init__(self, data: bytes, comment: bytes = b"#", rest: Iterable[bytes] = (), length: int = 0) -> None:
        self.data, self.position, self.length, self._rest = data, 0, length or len(data), rest
        self._comment = comment
        self._comments = re.compile(re.escape(comment) + rb"[^\n]*")
        self._content = re.compile(rb"^[ \t]*(?!%s)\S.*" % re.escape(comment), re.MULTILINE)
        self._last = 0

    def peek(self, comments: bool = True) -> list[str]:
        """The words of the next line that is neither blank nor a comment; none at the end."""
        found = self._content.search(self.data, self.position)
        self._last = found.start() if found else len(self.data)
        return (found[0].partition(self._comment)[0] if comments else found[0]).decode().split() if found else []

    def take(self, comments: bool = True) -> list[str]:
        """Without `comments`, the comment sign within the line is a letter like any other."""
        words = self.peek(comments)
        self.position = self.data.find(b"\n", self._last) + 1 or len(self.data)
        return words

    def refusal(self, cause: str) -> InputError:
        """About the line that was looked at last."""
        return InputError(f"line {line_at(self.data, self._last)}: {cause}")

    def counts(self, words: list[str], how_many: int, expected: str) -> list[int]:
        if len(words) != how_many or not all(re.fullmatch(r"[0-9]{1,30}", word) for word in words):
            raise self.refusal(f"expected {expected}, not {reprlib.repr(' '.join(words))}")
        return [int(word) for word in words]

    def blocks(self) -> Iterator[Block]:
        """The rest of the file."""
        position = self.position
        while position < len(self.data):
            end = self.data.find(b"\n", position + _BLOCK_BYTES) + 1 or len(self.data)
            yield Block(self._without_comments(self.data[position:end]), self.data, position)
            position = end
        for piece in self._rest:
            yield Block(self._without_comments(piece), piece, 0)

    def _without_comments(self, text: bytes) -> bytes:
        return self._comments.sub(b"", text) if self._comment[:1] in text else text


def parse_in_pieces(path: Path, comment: bytes, parse: Callable[[Text], T]) -> T:
    """Reads a large file without holding its text, if it is plain and sound. `parse` takes a header, then blocks."""
    if (length := plain_size(path)) > 2 * _BLOCK_BYTES:
        with contextlib.suppress(NotPlain, InputError), contextlib.closing(plain_pieces(path, _BLOCK_BYTES)) as pieces:
            text = Text(next(pieces, b""), comment, pieces, length)
            parsed = parse(text)
            # A header that reaches the end of the first piece may have been cut short there.
            if text.peek():
                return parsed
    return parse(Text(as_utf8(read_data(path)), comment))


class Words:
    """The words of a block. Each has its `line` in the block and its `column` in that line, both from 0.

    Methods take the words that they work on as an array of their numbers.
    """

    def __init__(self, block: Block, separators: bytes = b"") -> None:
        self.block, self.bytes = block, np.frombuffer(block.text, np.uint8)
        blanks = b" \t\n\v\f" + separators
        spaced = block.text.translate(bytes.maketrans(blanks, b" " * len(blanks)))
        edges = np.flatnonzero(np.diff(np.frombuffer(spaced, np.uint8) == _SPACE, prepend=True, append=True))
        self.starts, self.ends = edges[::2], edges[1::2]
        self.line = self.count_before(b"\n")
        self.firsts = np.flatnonzero(np.diff(self.line, prepend=-1))
        self.lengths = np.diff(self.firsts, append=len(self.starts))
        self.column = np.arange(len(self.starts)) - self.spread(self.firsts)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """From one value for each line that has words, one for each word."""
        return np.repeat(values, self.lengths)

    def count_before(self, letter: bytes) -> Ints:
        """How often a letter occurs in the block before each word."""
        following = np.searchsorted(self.starts, np.flatnonzero(self.bytes == ord(letter)), side="right")
        return np.cumsum(np.bincount(following, minlength=len(self.starts) + 1))[:-1]

    def begin_with(self, letters: bytes) -> Bools:
        wanted = np.zeros(256, bool)
        wanted[list(letters)] = True
        return wanted[self.bytes[self.starts]]

    def spell(self, words: Ints, keyword: bytes) -> Bools:
        """Which words are this one of small letters, in either letter case."""
        starts = self.starts[words]
        alike = self.ends[words] - starts == len(keyword)
        for place, letter in enumerate(keyword):
            alike &= self.bytes.take(starts + place, mode="clip") | _SPACE == letter
        return alike

    def shown(self, word: int) -> str:
        return reprlib.repr(self.block.text[self.starts[word] : self.ends[word]].decode(errors="replace"))

    def require(self, holds: Bools, words: Ints, cause: str) -> None:
        """Refuse the first word for which a condition fails; {} in the cause stands for it."""
        if not holds.all():
            word = int(words[holds.argmin()])
            raise self.block.refusal(int(self.line[word]), cause.replace("{}", self.shown(word)))

    def numbers(self, words: Ints) -> Floats:
        """The finite values of words that are decimal numbers or fractions."""
        sizes = self.ends[words] - self.starts[words] + 1
        stops = np.cumsum(sizes)
        letters = self.bytes.take(np.repeat(self.ends[words] + 1 - stops, sizes) + np.arange(sizes.sum()), mode="clip")
        letters[stops - 1] = _SPACE
        slashes = np.flatnonzero(letters == ord("/"))
        fractions = np.searchsorted(stops, slashes, side="right")
        letters[slashes] = _SPACE
        values = _loaded(letters.tobytes())
        if values is None or len(values) != len(words) + len(slashes) or (np.diff(fractions) == 0).any():
            readable = [_NUMBER.fullmatch(self.block.text, self.starts[word], self.ends[word]) for word in words]
            self.require(np.array(readable, bool), words, "{} is not a number (decimals are written with a point)")
            raise self.block.refusal(0, "the numbers from here on cannot be read")
        if len(slashes):
            below = fractions + 1 + np.arange(len(slashes))
            with np.errstate(all="ignore"):
                values[below - 1] /= np.where(np.isfinite(values[below]), values[below], np.nan)
            values = np.delete(values, below)
        self.require(np.isfinite(values), words, "{} is not a finite number")
        return values

    def states(self, words: Ints, base: int, size: int) -> Ints:
        """The states, counted from 0, that words name when counting from `base`."""
        values = self.numbers(words) - base
        cause = f"{{}} is not a state: they are numbered from {base} to {size - 1 + base}"
        self.require((values >= 0) & (values < size) & (values == np.floor(values)), words, cause)
        return values.astype(np.int32)

    def names(self, words: Ints) -> tuple[list[str], Ints]:
        """The different texts of some words, and which of them each word has."""
        sizes = self.ends[words] - self.starts[words]
        self.require(sizes <= _LONGEST_NAME, words, "{} is too long for a name")
        places = np.arange(sizes.max(initial=1))
        letters = self.bytes.take(self.starts[words, None] + places, mode="clip") * (places < sizes[:, None])
        texts, which = np.unique(letters.view(f"S{len(places)}").reshape(-1), return_inverse=True)
        return [text.decode() for text in texts], which


_DECIMAL = rb"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
_NUMBER = re.compile(_DECIMAL + rb"(?:/" + _DECIMAL + rb")?")


def _loaded(line: bytes) -> Floats | None:
    # Outside printable ASCII, some bytes would pass for spaces.
    with contextlib.suppress(ValueError):
        if line.isascii() and (text := line.decode()).isprintable() and not text.isspace():
            return np.loadtxt([text], comments=None, ndmin=1) if text else np.empty(0)
    return None


def joined(pieces: list[tuple[np.ndarray, ...]], *dtypes: type) -> list[np.ndarray]:
    """The blocks' arrays, joined column by column."""
    return [np.concatenate([np.empty(0, dtype), *(piece[k] for piece in pieces)]) for k, dtype in enumerate(dtypes)]
