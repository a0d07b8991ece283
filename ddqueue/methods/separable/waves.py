"""Transforms without a matrix, for long queues whose rates are constant once all the servers are busy.

There BBᵀ is Toeplitz, so a mode's flows over the edges are a sine wave, and the mode is Bᵀ times that wave.
With one server the waves are those of an FFT.
"""

import math
from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from ddqueue.arrays import Floats
from ddqueue.methods.separable.spectrum import EVERY, Spectrum, decompose_densely, edge_flows
from ddqueue.methods.separable.structure import Line
from ddqueue.parallel.team import Team

# From this length on, waves beat dense products (docs/methods/separable.md has the measurement).
WAVE_LEVELS = 256
# Waves with a phase need this many levels for each server.
LEVELS_PER_SERVER = 16


def _values(line: Line, angles: Floats) -> Floats:
    up, down = math.sqrt(line.up[0]), math.sqrt(line.down[-1])
    return ((line.up[0] - line.down[-1]) / (up + down)) ** 2 + 4 * up * down * np.sin(angles / 2) ** 2


class WaveSpectrum(Spectrum):
    """Mode k > 0 has a wave with the k-th angle, and that squared norm."""

    def __init__(self, line: Line, angles: Floats, squared_norms: Floats | float) -> None:
        self.line, self.values = line, np.append(0, _values(line, angles))
        self._scales = np.append(0, (self.values[1:] * squared_norms) ** -0.5)

    @abstractmethod
    def _analyse(self, flows: Floats) -> Floats:
        """Along the last axis, from the n + 1 edges to the n modes: the product with each wave."""

    @abstractmethod
    def _synthesise(self, modes: Floats) -> Floats:
        """Its transpose: the sum of the waves."""

    def to_modes(self, array: Floats, axis: int, levels: slice = EVERY) -> Floats:
        given = np.moveaxis(array, axis, -1)
        lines = np.zeros((*given.shape[:-1], len(self.line)))
        lines[..., levels] = given
        modes = self._analyse(edge_flows(self.line, lines)) * self._scales
        modes[..., 0] = lines @ self.line.root
        return np.moveaxis(modes, -1, axis)

    def to_levels(self, array: Floats, axis: int, levels: slice = EVERY) -> Floats:
        modes, line = np.moveaxis(array, axis, -1), self.line
        flows = self._synthesise(modes * self._scales)
        lines = np.sqrt(line.up[levels]) * flows[..., 1:][..., levels] + line.root[levels] * modes[..., :1]
        return np.moveaxis(lines - np.sqrt(line.down[levels]) * flows[..., :-1][..., levels], -1, axis)


class FourierSpectrum(WaveSpectrum):
    def __init__(self, line: Line) -> None:
        super().__init__(line, np.arange(1, len(line)) * (np.pi / len(line)), len(line) / 2)

    def _analyse(self, flows: Floats) -> Floats:
        return self._synthesise(flows)[..., :-1]

    def _synthesise(self, modes: Floats) -> Floats:
        return np.fft.rfft(modes, 2 * len(self.line)).imag


def _head_ratios(line: Line, servers: int, angles: Floats) -> Floats:
    """Each wave's flow over edge e + 1 divided by that over edge e, for e = 1 … servers."""
    values, links = _values(line, angles), np.sqrt(line.up[0]) * np.sqrt(line.down[: servers + 1])
    ratios = np.full((servers + 1, len(angles)), np.inf)
    for edge in range(1, servers + 1):
        ratios[edge] = (line.up[0] + line.down[edge] - values - links[edge - 1] / ratios[edge - 1]) / links[edge]
    return ratios[1:]


def wave_angles(line: Line, servers: int) -> Floats | None:
    """By bisection on the phase that a wave gains from edge 0 to edge n, which is kπ for mode k.

    None if some mode is not a wave, as in a lightly loaded queue, where the slowest stay among the servers.
    """
    tail, order = len(line) - servers, np.arange(1, len(line))

    def beyond(angles: Floats) -> Floats:
        ratios = _head_ratios(line, servers, angles)
        turns = (ratios[:-1] < 0).sum(axis=0) - order
        return turns * np.pi + np.arctan2(np.sin(angles), ratios[-1] - np.cos(angles)) + tail * angles

    low = np.maximum((order - servers) * np.pi, 0.5) / tail
    high = np.minimum(order * np.pi + 0.5, tail * np.pi - 0.5) / tail
    low = np.minimum(low - 0.25 / tail, high)
    if not ((beyond(low) < 0) & (beyond(high) > 0)).all():
        return None
    for _ in range(56 + servers.bit_length()):
        middle = (low + high) / 2
        over = beyond(middle) > 0
        low, high = np.where(over, low, middle), np.where(over, middle, high)
    return low


class PhasedSpectrum(WaveSpectrum):
    """The wave sin(jθ), j edges below the top, is summed as sin(aθ + bθ): products with √n rows, not n."""

    def __init__(self, line: Line, servers: int, angles: Floats) -> None:
        tail, ratios = len(line) - servers, _head_ratios(line, servers, angles)
        joint = (np.sin(tail * angles) + ratios[-1] * np.sin((tail - 1) * angles)) / (1 + ratios[-1] ** 2)
        self._head = joint * np.cumprod(1 / ratios[-2::-1], axis=0)[::-1]
        in_tail = tail / 2 - np.sin(tail * angles) * np.cos((tail + 1) * angles) / (2 * np.sin(angles))
        super().__init__(line, angles, in_tail + np.square(self._head).sum(axis=0))
        self._servers, self._edges, width = servers, tail + 1, math.isqrt(tail) + 1
        coarse, fine = (np.multiply.outer(np.arange(width) * step, angles) for step in (width, 1))
        self._coarse = np.hstack([np.sin(coarse), np.cos(coarse)])
        self._fine = np.hstack([np.cos(fine), np.sin(fine)])

    def _analyse(self, flows: Floats) -> Floats:
        modes, square = np.zeros((*flows.shape[:-1], len(self.line))), np.zeros((len(self._fine),) * 2)
        modes[..., 1:] = flows[..., 1 : self._servers] @ self._head
        for line in np.ndindex(flows.shape[:-1]):
            square.flat[: self._edges] = flows[line][: self._servers - 1 : -1]
            modes[line][1:] += np.einsum("ak,ak->k", square @ self._fine, self._coarse).reshape(2, -1).sum(axis=0)
        return modes

    def _synthesise(self, modes: Floats) -> Floats:
        flows = np.zeros((*modes.shape[:-1], len(self.line) + 1))
        flows[..., 1 : self._servers] = modes[..., 1:] @ self._head.T
        for line in np.ndindex(modes.shape[:-1]):
            square = (self._coarse * np.tile(modes[line][1:], 2)) @ self._fine.T
            flows[line][: self._servers - 1 : -1] = square.flat[: self._edges]
        return flows


def decompose(line: Line, few_lines: bool) -> Spectrum:
    """The quickest transform. With several servers, waves win only where they are applied to `few_lines`."""
    if len(line) >= WAVE_LEVELS and not line.leaks and (line.up[:-1] == line.up[0]).all():
        servers = int(np.flatnonzero(line.down != line.down[-1])[-1]) + 1
        if servers == 1:
            return FourierSpectrum(line)
        if few_lines and LEVELS_PER_SERVER * servers <= len(line):
            with np.errstate(divide="ignore"):
                angles = wave_angles(line, servers)
            if angles is not None and _head_ratios(line, servers, angles).all():
                return PhasedSpectrum(line, servers, angles)
    return decompose_densely(line)


def decompose_all(team: Team, lines: Sequence[Line], few_lines: bool = False) -> list[Spectrum]:
    """The spectra on every rank. Ranks take turns, and equal lines share one. Collective."""
    keys = [line.up.tobytes() + line.down.tobytes() for line in lines]
    distinct = list(dict(zip(keys, lines, strict=True)).items())
    with team.agreed():
        own = {key: decompose(line, few_lines) for key, line in distinct[team.rank :: team.size]}
    found = {key: team.broadcast(own.get(key), turn % team.size) for turn, (key, _) in enumerate(distinct)}
    return [spectrum for key in keys if (spectrum := found[key]) is not None]
