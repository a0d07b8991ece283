"""Lines of `from to value`, which .tra and .mtx files share."""

import numpy as np

from ddqueue.arrays import Floats, Ints
from ddqueue.errors import InputError
from ddqueue.formats.chains.words import Block, Text, Words, joined
from ddqueue.models.matrix.entries import NOISE, check_size

Triples = tuple[Ints, Ints, Floats]

_NUMERALS = b"0123456789+-."
# A negative value above this may be noise, which only its whole row can tell. One below it is refused with its line.
_SURELY_NEGATIVE = -1e-6


def check_promise(text: Text, states: int, entries: int, shortest: int = 4) -> None:
    """Refuse a header that the rest of the file is too short for, before anything is allocated."""
    if entries * shortest > text.length - text.position + 1:
        raise text.refusal(f"the header promises {entries:,} entries, which is more than the file holds")
    try:
        check_size(states, entries)
    except InputError as error:
        raise text.refusal(error.cause) from None


def check_count(promised: int, found: int, what: str) -> None:
    if found != promised:
        cut = "; is it cut short?" if found < promised else ""
        raise InputError(f"the header promises {promised:,} {what}, but the file holds {found:,}{cut}")


def read_triples(text: Text, base: int, size: int, transitions: bool, signed: bool = False) -> Triples:
    """The rest of a file. `transitions` may name an action, and may be in PRISM's rows form.

    Their values are not negative, unless they are `signed`, as rewards are.
    """
    signed = signed or not transitions
    first = text.peek()
    rows_form = transitions and (len(first) == 1 or ":" in "".join(first[1:2]))
    pieces = [
        _rows(block, base, size, signed)
        if rows_form
        else _plain(block, base, size, transitions, signed) or _general(block, base, size, transitions, signed)
        for block in text.blocks()
    ]
    sources, targets, values = joined(list(pieces), np.int32, np.int32, np.float64)
    return sources, targets, values


def _plain(block: Block, base: int, size: int, transitions: bool, signed: bool) -> Triples | None:
    found = block.plain_lines(2, 1, base, size, named=transitions)
    if found is None:
        return None
    (sources, targets), (values,) = found
    return None if not signed and values.min() < 0 else (sources, targets, values)


def _general(block: Block, base: int, size: int, transitions: bool, signed: bool) -> Triples:
    words = Words(block)
    firsts, lengths = words.firsts, words.lengths
    form = "'from to value'" if transitions else "'row column value'"
    words.require(lengths >= 3, firsts, f"expected {form}, but the line is too short")
    extra = np.flatnonzero(words.column == 3)
    action = ~words.begin_with(_NUMERALS)[extra] & transitions & (words.spread(lengths)[extra] == 4)
    words.require(action, extra, f"expected {form}, but {{}} follows")
    return (
        words.states(firsts, base, size),
        words.states(firsts + 1, base, size),
        read_values(words, firsts + 2, signed),
    )


def _rows(block: Block, base: int, size: int, signed: bool) -> Triples:
    """Lines of `from value:to value:to:action …`."""
    words = Words(block, b":")
    after_colon = (words.bytes[words.starts - 1] == ord(":")) & (words.column > 0)
    rates = np.flatnonzero((words.column > 0) & ~after_colon)
    words.require(np.append(after_colon, False)[rates + 1], rates, "expected 'value:to', not {}")
    words.require(~np.append(after_colon, False)[words.firsts + 1], words.firsts, "expected a state before {}")
    sources = words.spread(words.states(words.firsts, base, size))[rates]
    return sources, words.states(rates + 1, base, size), read_values(words, rates, signed)


def read_values(words: Words, which: Ints, signed: bool) -> Floats:
    numbers = words.numbers(which)
    if not signed:
        least = min(_SURELY_NEGATIVE, -NOISE * numbers.max(initial=0))
        words.require(numbers >= least, which, "{} is negative, which a rate or a probability cannot be")
    return numbers
