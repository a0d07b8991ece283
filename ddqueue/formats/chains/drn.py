"""Storm's DRN format: a header of @keys, then each state's line, its action's line and its transitions."""

import re
import reprlib
from pathlib import Path

import numpy as np

from ddqueue.arrays import Floats, Ints
from ddqueue.errors import InputError
from ddqueue.formats.chains.contents import Transitions, not_a_chain, refuse_other_kind
from ddqueue.formats.chains.drn_body import Body
from ddqueue.formats.chains.triples import check_count, check_promise
from ddqueue.formats.chains.words import Text, parse_in_pieces

# Old versions of Storm print six digits of each rate.
_EXIT_TOLERANCE = 1e-4


def read(path: Path) -> Transitions:
    kind, size, reward_names, body = parse_in_pieces(path, b"//", _parse)
    sources, targets, values = body.transitions.arrays()
    states, exits, rewards = body.states.arrays()
    check_count(size, len(states), "states")
    if (repeated := np.bincount(states) > 1).any():
        raise InputError(f"lists state {repeated.argmax()} twice")
    acting, action_rewards = body.actions.arrays()
    if (choices := np.bincount(acting, minlength=1)).max() > 1:
        raise not_a_chain(f"several actions in state {choices.argmax()}, as a decision process does")
    if np.isnan(exits[-1]) and states[-1] not in sources:
        raise InputError(f"state {states[-1]} has no transitions; is the file cut short?")
    found = Transitions(size, sources, targets, values, kind)
    found.labels = {name: np.concatenate(pieces) for name, pieces in body.labels.items()}
    # An action's reward is earned at each step, or at each exit from its state, by a loop too.
    firings = np.ones(size) if kind == "dtmc" else found.sums(values)
    if kind == "ctmc":
        _check_exits(states, exits, firings[states])
    by_state = rewards.reshape(size, len(reward_names))
    if (states[1:] < states[:-1]).any():
        by_state = by_state[np.argsort(states)]
    found.rewards = found.digested_rewards = dict(zip(reward_names, by_state.T, strict=True))
    if action_rewards.any():
        found.rewards = {name: np.array(earned) for name, earned in found.rewards.items()}
        fired = firings[acting]
        for total, earned in zip(found.rewards.values(), action_rewards.reshape(len(acting), -1).T, strict=True):
            if earned.any():
                total[acting] += earned * fired
    return found


def _parse(text: Text) -> tuple[str, int, list[str], Body]:
    kind, size, reward_names = _header(text)
    body = Body(size, len(reward_names), text.length)
    for block in text.blocks():
        body.add(block)
    return kind, size, reward_names, body


def _check_exits(states: Ints, exits: Floats, sums: Floats) -> None:
    wrong = np.abs(exits - sums) > _EXIT_TOLERANCE * sums
    if wrong.any():
        at = wrong.argmax()
        raise InputError(f"state {states[at]} has the exit rate {exits[at]:g}, but its rates add up to {sums[at]:g}")


def _header(text: Text) -> tuple[str, int, list[str]]:
    """The kind of chain, the number of states, and the names of the rewards."""
    keys: dict[str, list[str]] = {}
    while "@model" not in keys:
        words = text.take()
        if not words:
            raise InputError("has no @model line, so it is not a DRN file")
        if words[0].startswith("@"):
            key, *words = " ".join(words).replace(":", " ", 1).split()
            keys[key.lower()] = []
        elif not keys:
            raise text.refusal(f"expected @type, not {reprlib.repr(words[0])}")
        keys[next(reversed(keys))] += words
    kind = " ".join(keys.get("@type", [])).lower()
    refuse_other_kind(kind)
    if kind not in ("ctmc", "dtmc"):
        raise InputError(f"must be CTMC or DTMC, not {reprlib.repr(kind)}", "@type")
    if keys.get("@parameters") or keys.get("@placeholders") or "interval" in "".join(keys.get("@value_type", [])):
        raise InputError("is a parametric or interval model: export it with numbers for all its rates")
    (size,) = text.counts(keys.get("@nr_states", []), 1, "one number under @nr_states above")
    check_promise(text, size, size)
    names = keys.get("@reward_models", [])
    # Storm writes nothing for a reward that has no name.
    first = re.match(r"state \S+ (?:! ?\S+ )?\[([^]]*)", " ".join(text.peek()), re.IGNORECASE)
    if first and first[1].strip() and first[1].count(",") + 1 > len(names):
        if names:
            raise text.refusal("the state has more rewards than @reward_models names")
        names = [str(number + 1) for number in range(first[1].count(",") + 1)]
    if len(set(names)) < len(names):
        raise InputError("names a reward twice", "@reward_models")
    return kind, size, names
