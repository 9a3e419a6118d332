"""The forecast: each feeder's peaks, growth and ratings by year, case and season, with the rows of each joined."""

import math
import re
from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import Any

from models.errors import LmvError, listing, suggestion
from tasks.inputs.catalog.feeder_tables import FACTOR, RISE, Block, FeederTable
from tasks.inputs.catalog.forecasting import TableOfLoads
from tasks.inputs.catalog.names import folded
from tasks.inputs.tabular.columns import EITHER_MARK, IMPLAUSIBLE, POWERS, SEASON, SHARE, YEAR, ColumnSpec, Records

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
VALUES = ("peak_mw", "growth", "rating_mw", "rating_mva", "generation_scale")
ALTERNATIVES = ({"peak_mw", "growth"}, {"rating_mw", "rating_mva"})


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
    """The rows of a table that speak of one feeder or bank, joined."""

    def __init__(self, table: FeederTable, name: str) -> None:
        self.table, self.name, self.cells = table, name, defaultdict[When, Block](dict)
        self.unread: set[str] = set()  # the faults that could hide a need, so that its status is `check data`
        self.problems: list[str] = []  # those that fail its feeder
        self.disagrees, spellings = False, dict[tuple[When, str], str]()
        for line, values, faults in table.of(name):
            when = folded(values.get("case", "")), values.get(YEAR), values.get(SEASON)
            label = f"{name} in {when[1]}" if when[1] else name
            for column, (cause, cell) in faults.items():
                if column in (YEAR, SEASON) or cause.startswith((IMPLAUSIBLE, EITHER_MARK)):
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


class Forecast:
    """A forecast table, which is empty if it has no source."""

    def __init__(self, source: Any = None, spec: TableOfLoads | None = None) -> None:
        self.table: FeederTable | None = None
        self.is_given = source is not None  # by this table, or by a table of assets
        self.covered: set[str] = set()  # the assets that have a forecast of their own, their bank's or their feeders'
        self._asked, self._cases = dict[str, None](), dict[str, str]()
        if source is None or spec is None:
            return
        self.table = table = FeederTable(source, COLUMNS, spec=spec)
        has_years = YEAR in table.headings or any(each.year for used in table.headings.values() for each in used)
        if not (has_years and table.headings.keys() & VALUES):
            raise LmvError(
                f"{table.name} needs the columns `feeder`, `year`, and `peak_mw` or `growth`; or else a column "
                "for each year. Add them, or say which header holds what under `columns`."
            )
        for heading in () if spec.columns or table.headings.keys() & {"peak_mw", "growth"} else table.unused:
            if heading.kind in POWERS or re.search("peak|load|demand|growth", heading.label):
                remedy = "Say under `columns` which header holds `peak_mw` or `growth`, or `rating_mw` if none does."
                raise LmvError(f"{table.name}: the column `{heading.text}` would go unused. {remedy}")
        self._shared = spec.model_dump(include={"power_factor", "kv"}, exclude_none=True)
        self.add_cases(table)

    def add_cases(self, read: Records) -> None:
        """Choose one spelling for each growth case, whatever the order of the rows."""
        cases = sorted({record.values.get("case", "") for record in read.records} - {""})
        self._cases = {folded(case): case for case in cases} | self._cases

    def rows(self, name: str, asset: Block | None, of_assets: Mapping[When, Block]) -> tuple[list[Block], list[str]]:
        """Return the fields of a feeder's `ForecastRow`s, and its problems. `asset` is its row, if it has one.

        The forecast's figures replace `of_assets`, those of the table of assets.
        """
        rows, problems, self._asked[name] = {when: dict(cells) for when, cells in of_assets.items()}, [], None
        if table := self.table:
            facility = Facility(table, name)
            stated = facility.loading((asset or {}) | self._shared, has_model=not asset or "network" in asset)
            first_year = min((year for _, year, _ in stated if year), default=None)
            for (case, year, season), cells in sorted(stated.items(), key=lambda item: bool(item[0][1])):
                if year is None:  # beside columns of years, a rating with none holds from the first of them
                    year, cells = first_year, {key: value for key, value in cells.items() if key.startswith("rating")}
                elif cells.get("peak_mw", 1) <= 0:
                    table.warn("the peak is zero or negative, so that year has no need", f"{name} in {year}")
                elif not cells:
                    table.warn("the peak is missing, so it is taken from the years around it", f"{name} in {year}")
                if year and (cells or facility.unread):
                    replaced = {key: None for keys in ALTERNATIVES if keys & cells.keys() for key in keys}
                    row = rows.setdefault((case, year, season), {})
                    row |= replaced | cells | {"unread": listing(sorted(facility.unread)) or None}
            problems = facility.problems + [
                f"{table.name}, row {line}: there is no year. Give one, such as 2030."
                for line, values, faults in table.of(name)
                if YEAR in table.headings and YEAR not in values | faults and len(values) > 1
            ]
        return [
            {key: value for key, value in rows[when].items() if value is not None}
            | {"case": self._cases.get(when[0]), "year": when[1], "season": when[2]}
            for when in sorted(rows, key=str)
        ], problems

    def warnings(self, cases: Collection[str]) -> list[str]:
        """`cases` are those that some horizon lists."""
        file, warnings = (self.table.name, self.table.warnings(self._asked)) if self.table else ("forecast", [])
        names = self.table.rows.keys() | self.table.islands if self.table else ()
        if names and (bare := [name for name in self._asked if folded(name) not in names and name not in self.covered]):
            warnings.append(f"{file} has no row for {listing(bare)}, so the horizon's `growth` applies, if it has one.")
        if cases and (stray := [case for key, case in self._cases.items() if key not in map(folded, cases)]):
            cause = f"{file}: no horizon has a case called {listing(stray)}, so those rows are not used. "
            warnings.append(cause + suggestion(stray[0], sorted(cases)))
        return warnings
