"""A large .drn file is read a piece at a time, and must give what its whole text gives."""

import gzip

import numpy as np
import pytest

import ddqueue
from ddqueue.formats.chains import words

SIZE = 60
HEADER = f"@type: CTMC\n@reward_models\nr\n@nr_states\n{SIZE}\n@model\n"
RING = HEADER + "".join(
    f"state {k} !{k + 1} [{k}] {'late' * (k > 50)}\n\taction 0 [0] // no cost\n\t\t{(k + 1) % SIZE} : {k + 1}\n"
    for k in range(SIZE)
)


@pytest.fixture
def whole_reads(monkeypatch):
    reads, read_data = [], words.read_data
    monkeypatch.setattr(words, "_BLOCK_BYTES", 200)
    monkeypatch.setattr(words, "read_data", lambda path: reads.append(path) or read_data(path))
    return reads


@pytest.mark.parametrize(
    ("data", "is_plain"),
    [
        (RING.encode(), True),
        (RING.replace("\n", "\r\n").rstrip().encode(), True),
        (RING.replace("state 55", "state\u00a055").encode(), False),
        (RING.encode() + b"\x1a", False),
        (RING.encode("utf-16-le"), False),
        (gzip.compress(RING.encode(), compresslevel=0), False),
        (("//" + "-" * 300 + "\n" + RING).encode(), False),
        (RING.replace("models\nr", "models").replace("@model\n", "@model\n//" + "-" * 300 + "\n").encode(), False),
    ],
    ids=["plain", "crlf", "late-unicode", "end-mark", "utf-16", "gzip", "long-header", "unnamed-reward-far-down"],
)
def test_every_saving_gives_the_same_chain(tmp_path, whole_reads, data, is_plain):
    (path := tmp_path / "ring.drn").write_bytes(data)
    chain, rates = ddqueue.load(path), np.diag(np.arange(1.0, SIZE + 1))
    assert (chain.matrix.toarray() == np.roll(rates, 1, axis=1) - rates).all()
    assert [reward.tolist() for reward in chain.rewards.values()] == [list(range(SIZE))]
    assert np.flatnonzero(chain.labels["late"]).tolist() == list(range(51, SIZE))
    assert (not whole_reads) == is_plain


@pytest.mark.parametrize(
    ("fault", "cause"), [("x", "'x' is not a number"), ("-1", "'-1' is negative"), ("\0", "zero byte")]
)
def test_a_fault_far_down_is_refused_with_its_line(tmp_path, whole_reads, fault, cause):
    (path := tmp_path / "ring.drn").write_text(RING.replace("50 : 50", f"50 : {fault}"))
    with pytest.raises(ddqueue.InputError, match=f"line {HEADER.count(chr(10)) + 3 * 50}.*{cause}"):
        ddqueue.load(path)
