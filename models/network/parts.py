"""The buses and branches of a feeder as its user knows them, and their phases."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from models.arrays import BoolArray, FloatArray, IntArray, TextArray

PHASES = ("a", "b", "c")


class Buses(NamedTuple):
    """The buses in the order of their labels. Those that closed switches join share a node of the feeder's tree."""

    label: IntArray
    name: TextArray
    node: IntArray
    has_load: BoolArray


class Branches(NamedTuple):
    """Lines, transformers and rated switches. Parallel ones keep their own ratings."""

    label: TextArray
    name: TextArray
    from_bus: IntArray
    to_bus: IntArray
    ampacity_a: FloatArray  # of each conductor; infinite if unrated
    length_km: FloatArray  # NaN if the source does not give it
    mva_per_a: FloatArray  # at nominal voltage, with every conductor carrying that amp


class Parts(Protocol):
    @property
    def buses(self) -> Buses: ...

    @property
    def branches(self) -> Branches: ...


@dataclass(frozen=True, eq=False)
class Members:
    """The conductors of the branches, or the sites of the buses: one for each phase that is solved on its own.

    A balanced model has one for each owner, and then every method returns what it is given. Values have the
    members, or the owners, along their first axis.
    """

    owners: int  # how many branches, or buses
    owner: IntArray  # by member, ascending
    phase: IntArray | None = None  # by member, a position in PHASES; None in a balanced model

    @classmethod
    def one_each(cls, owners: int) -> "Members":
        return cls(owners, np.arange(owners))

    def __len__(self) -> int:
        return len(self.owner)

    @cached_property
    def counts(self) -> IntArray:
        """How many phases each branch or bus has."""
        return np.bincount(self.owner, minlength=self.owners)

    def of_owners(self, owners: IntArray) -> tuple["Members", IntArray]:
        """Return the index of these branches or buses alone, which are ascending; and their entries' positions here."""
        rows = np.flatnonzero(np.isin(self.owner, owners))
        phase = None if self.phase is None else self.phase[rows]
        return Members(len(owners), np.searchsorted(owners, self.owner[rows]), phase), rows

    def phase_name(self, member: int) -> str:
        return "" if self.phase is None else PHASES[self.phase[member]]

    def table(self, values: FloatArray) -> FloatArray:
        """Arrange values by (owner, phase, ...), with NaN for a phase that is absent."""
        assert self.phase is not None
        table = np.full((self.owners, len(PHASES), *values.shape[1:]), np.nan)
        table[self.owner, self.phase] = values
        return table

    def of_table(self, table: FloatArray) -> FloatArray:
        """Undo `table`: pick the phases that exist out of an array by (owner, phase, ...)."""
        return table[self.owner, self.phase]

    def worst(self, values: FloatArray) -> FloatArray:
        return values if self.phase is None else np.fmax.reduce(self.table(values), axis=1)

    def total(self, values: FloatArray) -> FloatArray:
        if self.phase is None:
            return values
        flat = values.reshape(len(self), math.prod(values.shape[1:]))
        return (self._summing @ flat).reshape(self.owners, *values.shape[1:])

    @cached_property
    def _summing(self) -> sparse.csr_array:
        return sparse.csr_array((np.ones(len(self)), (self.owner, np.arange(len(self)))), (self.owners, len(self)))

    def mean(self, values: FloatArray) -> FloatArray:
        return values if self.phase is None else (self.total(values).T / np.maximum(self.counts, 1)).T

    def spread(self, by_owner: FloatArray) -> FloatArray:
        """Divide each branch's or bus's amount equally among its phases."""
        return by_owner if self.phase is None else (by_owner[self.owner].T / self.counts[self.owner]).T
