"""The rows of a table of assets or of a forecast, joined by the name of the feeder or bank that they speak of."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from models.errors import counted, listing
from tasks.inputs.catalog.names import as_folder_name, folded
from tasks.inputs.tabular.columns import SEASON, SHARE, YEAR, ColumnSpec, Record, Records

RATING = ColumnSpec("MW", ("rating",), "rating", lambda value: value > 0)
FIRM_RATING = RATING._replace(labels=("firmrating",), stem="firm_rating")
COLUMNS = {  # those that both tables take
    "feeder": ColumnSpec(),
    "case": ColumnSpec(),
    YEAR: ColumnSpec(YEAR),
    SEASON: ColumnSpec(SEASON),
    "peak_mw": ColumnSpec("MW", ("peak", ""), "peak"),
    "rating_mw": RATING,
    "rating_mva": RATING._replace(unit="MVA"),
    "growth": ColumnSpec(SHARE, ("growth",), holds=lambda value: -1 < value <= 1),
    "generation_scale": ColumnSpec(SHARE, holds=lambda value: value >= 0),
    "power_factor": ColumnSpec(SHARE, ("powerfactor",), holds=lambda value: 0 < value <= 1),
    "kv": ColumnSpec("kV", ("", "voltage"), holds=lambda value: value > 0),
}
DECIDE_A_NEED = ("peak", "rating", "firm_rating", "growth", "generation", "row")
WORSE_WHEN_HIGHER = ("peak", "growth", "cost", "generation")

Cells = dict[str, Any]
When = tuple[str | None, int | None, str | None]  # a case, a year and a season


class RowWarnings:
    """The rows of one file that have a fault, by the fault."""

    def __init__(self, file: str) -> None:
        self.file, self._rows = file, defaultdict[str, dict[str, None]](dict)

    def add(self, fault: str, row: str) -> None:
        """`fault` completes "In 3 rows, ..." and says what is done about it."""
        self._rows[fault][row] = None

    def sentences(self) -> list[str]:
        return [
            f"{self.file}: in {counted(len(rows), 'row')}, {fault}: {listing(rows, 50)}."
            for fault, rows in self._rows.items()
        ]


@dataclass
class Facility:
    name: str
    cells: dict[When, Cells] = field(default_factory=dict)
    unread: set[str] = field(default_factory=set)  # the faults that could hide a need, so its status is `check data`
    problems: list[str] = field(default_factory=list)  # the faults that fail its feeder

    def overall(self, column: str) -> Any:
        """Return the value of a column that has one value in all years, cases and seasons."""
        return cautious(column, [cells[column] for cells in self.cells.values() if column in cells])


def cautious(column: str, values: list[Any]) -> Any:
    """Of values that disagree, return the one that hides no need. The order of the rows does not matter."""
    return (max if column.startswith(WORSE_WHEN_HIGHER) else min)(values, default=None)


def facilities(read: Records, warnings: RowWarnings, of_assets: bool) -> dict[str, Facility]:
    """Join the records of each feeder or bank, and return these by folded name, in the order of their first rows."""
    for line in read.table.totals:
        warnings.add("there is a total, which is not used", f"row {line}")
    by_name, cases = defaultdict[str, list[Record]](list), dict[str, str]()
    for record in read.records:
        if case := record.values.get("case"):
            cases[folded(case)] = max(case, cases.get(folded(case), ""))
        if "feeder" in record.values:
            by_name[folded(record.values["feeder"])].append(record)
        else:
            warnings.add("no feeder is named, so the row is not used", f"row {record.line}")
    return {key: _joined(records, cases, warnings, of_assets) for key, records in by_name.items()}


def _joined(records: list[Record], cases: Mapping[str, str], warnings: RowWarnings, of_assets: bool) -> Facility:
    facility = Facility(as_folder_name(name := min(record.values["feeder"] for record in records)))
    if facility.name != name:
        warnings.add("the name cannot be that of a folder, and is changed", f"{name!r} to {facility.name!r}")
    spellings: dict[tuple[When, str], str] = {}
    for line, values, faults in records:
        cells = dict(values)
        spelling, case = cells.pop("feeder"), cases.get(folded(cells.pop("case", "")))
        when = case, cells.pop(YEAR, None), cells.pop(SEASON, None)
        label = f"{facility.name} in {when[1]}" if when[1] else facility.name
        for column, (cause, cell) in faults.items():
            if column in (YEAR, SEASON):
                facility.problems.append(f"{warnings.file}, row {line}: `{cell}` {cause}. Correct it.")
                continue
            warnings.add(f"`{column}` {cause}, and is taken for empty", f"{label} (`{cell}`)")
            if column.startswith(DECIDE_A_NEED) or any(map(str.isdigit, cell)):
                facility.unread.add(f"{facility.name} has no usable `{column}`")
        known = facility.cells.setdefault(when, {})
        for column, value in cells.items():
            if (other := spellings.setdefault((when, column), spelling)) != spelling:
                pair = listing(sorted((repr(other), repr(spelling))))
                facility.problems.append(f"{warnings.file}: {pair} are one name, but have a row each. Rename one.")
            elif known.get(column, value) != value:
                warnings.add("an earlier row has that name and other values, so the worse are taken", label)
                facility.unread |= {f"{facility.name} has rows that disagree"} if of_assets else set()
            known[column] = cautious(column, [value, known.get(column, value)])
    return facility


def loading(facility: Facility, asset: Cells, shared: Cells, file: str) -> dict[When, Cells]:
    """Return its growth, its peaks in MW, and its ratings in MW or MVA.

    `shared` holds for every row of the file. `asset` has the power factor and the voltage that the file lacks.
    """
    known = asset | shared | {key: value for key in ("power_factor", "kv") if (value := facility.overall(key))}
    has_no_model, stated = "feeder" in asset and "network" not in asset, dict[When, Cells]()
    for when, cells in facility.cells.items():
        stated[when] = {column: cells[column] for column in ("growth", "generation_scale") if column in cells}
        factor, kv = ((known | cells).get(key) for key in ("power_factor", "kv"))
        for stem in ("peak", "rating", "firm_rating"):
            mw, mva, amps = (cells.get(f"{stem}_{unit}") for unit in ("mw", "mva", "a"))
            if mva is None and amps is not None and kv:
                mva = math.sqrt(3) * kv * amps / 1e3
            # A model sets a rating in MVA against its own load, and an asset against its one power factor.
            stays_mva = stem != "peak" and (not has_no_model or (factor and factor == asset.get("power_factor")))
            if mw is not None:
                stated[when][f"{stem}_mw"] = mw
            elif mva is not None and (stays_mva or factor):
                stated[when] |= {f"{stem}_mva": mva} if stays_mva else {f"{stem}_mw": mva * factor}
            elif mva is not None or amps is not None:
                facility.problems.append(needs(file, stem, "kv" if mva is None else "power_factor"))
    return stated


def needs(file: str, stem: str, setting: str) -> str:
    units = "amps" if setting == "kv" else "MVA, kVA or amps"
    return (
        f"{file} gives a {stem.replace('_', ' ')} in {units}, which needs a `{setting}` to be converted. "
        "Add that as a column, or in the catalog beside the table's path."
    )
