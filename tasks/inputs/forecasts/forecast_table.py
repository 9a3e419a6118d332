"""The forecast: each feeder's peaks, growth and ratings, by year, case and season."""

from collections.abc import Collection, Mapping
from typing import Any

from models.errors import LmvError, listing, suggestion
from tasks.inputs.catalog.feeder_tables import Block, FeederTable
from tasks.inputs.catalog.forecasting import TableOfLoads
from tasks.inputs.catalog.names import folded
from tasks.inputs.forecasts.facilities import COLUMNS, Facility, When
from tasks.inputs.tabular.columns import YEAR, Records, read_records

VALUES = ("peak_mw", "growth", "rating_mw", "rating_mva", "generation_scale")
ALTERNATIVES = ({"peak_mw", "growth"}, {"rating_mw", "rating_mva"})


class Forecast:
    """A forecast table, which is empty if it has no source."""

    def __init__(self, source: Any = None, spec: TableOfLoads | None = None) -> None:
        self.table: FeederTable | None = None
        self.is_given = source is not None  # by this table, or by a table of assets
        self.covered: set[str] = set()  # the assets that have a forecast of their own, their bank's or their feeders'
        self._asked, self._cases = dict[str, None](), dict[str, str]()
        if source is None or spec is None:
            return
        read = read_records(source, spec, COLUMNS, "feeder")
        has_years = YEAR in read.headings or any(each.year for used in read.headings.values() for each in used)
        if not (has_years and read.headings.keys() & VALUES):
            raise LmvError(
                f"{read.table.name} needs the columns `feeder`, `year`, and `peak_mw` or `growth`; or else a column "
                "for each year. Add them, or say which header holds what under `columns`."
            )
        self.table, self._shared = FeederTable(read), spec.model_dump(include={"power_factor", "kv"}, exclude_none=True)
        self.add_cases(read)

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
                if YEAR in table.columns and YEAR not in values | faults and len(values) > 1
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
