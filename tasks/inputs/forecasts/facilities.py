"""The rows of a table of assets or of a forecast that speak of one feeder or bank, joined."""

import math
from collections import defaultdict
from typing import Any

from models.errors import listing
from tasks.inputs.catalog.feeder_tables import FACTOR, RISE, Block, FeederTable
from tasks.inputs.catalog.names import folded
from tasks.inputs.tabular.columns import IMPLAUSIBLE, SEASON, SHARE, YEAR, ColumnSpec

RATING = ColumnSpec("MW", (), "rating", lambda mw: mw > 0, plausible=lambda mw: mw <= 2000)
COLUMNS = {  # those that both tables take
    **dict.fromkeys(("feeder", "case"), ColumnSpec()),
    YEAR: ColumnSpec(YEAR),
    SEASON: ColumnSpec(SEASON),
    "peak_mw": ColumnSpec("MW", ("",), "peak", plausible=RATING.plausible),
    "rating_mw": RATING,
    "rating_mva": RATING._replace(unit="MVA"),
    "growth": RISE._replace(holds=lambda rise: -1 < rise <= 1),
    "generation_scale": FACTOR._replace(holds=lambda factor: factor >= 0),
    "power_factor": ColumnSpec(SHARE, holds=lambda factor: 0 < factor <= 1),
    "kv": ColumnSpec("kV", ("voltage",), holds=lambda kv: kv > 0, plausible=lambda kv: kv <= 800),
}
DECIDE_A_NEED = ("peak", "rating", "firm_rating", "growth", "generation", "row")
WORSE_WHEN_HIGHER = ("peak", "growth", "cost", "generation")

When = tuple[str, int | None, str | None]  # a folded case, a year and a season


def cautious(column: str, *values: Any) -> Any:
    """Of values that disagree, return the one that hides no need. The order of the rows does not matter."""
    return (max if column.startswith(WORSE_WHEN_HIGHER) else min)(values, default=None)


def unconverted(file: str, stem: str, setting: str) -> str:
    units = "amps" if setting == "kv" else "MVA, kVA or amps"
    return (
        f"{file} gives a {stem.replace('_', ' ')} in {units}, which needs a `{setting}` to be converted. "
        "Add that as a column, or in the catalog beside the table's path."
    )


class Facility:
    def __init__(self, table: FeederTable, name: str) -> None:
        self.table, self.name, self.cells = table, name, defaultdict[When, Block](dict)
        self.unread: set[str] = set()  # the faults that could hide a need, so that its status is `check data`
        self.problems: list[str] = []  # those that fail its feeder
        self.disagrees, spellings = False, dict[tuple[When, str], str]()
        for line, values, faults in table.of(name):
            when = folded(values.get("case", "")), values.get(YEAR), values.get(SEASON)
            label = f"{name} in {when[1]}" if when[1] else name
            for column, (cause, cell) in faults.items():
                if column in (YEAR, SEASON) or cause.startswith(IMPLAUSIBLE):
                    self.problems.append(f"{table.name}, row {line}, {column}: `{cell}` {cause}. Correct it.")
                    continue
                table.warn(f"`{column}` {cause}, and is taken for empty", f"{label} (`{cell}`)")
                if column.startswith(DECIDE_A_NEED) or any(map(str.isdigit, cell)):
                    self.unread.add(f"{name} has no usable `{column}`")
            cells = self.cells[when]
            for column in (column for column in values if column not in ("feeder", "case", YEAR, SEASON)):
                agrees = self.put(cells, column, values[column])
                if (other := spellings.setdefault((when, column), values["feeder"])) != values["feeder"]:
                    pair = listing(sorted((repr(other), repr(values["feeder"]))))
                    self.problems.append(f"{table.name}: {pair} are one name, but have a row each. Rename one.")
                elif not agrees:
                    table.warn("an earlier row has that name and other values, so the worse are taken", label)

    def put(self, cells: Block, column: str, value: Any) -> bool:
        """Keep the worse of this value and any that the cells hold, and say whether the two agree."""
        agrees = cells.setdefault(column, value) == value
        cells[column], self.disagrees = cautious(column, value, cells[column]), self.disagrees or not agrees
        return agrees

    def stated(self, column: str) -> set[Any]:
        return {cells[column] for cells in self.cells.values() if column in cells}

    def overall(self, *columns: str) -> Block:
        """Return the values of those columns that have one value in all years, cases and seasons."""
        return {column: cautious(column, *values) for column in columns if (values := self.stated(column))}

    def loading(self, defaults: Block, has_model: bool) -> dict[When, Block]:
        """Return its growth, peaks and ratings. `defaults` has the power factor and the voltage that the rows lack.

        Powers are in MW, but a model keeps a rating in MVA, to set against its own load.
        """
        defaults, stated = defaults | self.overall("power_factor", "kv"), dict[When, Block]()
        for when, cells in self.cells.items():
            stated[when] = {column: cells[column] for column in ("growth", "generation_scale") if column in cells}
            factor, kv = (cells.get(key) or defaults.get(key, 0) for key in ("power_factor", "kv"))
            for stem in ("peak", "rating", "firm_rating"):
                mw, mva, amps = (cells.get(f"{stem}_{unit}") for unit in ("mw", "mva", "a"))
                if mva is None and amps is not None and kv:
                    mva = math.sqrt(3) * kv * amps / 1e3
                if mw is not None:
                    stated[when][f"{stem}_mw"] = mw
                elif mva is not None and ((is_kept := has_model and stem == "rating") or factor):
                    stated[when] |= {"rating_mva": mva} if is_kept else {f"{stem}_mw": mva * factor}
                elif mva is not None or amps is not None:
                    self.problems.append(unconverted(self.table.name, stem, "kv" if mva is None else "power_factor"))
        return stated
