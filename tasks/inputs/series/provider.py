"""The series of a feeder, in the hours of its study and the units that the stages use."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from models.arrays import FloatArray
from models.errors import LmvError
from tasks.inputs.catalog.schema import Study
from tasks.inputs.series.alignment import Aligned, QualityFlags
from tasks.inputs.series.units import Unit, currency_sign

KW = Unit("power", 1e-3)


@dataclass
class Provider:
    study: Study
    time: pd.DatetimeIndex
    fetch: Callable[[str, bool], tuple[Aligned, dict[str, Unit]]]  # by name, and whether every column is wanted
    _fetched: dict[tuple[str, bool], tuple[Aligned, dict[str, Unit]]] = field(default_factory=dict, init=False)

    def _get(self, name: str, every_column: bool = False) -> tuple[Aligned, dict[str, Unit]]:
        if (name, every_column) not in self._fetched:
            self._fetched[name, every_column] = self.fetch(name, every_column)
        return self._fetched[name, every_column]

    def values(self, name: str) -> FloatArray:
        """Return a shape in its own unit, or a price per MWh. Meters in long form are summed."""
        return self._get(name)[0].values.to_numpy(float).sum(axis=1)

    def megawatts(self, name: str) -> pd.DataFrame:
        """Return every column of metered power in MW or MVAr. One that states no unit is read as kW or kVAr."""
        aligned, units = self._get(name, every_column=True)
        if other := next((unit for unit in units.values() if unit.kind not in ("power", "energy")), None):
            held = "prices" if other.kind == "price" else other.written
            raise LmvError(
                f"`{name}` holds {held}, not metered power. Use another dataset; or, if one factor turns it into "
                "kW, set `scale` to that and `unit: kW`."
            )
        return aligned.values * [units.get(column, KW).factor for column in aligned.values]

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
        """Return the warnings about these datasets. Meters add theirs where a unit had to be assumed."""
        notes = []
        for (name, metered), (aligned, units) in self._fetched.items():
            if name not in names:
                continue
            assumed = dict.fromkeys(unit for unit in units.values() if metered and unit.assumption)
            notes += [*aligned.notes, *(f"`{name}` is in {unit.written}: {unit.assumption}." for unit in assumed)]
            if metered and aligned.assumes_a_unit:
                notes.append(
                    f"`{name}` states no unit, so its meters are taken for mean kW or kVAr. Set the dataset's `unit`."
                )
        return notes

    def quality_flags(self, name: str, every_column: bool) -> QualityFlags | None:
        return self._get(name, every_column)[0].flags

    def quality(self, names: list[str]) -> dict[str, Any]:
        """Return the fields of `InputFigures` that say what was filled or mended in these datasets."""
        aligned = {name: dataset for (name, _), (dataset, _) in self._fetched.items() if name in names}
        doubtful = {name: int((dataset.flags.fault > 0).sum()) for name, dataset in aligned.items() if dataset.flags}
        mended = {name: dataset.mended_hours for name, dataset in aligned.items() if dataset.mended_hours}
        return {
            "filled_hours": self.filled_hours(names),
            "doubtful_hours": doubtful or None,
            "mended_hours": mended or None,
            "doubtful_peak": [name for name, dataset in aligned.items() if dataset.unchecked] or None,
        }

    def filled_hours(self, names: list[str]) -> dict[str, int]:
        return {
            name: len(aligned.filled)
            for (name, _), (aligned, _) in self._fetched.items()
            if name in names and len(aligned.filled)
        }
