"""What is taken from one table: its values, each with the time that is written beside it."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from models.arrays import BoolArray, FloatArray
from models.errors import LmvError
from tasks.inputs.catalog.dataset import Dataset
from tasks.inputs.series import cells
from tasks.inputs.series.layouts.choice import find_times
from tasks.inputs.series.layouts.survey import PARTS, TimeColumns
from tasks.inputs.series.layouts.times import DAY, Times
from tasks.inputs.series.parse_report import ParseReport
from tasks.inputs.series.preamble import Preamble
from tasks.inputs.series.stamps import Stamp
from tasks.inputs.series.stated_units import common_unit, stated_unit, unit_column
from tasks.inputs.series.stated_zones import StatedZone, read_zone
from tasks.inputs.series.units import Unit
from tasks.inputs.tabular.header import NAMES_A_TIME, Row, is_datum
from tasks.inputs.tabular.notation import as_text, is_number, is_status, tidy
from tasks.inputs.tabular.table import NotHere, Table

VALUE = "value"
TOTALS = re.compile(r"(?i)^\W*((sub|grand )?totals?|sum(me)?|average|avg|mean|min(imum)?|max(imum)?|gesamt|count)\b")


@dataclass
class Extract:
    values: pd.DataFrame
    times: Times | None  # with one stamp for each row of `values`
    units: dict[str, Unit]
    labels: list[str]  # columns of text that vary, which a `where` may have to choose among
    zone: StatedZone
    report: ParseReport
    is_weather: bool = False

    @property
    def name(self) -> str:
        return self.report.name

    @property
    def has_value(self) -> BoolArray:
        return ~np.isnan(np.fmax.reduce(self.values.to_numpy(), axis=1))


def extract(table: Table, spec: Dataset, every_column: bool, report: ParseReport) -> Extract:
    """Read the values, times, zone and units of a table that has one row for each time or for each day."""
    below, preamble = row_below_header(table), Preamble(table)
    _drop_totals_and_old_rows(table, spec)
    named = [table.find(spec.column)] if spec.column else []
    survey = TimeColumns(table, spec, preamble, set(named), across=not named and not every_column)
    times = find_times(survey, spec)
    used = survey.used if times else set()
    zone = read_zone(survey, times, below, report) if times else StatedZone()
    positions = list(times.across) if times and times.across else named or _value_columns(table, used, every_column)
    if times:
        drop_untimed(table, times, [any(is_number(row[at]) for at in positions) for row in table.rows])
    else:
        _drop_notes(table, positions)
        _sort_by_hour_number(table, positions)
    numbers, of_rows = _numbers(table, spec, positions, used, report)
    headers = {VALUE: positions[0]} if not every_column else _distinct_headers(table, positions)
    if times and times.across:
        kept = spread(times, ~np.isnan(numbers).ravel())
        values = pd.DataFrame({VALUE: numbers.ravel()[kept]})
        units = {VALUE: stated_unit(spec, "", "", of_rows, preamble, report)}
    else:
        values = pd.DataFrame(numbers, columns=list(headers))
        units = {
            name: stated_unit(spec, table.headers[at], below[at] if below else "", of_rows, preamble, report)
            for name, at in headers.items()
        }
        report.values = survey.named(*positions)
    report.layout = times.evidence if times else "none, so the rows are taken in order"
    report.rows = len(table.rows)
    labels = cells.varying_labels(table, {*positions, *used} | ({unit_column(table) or 0} if of_rows.kind else set()))
    return Extract(values, times, units, labels, zone, report, preamble.is_weather)


def row_below_header(table: Table) -> list[str]:
    """Return the header's second row, which may give units or a zone, or [] if the first row is data."""
    first = table.rows[0]
    return [] if any(is_datum(cell) or is_status(cell) for cell in first) else [as_text(cell) for cell in first]


def _drop_totals_and_old_rows(table: Table, spec: Dataset) -> None:
    for position, header in enumerate(map(tidy, table.headers)):
        if header in cells.CURRENT_FLAGS and header not in map(tidy, spec.where):
            table.keep([tidy(cell) not in cells.NOT_CURRENT for cell in table.column(position)], "superseded")
    table.keep([not is_total(row) for row in table.rows], "totals")
    if not table.rows:
        raise NotHere(f"{table.name} has no current rows.")


def is_total(row: Row) -> bool:
    """Say whether a row is a total or an average. The row of a node that is called Total or Max has a date."""
    return bool(TOTALS.match(next(filter(None, map(as_text, row)), ""))) and not re.search(
        r"\d[-/.]\d+[-/.]\d|\d:\d\d", " ".join(map(as_text, row[1:]))
    )


def _value_columns(table: Table, used: set[int], every_column: bool) -> list[int]:
    numeric = cells.numeric_columns(table, used, or_empty=every_column)
    return numeric if every_column and numeric else [cells.one_column(table, numeric)]


def _distinct_headers(table: Table, positions: list[int]) -> dict[str, int]:
    seen: set[str] = set()
    for header in (table.headers[at] for at in positions):
        if tidy(header) in seen:
            raise LmvError(f"{table.name} has several columns called `{header}`. Rename all but one.")
        seen.add(tidy(header))
    return {table.headers[at]: at for at in positions}


def _numbers(
    table: Table, spec: Dataset, positions: list[int], used: set[int], report: ParseReport
) -> tuple[FloatArray, Unit]:
    """Return the values by row and column, and their common unit if each row states its own."""
    words = cells.StatusWords(spec)
    numbers = np.array([table.numbers(at, spec.decimal, words.value) for at in positions]).T
    if (at := cells.quality_column(table, {*positions, *used})) is not None:
        for row, flag in enumerate(table.column(at)):
            if not np.isnan(numbers[row]).all() and words.is_poor(flag, len(positions)):
                numbers[row] = np.nan
    words.report(report)
    if (at := unit_column(table)) is None or at in positions or not table.rows:
        return numbers, Unit()
    codes, texts = pd.factorize(np.array([as_text(cell) for cell in table.column(at)], object))
    unit, factor, offset = common_unit(table.name, list(texts), spec, report)
    return numbers * factor[codes, None] + offset[codes, None], unit


def drop_untimed(table: Table, times: Times, has_number: list[bool]) -> None:
    """Drop rows of units, notes and footers. A row of data whose time cannot be read is an error."""
    timed = [stamp is not None for stamp in times.stamps]
    last = max(np.flatnonzero(timed), default=-1)
    for row in np.flatnonzero(np.array(has_number) & ~np.array(timed)):
        written = " ".join(as_text(table.rows[row][position]) for position in sorted(times.columns)).strip()
        if row < last or written[:1].isdigit():
            line = f", row {table.lines[row]}" if table.lines[row] else ""
            raise LmvError(f"{table.name}{line}: `{written[:60]}` is not a time. Correct it.")
    table.keep(timed, "without a time")
    times.keep(timed)


def _drop_notes(table: Table, positions: list[int]) -> None:
    """Keep the rows from the first number or status to the last, in a table that has no times."""
    data = [
        number
        for number, row in enumerate(table.rows)
        if any(is_number(row[at]) or is_status(row[at]) for at in positions)
    ]
    table.keep([bool(data) and data[0] <= row <= data[-1] for row in range(len(table.rows))], "without a number")
    if not data:
        raise NotHere(f"{table.name}: every value is empty. Check `column`.")


def _sort_by_hour_number(table: Table, values: list[int]) -> None:
    """Rows with no dates may be numbered through the year, and then need not be in order."""
    for position, header in enumerate(table.headers):
        if position not in values and PARTS["hour"].fullmatch(tidy(header)):
            order = np.array(table.numbers(position, None))
            if np.all(np.diff(np.sort(order)) == 1):
                rows = np.argsort(order).tolist()
                table.rows, table.lines = [table.rows[row] for row in rows], [table.lines[row] for row in rows]
            return
    for position, header in enumerate(table.headers):
        if position not in values and NAMES_A_TIME.search(tidy(header)) and not is_number(table.rows[0][position]):
            raise LmvError(
                f"{table.name}: `{as_text(table.rows[0][position])[:60]}` under `{header}` is not a time that is "
                "understood. Write it as 2024-01-31 13:00."
            )


def spread(times: Times, has_value: BoolArray) -> BoolArray:
    """Give `times` a stamp for each cell, row by row, and say which cells are kept.

    Columns for the extra hour of a day of 25 are empty on all the other days.
    """
    stamps = [
        row._replace(month=column.month) if column.month else row._replace(minutes=column.minutes, length=column.length)
        for row in (stamp or Stamp() for stamp in times.stamps)
        for column in times.across.values()
    ]
    kept = has_value | np.array([(stamp.minutes or 0) + (stamp.length or 0) <= DAY for stamp in stamps])
    times.stamps, times.repeated = [stamp for stamp, keep in zip(stamps, kept, strict=True) if keep], None
    return kept
