"""The one loop: solve on the limits known so far, replay the answer in the exact power flow, and add what it passes."""

from collections.abc import Callable, Iterable
from typing import Protocol

from models.arrays import IntArray
from models.optimisation.limits import Injections, Limits, ReplayedHours

MOST_ROUNDS, MOST_RETREATS = 40, 6


class Proposal(Protocol):
    """An answer in some hours of one year."""

    limits: Limits

    @property
    def unchecked(self) -> IntArray:
        """The hours whose DER no replay has accepted yet."""

    @property
    def der(self) -> Injections | None:
        """The DER in those hours, or None if the answer is wires alone."""

    def refine(self, replay: ReplayedHours, settled: bool) -> None:
        """Learn from a replay. Unless it is `settled`, the DER had no power flow, and this is a part of it."""


def hold_limits(solve: Callable[[int], Iterable[Proposal]]) -> bool:
    """Call `solve` with the number of each round, until it has no trial left. Return False if the rounds run out."""
    for number in range(MOST_ROUNDS):
        if not (trials := list(solve(number))):
            return True
        for trial in trials:
            for replay in trial.limits.replay(trial.unchecked, trial.der):
                trial.refine(replay, True)
                for _ in range(MOST_RETREATS):
                    if not replay.failed.any():
                        break
                    trial.refine(replay := replay.halfway(), False)
    return False
