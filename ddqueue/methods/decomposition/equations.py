"""The balance equations, scaled by the current guess, with a scheme's factors."""

from collections.abc import Callable

import numpy as np

from ddqueue.arrays import Floats
from ddqueue.chain.chain import Chain
from ddqueue.methods.decomposition.blocks import SHIFT
from ddqueue.methods.decomposition.scheme import Scheme

# Factors serve while the guess stays within this many powers of e of the one that scaled them.
_LONGEST_DRIFT = 200.0
# The pin moves when its flow is this many powers of e below the largest.
_PIN_SLACK = 7.0


class Equations:
    """(I − B) u = 0 for the ratios u to the guess exp(`logs`). Every method is collective.

    Elimination without pivoting commutes with diagonal scaling, so the factors of an earlier guess are those
    of this one. A block that holds nearly all the probability is singular to rounding, unless a probable
    state is *pinned*: its diagonal is doubled, and the extra term lags a step behind.
    """

    def __init__(self, chain: Chain, scheme: Scheme, needs_pin: Callable[[Floats], bool]) -> None:
        self.chain, self.scheme, self._needs_pin = chain, scheme, needs_pin
        self.pinned = np.zeros(chain.owned, bool)
        self._base: Floats | None = None

    def forget_factors(self) -> None:
        self._base = None

    def rescale(self, logs: Floats) -> None:
        chain, team = self.chain, self.chain.team
        log_flows = logs + np.log(chain.outflow)
        log_flows -= team.largest(log_flows)
        self.log_flows = log_flows
        pin_is_due = team.largest(log_flows[self.pinned]) < -_PIN_SLACK and self._needs_pin(log_flows)
        if pin_is_due:
            numbers = chain.numbers()[: chain.owned]
            self.pinned = numbers == team.min(int(numbers[log_flows == 0].min(initial=chain.size)))
        if pin_is_due or self._base is None or team.largest(np.abs(logs - self._base)) > _LONGEST_DRIFT:
            self._base, self._shares = logs, chain.scaled_inflow(logs)
            self.scheme.factorise(self._shares, SHIFT + self.pinned)
        self._drift = self.scheme.guess = np.exp(logs - self._base)

    def apply(self, ratios: Floats) -> Floats:
        unscaled = ratios * self._drift
        return (unscaled - self._shares @ self.chain.halo.extend(unscaled)) / self._drift

    def improve(self, right_side: Floats, start: Floats) -> Floats:
        return self.scheme.improve(right_side * self._drift, start * self._drift) / self._drift

    def eliminate(self, right_side: Floats) -> Floats:
        return self.scheme.eliminate(right_side * self._drift) / self._drift
