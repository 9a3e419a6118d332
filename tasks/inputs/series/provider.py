"""The series of a feeder, in the hours of its study and the units that the stages use."""

from collections.abc import Callable
from dataclasses import dataclass, field

import pandas as pd

from models.arrays import FloatArray
from models.errors import LmvError
from tasks.inputs.catalog.schema import Study
from tasks.inputs.series.laying import Laid
from tasks.inputs.series.units import Unit, currency_sign

KW = Unit("power", 1e-3)


@dataclass
class Provider:
    study: Study
    time: pd.DatetimeIndex
    fetch: Callable[[str, bool], tuple[Laid, dict[str, Unit]]]  # by name, and whether every column is wanted
    _fetched: dict[tuple[str, bool], tuple[Laid, dict[str, Unit]]] = field(default_factory=dict)

    def _get(self, name: str, every_column: bool = False) -> tuple[Laid, dict[str, Unit]]:
        if (name, every_column) not in self._fetched:
            self._fetched[name, every_column] = self.fetch(name, every_column)
        return self._fetched[name, every_column]

    def values(self, name: str) -> FloatArray:
        """A shape in its own unit, or a price per MWh."""
        return self._get(name)[0].values.iloc[:, 0].to_numpy(float)

    def megawatts(self, name: str) -> pd.DataFrame:
        """Every column of metered power. One that states no unit is in kW or kVAr."""
        laid, units = self._get(name, every_column=True)
        if any(unit.kind == "price" for unit in units.values()):
            raise LmvError(f"`{name}` holds prices, not metered power. Correct the dataset, or its `unit`.")
        return laid.values * [
            (unit if unit.kind in ("power", "energy") else KW).factor
            for unit in (units.get(one, KW) for one in laid.values)
        ]

    def unit(self, name: str) -> Unit:
        return next(iter(self._get(name)[1].values()), Unit())

    def price_notes(self, name: str) -> list[str]:
        stated = {unit.currency for unit in self._get(name)[1].values()} - {"", currency_sign(self.study.currency)}
        return [
            f"`{name}` is in {sign}, but results are labelled {self.study.currency}. Nothing is converted: "
            "set study.currency, and give costs in it."
            for sign in stated
        ]

    def notes(self, names: list[str]) -> list[str]:
        return [note for (name, _), (laid, _) in self._fetched.items() if name in names for note in laid.notes]

    def filled_hours(self, names: list[str]) -> dict[str, int]:
        return {
            name: len(laid.filled)
            for (name, _), (laid, _) in self._fetched.items()
            if name in names and len(laid.filled)
        }
