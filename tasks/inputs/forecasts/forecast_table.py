"""The forecast table: a row for each feeder, year and case."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from models.errors import LmvError, listing, suggestion
from tasks.inputs.catalog.forecasting import ForecastTable
from tasks.inputs.forecasts.rows import Listed, label, read_rows

VALUES = ("peak_mw", "growth", "rating_mw", "rating_mva", "generation_scale")
RANGES: dict[str, tuple[Callable[[float], bool], str]] = {
    "growth": (lambda value: -1 < value <= 1, "lies outside −100% to 100% (3% is 0.03)"),
    "rating_mw": (lambda value: value > 0, "is not above 0"),
    "rating_mva": (lambda value: value > 0, "is not above 0"),
    "generation_scale": (lambda value: value >= 0, "is below 0"),
}

Rows = list[dict[str, Any]]


class Forecast:
    """It remembers whose rows were asked for, so that the others can be listed."""

    def __init__(self, rows: dict[str, Rows] | None = None, listed: Listed | None = None) -> None:
        self.rows, self._listed, self._asked = rows or {}, listed or Listed(""), dict[str, None]()

    def of(self, feeder: str, below: Sequence[str] = (), unrated: Sequence[str] = ()) -> Rows:
        """A feeder's rows, and those of the assets below it."""
        self._asked.update(dict.fromkeys((feeder, *below)))
        return self.rows.get(feeder, []) + [
            {key: cell for key, cell in row.items() if not (one in unrated and key.startswith("rating"))}
            | {"asset": one}
            for one in below
            for row in self.rows.get(one, ())
        ]

    def stray_cases(self, known: set[str]) -> list[str]:
        """`known` are those that some horizon lists."""
        named = dict.fromkeys(row["case"] for rows in self.rows.values() for row in rows if "case" in row)
        if not known or not (stray := [name for name in named if name not in known]):
            return []
        return [
            f"{self._listed.file}: no horizon has a case called {listing(stray)}, so those rows are not used. "
            + suggestion(stray[0], sorted(known))
        ]

    @property
    def warnings(self) -> list[str]:
        file, warnings = self._listed.file, self._listed.warnings
        if stray := [name for name in self.rows if name not in self._asked]:
            warnings.append(
                f"{file}: no feeder is called {listing(stray, 50)}, so those rows are not used. "
                + suggestion(stray[0], self._asked)
            )
        covered = {*self.rows, *(name.rpartition("-")[0] for name in self.rows)}
        if self.rows and (bare := [name for name in self._asked if name not in covered]):
            warnings.append(f"{file} has no row for {listing(bare)}, so the horizon's `growth` applies, if it has one.")
        return warnings


def read_forecast(path: Path, spec: ForecastTable) -> Forecast:
    listed = Listed(path.name)
    rows, columns = read_rows(path, spec, ("feeder", "case"), ("year", *VALUES), listed)
    if "year" not in columns or not columns.intersection(VALUES):
        raise LmvError(
            f"{path.name} needs the columns `feeder`, `year`, and `peak_mw` or `growth`. "
            "Give each year a row of its own, or say which header holds what under `columns`."
        )
    found: dict[str, dict[tuple[str | None, int], Rows]] = defaultdict(lambda: defaultdict(list))
    for row in rows:
        cells, name = dict(row.cells), label(row)
        if (year := cells.get("year", 0)) != int(year) or not 1902 <= year <= 2199:
            listed.add("there is no year, such as 2030, so the row is not used", f"row {row.line}")
            continue
        for column, (usable, fault) in RANGES.items():
            if column in cells and not usable(cells[column]):
                listed.add(f"`{column}` {fault}, and is taken for empty", name)
                del cells[column]
        if "rating_mw" in cells:
            cells.pop("rating_mva", None)
        if cells.get("peak_mw", 1) <= 0:
            listed.add("the peak is zero or negative, so that year has no need", name)
        elif columns & {"peak_mw", "growth"} and not cells.keys() & {"peak_mw", "growth"}:
            listed.add("the peak is missing, so it is taken from the years around it", name)
        own = found[cells.pop("feeder")][cells.get("case"), int(year)]
        own += [cells | {"year": int(year)}] * (cells not in own)
    return Forecast({feeder: _settled(feeder, own.values(), listed) for feeder, own in found.items()}, listed)


def _settled(feeder: str, groups: Iterable[Rows], listed: Listed) -> Rows:
    """One row for each year and case. Of rows that disagree, the one with the highest load hides no need."""
    settled = []
    for group in groups:
        if len(group) > 1:
            listed.add(
                "another row for that year differs, and the higher load is taken", f"{feeder} in {group[0]['year']}"
            )
        settled.append(max(group, key=lambda row: (row.get("peak_mw", 0), row.get("growth", -1))))
    cases = list(dict.fromkeys(row.get("case") for row in settled))
    return sorted(settled, key=lambda row: (cases.index(row.get("case")), row["year"]))
