"""Deviations that are one Newton step each, taken in working coordinates."""

import math
from abc import abstractmethod
from typing import NamedTuple, Protocol

import numpy as np

from jkfast._deviations.deviations import Deviations
from jkfast._deviations.leave_out import FirstPass, LeaveOut, Pending
from jkfast._deviations.sums import Extent
from jkfast._rows.runner import Runner
from jkfast._solvers.matrices import multiply
from jkfast._solvers.outcome import Refit
from jkfast._types import BoolArray, FloatArray
from jkfast._units.batch import Batch, Footprint
from jkfast._units.units import Factors, Units


class Steppable(Protocol):
    """What steps need of a fit. See `EquationFit`."""

    basis: FloatArray

    @property
    def exact(self) -> bool: ...
    def step(self, factors: Factors, run: Runner) -> Refit: ...


class Moves(NamedTuple):
    """The steps in working coordinates, and which are fragile: those are zero for now.

    `widest` and `share` are as in `Extent`, if they are known.
    """

    values: FloatArray
    fragile: BoolArray
    widest: float = math.inf
    longest: float | None = None  # the longest move, if it has parts beyond `values`
    share: float = math.inf


class Steps(LeaveOut):
    """A fragile step has lost digits in its downdate, so it is taken again from fresh sums."""

    def __init__(self, fit: Steppable, units: Units, run: Runner, footprint: Footprint) -> None:
        super().__init__(units, run, footprint)
        self.fit = fit

    @abstractmethod
    def moves(self, batch: Batch) -> Moves: ...

    def deviations(self, batch: Batch) -> tuple[Deviations, BoolArray]:
        moves = self.moves(batch)
        return Deviations.of(batch, multiply(moves.values, self.fit.basis)), moves.fragile

    def summed(self, batch: Batch) -> FirstPass:
        moves, fragile, widest, longest, share = self.moves(batch)
        found = Deviations.of(batch, multiply(moves, self.fit.basis))
        sums, pending = self.sorted_out(batch, found, fragile)
        if longest is None:
            longest = 0 if self.fit.exact else math.sqrt(np.einsum("uj,uj->u", moves, moves).max())
        return FirstPass(sums.within(Extent(longest, widest, share)), pending)

    def resolve(self, pending: Pending) -> Deviations:
        factors = map(self.units.factors, pending.found.numbers[:, None])
        return pending.found.solved([self.fit.step(one, self.run) for one in factors])
