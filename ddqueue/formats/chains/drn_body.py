"""The lines of a DRN file below @model: each state's line, its action's line and its transitions."""

import re

import numpy as np

from ddqueue import kernels
from ddqueue.arrays import Bools, Floats, Ints
from ddqueue.formats.chains.columns import Columns
from ddqueue.formats.chains.triples import read_values
from ddqueue.formats.chains.words import Block, Words

_SEPARATORS = b":,[]!"
# Within a quoted label, these stand in for what would split it.
_SPLITTING, _STAND_INS = b" " + _SEPARATORS, b"\x01\x02\x03\x04\x05\x06"
_QUOTED = re.compile(rb'"([^"\n]*)"')
# No state's or action's line is shorter than this. Anything else takes two bytes at least.
_SHORTEST_LINE = len("state 0")
# In a large file, few transitions take fewer bytes.
_USUAL_TRANSITION = len("\t\t100000 : 1\n")


class Body:
    """Gathers the blocks of lines below @model."""

    def __init__(self, size: int, rewards: int, length: int) -> None:
        self._size, self._rewards, self._current = size, rewards, -1
        self.transitions = Columns(np.int32, np.int32, np.float64)
        self.states = Columns(np.int32, np.float64, np.float64)
        self.actions = Columns(np.int32, np.float64)
        # A header may promise more rewards than a file of this length can hold.
        earnings = min(size * rewards, length // len("0,"))
        self.transitions.reserve(*[length // _USUAL_TRANSITION] * 3)
        self.states.reserve(size, size, earnings)
        self.actions.reserve(size, earnings)
        self.labels: dict[str, list[Ints]] = {}
        self._room: dict[str, np.ndarray] = {}

    def add(self, block: Block) -> None:
        if b'"' in block.text:
            hide = bytes.maketrans(_SPLITTING, _STAND_INS)
            block = Block(_QUOTED.sub(lambda quoted: quoted[1].translate(hide), block.text), block.file, block.position)
        if kernels.load("table") is None or not self._add_plain(block.text):
            self._add_words(Words(block, _SEPARATORS))

    def _add_plain(self, text: bytes) -> bool:
        """The quick way, for lines as Storm writes them. It leaves others to `Words`, which says what is wrong."""
        room = self._room_for(len(text))
        found = kernels.struct("table", "Drn")(size=self._size, rewards=self._rewards, current=self._current, **room)
        if not kernels.run("table", "read_drn", text, found):
            return False
        self._current, moves, states, actions = (
            found.current,
            found.transition_count,
            found.state_count,
            found.action_count,
        )
        self.transitions.append(found.sources[:moves], found.targets[:moves], found.values[:moves])
        self.states.append(found.states[:states], found.exits[:states], found.state_rewards[: states * self._rewards])
        self.actions.append(found.acting[:actions], found.action_rewards[: actions * self._rewards])
        spans = zip(found.label_starts[: found.label_count], found.label_lengths, strict=False)
        for name, label in sorted((text[start : start + length], label) for label, (start, length) in enumerate(spans)):
            self._mark(name, found.marked[: found.mark_count][found.marks[: found.mark_count] == label])
        return True

    def _room_for(self, length: int) -> dict[str, np.ndarray]:
        """Arrays that hold whatever a text of this length may. They are used again, and mostly never touched."""
        if len(self._room.get("values", ())) <= length // 2:
            # With twice the need, the next blocks fit too.
            rewards = (2 * (length + 1) // _SHORTEST_LINE + 2) * self._rewards
            layout = {
                "sources targets states acting marked marks": (length + 1, np.int32),
                "label_starts label_lengths": (length + 1, np.int64),
                "values exits": (length + 1, np.float64),
                "state_rewards action_rewards": (rewards, np.float64),
            }
            self._room = {name: np.empty(*kind) for names, kind in layout.items() for name in names.split()}
        return self._room

    def _mark(self, label: bytes, states: Ints) -> None:
        self.labels.setdefault(label.translate(bytes.maketrans(_STAND_INS, _SPLITTING)).decode(), []).append(states)

    def _add_words(self, words: Words) -> None:
        firsts, lengths = words.firsts, words.lengths
        is_state, is_action = words.begin_with(b"sS")[firsts], words.begin_with(b"aA")[firsts]
        for lines, keyword in ((is_state, b"state"), (is_action, b"action")):
            words.require(words.spell(firsts[lines], keyword), firsts[lines], "expected 'state' or 'action', not {}")
        words.require(lengths[is_state] > 1, firsts[is_state], "expected the number of the state")
        states = words.states(firsts[is_state] + 1, 0, self._size)
        owners = np.append(np.int32(self._current), states)[np.cumsum(is_state)]
        words.require(owners >= 0, firsts, "expected 'state', not {}")
        self._current = int(states[-1]) if len(states) else self._current
        moves = ~is_state & ~is_action
        words.require(lengths[moves] == 2, firsts[moves], "expected 'target : value'")
        targets = words.states(firsts[moves], 0, self._size)
        self.transitions.append(owners[moves], targets, read_values(words, firsts[moves] + 1, False))
        depth = words.count_before(b"[") - words.count_before(b"]")
        bracketed = depth > words.spread(depth[firsts])
        self.actions.append(owners[is_action], self._rewards_of(words, is_action, bracketed))
        self._add_states(words, is_state, states, bracketed)

    def _rewards_of(self, words: Words, lines: Bools, bracketed: Bools) -> Floats:
        """The rewards in brackets on some lines, line after line. A line with no brackets earns nothing."""
        found = np.flatnonzero(bracketed)
        line = np.searchsorted(words.firsts, found, side="right") - 1
        counts = np.bincount(line, minlength=len(lines))[lines]
        cause = f"expected {self._rewards} rewards in brackets"
        words.require((counts == self._rewards) | (counts == 0), words.firsts[lines], cause)
        rewards = np.zeros((len(counts), self._rewards))
        found = found[lines[line]]
        # Most rewards are 0, which needs no parsing.
        earning = (words.ends[found] - words.starts[found] > 1) | (words.bytes[words.starts[found]] != ord("0"))
        values = np.zeros(len(found))
        values[earning] = words.numbers(found[earning])
        rewards[counts > 0] = values.reshape((counts > 0).sum(), self._rewards)
        return rewards.reshape(-1)

    def _add_states(self, words: Words, is_state: Bools, states: Ints, bracketed: Bools) -> None:
        """The rest of the lines `state NUMBER !EXIT [REWARD, …] LABEL …`."""
        rest, line = words.spread(is_state) & (words.column > 1), words.spread(np.cumsum(is_state) - 1)
        is_exit = rest & (words.bytes[words.starts - 1] == ord("!"))
        exits = np.full(len(states), np.nan)
        exits[line[is_exit]] = words.numbers(np.flatnonzero(is_exit))
        self.states.append(states, exits, self._rewards_of(words, is_state, bracketed))
        marks = np.flatnonzero(rest & ~is_exit & ~bracketed)
        names, which = words.names(marks)
        for place, name in enumerate(names):
            self._mark(name.encode(), states[line[marks[which == place]]])
