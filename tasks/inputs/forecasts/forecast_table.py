"""The forecast: each feeder's peaks, growth and ratings, by year, case and season."""

from collections.abc import Iterable, Mapping
from typing import Any

from models.errors import LmvError, listing, suggestion
from tasks.inputs.catalog.forecasting import TableOfLoads
from tasks.inputs.catalog.names import folded
from tasks.inputs.forecasts.facilities import COLUMNS, Cells, Facility, RowWarnings, When, facilities, loading
from tasks.inputs.tabular.columns import YEAR, read_records

VALUES = ("peak_mw", "growth", "rating_mw", "rating_mva", "generation_scale")
ALTERNATIVES = ({"peak_mw", "growth"}, {"rating_mw", "rating_mva"})


class Forecast:
    """A forecast table, empty if it has no source. It notes whose rows were used, to warn of the others."""

    def __init__(self, source: Any = None, spec: TableOfLoads | None = None) -> None:
        self.facilities, self._warnings, self._shared = dict[str, Facility](), RowWarnings(""), Cells()
        self._asked, self._cases = dict[str, str](), dict[str, str]()  # by folded name, as each is spelt
        self.follow_others: set[str] = set()  # the assets that take a forecast from their bank or their feeders
        self.is_given = source is not None  # by this table, or by a table of assets
        if source is None or spec is None:
            return
        read = read_records(source, spec, COLUMNS, "feeder")
        dated = YEAR in read.positions or any(
            read.table.headings[at].year for ats in read.positions.values() for at in ats
        )
        if not (dated and read.positions.keys() & VALUES):
            raise LmvError(
                f"{read.table.name} needs the columns `feeder`, `year`, and `peak_mw` or `growth`; or else a column "
                "for each year. Add them, or say which header holds what under `columns`."
            )
        self._warnings = RowWarnings(read.table.name)
        self._shared = spec.model_dump(include={"power_factor", "kv"}, exclude_none=True)
        self.facilities = facilities(read, self._warnings, of_assets=False)
        for line, values, faults in read.records if YEAR in read.positions else ():
            if "feeder" in values and YEAR not in values | faults and len(values) > 1:
                problem = f"{read.table.name}, row {line}: there is no year. Give one, such as 2030."
                self.facilities[folded(values["feeder"])].problems.append(problem)

    def problems(self, name: str) -> list[str]:
        return self.facilities[folded(name)].problems if folded(name) in self.facilities else []

    def rows(self, name: str, asset: Cells, of_assets: Mapping[When, Cells] | None = None) -> list[Cells]:
        """Return the fields of a feeder's `ForecastRow`s. They replace `of_assets`, those of the table of assets."""
        self._asked[folded(name)] = name
        facility = self.facilities.get(folded(name), Facility(name))
        rows: dict[When, Cells] = {
            (case and folded(case), year, season): cells | {"case": case}
            for (case, year, season), cells in (of_assets or {}).items()
        }
        stated = loading(facility, asset, self._shared, self._warnings.file)
        first_year = min((year for _, year, _ in stated if year), default=None)
        for (case, year, season), cells in sorted(stated.items(), key=lambda item: bool(item[0][1])):
            if year is None:  # beside columns of years, a rating with none holds from the first of them
                year, cells = first_year, {key: value for key, value in cells.items() if key.startswith("rating")}
            elif cells.get("peak_mw", 1) <= 0:
                self._warnings.add("the peak is zero or negative, so that year has no need", f"{name} in {year}")
            elif not cells:
                self._warnings.add("the peak is missing, so it is taken from the years around it", f"{name} in {year}")
            if year and (cells or facility.unread):
                row = rows.setdefault((case and folded(case), year, season), {"case": case})
                for replaced in (key for keys in ALTERNATIVES if keys & cells.keys() for key in keys):
                    row.pop(replaced, None)
                row |= cells | {"unread": listing(sorted(facility.unread)) or None}
        return [
            row | {"year": year, "season": season, "case": case and self._cases.setdefault(case, row["case"])}
            for (case, year, season), row in sorted(rows.items(), key=lambda item: str(item[0]))
        ]

    def warnings(self, cases: Iterable[str]) -> list[str]:
        """`cases` are those that some horizon lists."""
        file, warnings, known = self._warnings.file or "forecast", self._warnings.sentences(), sorted(cases)
        if stray := [facility.name for key, facility in self.facilities.items() if key not in self._asked]:
            warnings.append(
                f"{file}: no feeder is called {listing(stray, 50)}, so those rows are not used. "
                + suggestion(stray[0], self._asked.values())
            )
        covered = {*self.facilities, *(key.rpartition("-")[0] for key in self.facilities), *self.follow_others}
        if self.facilities and (bare := [name for key, name in self._asked.items() if key not in covered]):
            warnings.append(f"{file} has no row for {listing(bare)}, so the horizon's `growth` applies, if it has one.")
        if known and (stray := [case for key, case in self._cases.items() if key not in map(folded, known)]):
            warnings.append(
                f"{file}: no horizon has a case called {listing(stray)}, so those rows are not used. "
                + suggestion(stray[0], known)
            )
        return warnings
