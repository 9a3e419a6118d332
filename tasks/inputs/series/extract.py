"""What is taken from one table: its values, each with the time that is written beside it."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from models.arrays import BoolArray, FloatArray
from models.errors import LmvError
from tasks.inputs.catalog.dataset import Dataset
from tasks.inputs.series.batches import Numbers, coded
from tasks.inputs.series.layouts import find_times
from tasks.inputs.series.metadata import StatedZone, common_unit, stated_unit, stated_zone
from tasks.inputs.series.parse_report import ParseReport
from tasks.inputs.series.stamps import DAY
from tasks.inputs.series.survey import (
    PARTS,
    QUALITY,
    UNIT_KEY,
    Survey,
    Times,
    numeric_columns,
    only_column,
    varying_labels,
)
from tasks.inputs.series.units import Unit
from tasks.inputs.tabular.notation import Row, as_text, is_number, is_status, tidy
from tasks.inputs.tabular.table import NAMES_A_TIME, NotHere, Table

VALUE = "value"
TOTALS = re.compile(r"(?i)^\W*((sub|grand )?totals?|sum(me)?|average|avg|mean|min(imum)?|max(imum)?|gesamt|count)\b")


@dataclass
class Extract:
    values: pd.DataFrame
    times: Times | None  # with one stamp for each row of `values`
    units: dict[str, Unit]  # of every column
    labels: list[str]  # columns of text that vary, which a `where` may have to choose among
    zone: StatedZone
    report: ParseReport
    is_weather: bool = False

    @cached_property
    def has_value(self) -> BoolArray:
        return ~np.isnan(np.fmax.reduce(self.values.to_numpy(), axis=1))


def extract(table: Table, spec: Dataset, every_column: bool, report: ParseReport) -> Extract:
    """Read the values, times, zone and units of a table that has one row for each time or for each day."""
    _drop_totals_and_old_rows(table, spec)
    positions = [table.find(spec.column)] if spec.column else []
    survey = Survey(table, spec, set(positions), across=not positions and not every_column)
    times = find_times(survey)
    zone, used, across = (stated_zone(survey, times), survey.used, times.across) if times else (StatedZone(), set(), [])
    if not (positions := across or positions):
        numeric = numeric_columns(table, used, or_empty=every_column)
        positions = numeric if every_column and numeric else [only_column(table, numeric)]
    if times:
        drop_untimed(table, times, lambda row: any(is_number(row[at]) for at in positions))
    else:
        _order_untimed(table, positions)
    parser, of_rows, others = Numbers(table, spec), Unit(), []
    numbers = np.array([table.numbers(at, spec.decimal, parser.word) for at in positions]).T
    if (at := table.position(QUALITY, but=[*positions, *used])) is not None:
        parser.blank_poor_rows(numbers, table.column(at))
    parser.warn(report)
    if (at := table.position(UNIT_KEY, but=positions)) is not None and table.rows:
        codes, cells = coded(table.column(at))
        of_rows, factor, offset = common_unit(cells, spec.unit, report)
        numbers, others = numbers * factor[codes, None] + offset[codes, None], [at] if of_rows.kind else []
    if times and across:
        numbers, headers = spread(times, numbers.reshape(-1, 1)), {VALUE: ("", "")}
    else:
        names = _distinct_names(table, positions) if every_column else [VALUE]
        headers = {name: (table.headers[at], table.subheaders[at]) for name, at in zip(names, positions, strict=True)}
        report.facts["values"] = survey.named(*positions)
    units = {name: stated_unit(spec, *header, of_rows, survey.preamble, report) for name, header in headers.items()}
    report.facts["time"] = times.evidence if times else "none, so the rows are taken in order"
    report.rows = len(table.rows)
    values, labels = pd.DataFrame(numbers, columns=list(units)), varying_labels(table, {*positions, *used, *others})
    return Extract(values, times, units, labels, zone, report, survey.preamble.is_weather)


def _drop_totals_and_old_rows(table: Table, spec: Dataset) -> None:
    for at, key in enumerate(table.keys):
        if key in ("rowiscurrent", "iscurrent") and key not in map(tidy, spec.where):
            table.keep([tidy(cell) not in ("false", "0", "n", "no") for cell in table.column(at)], "superseded")
    table.keep([not _is_total(row) for row in table.rows], "totals")
    if not table.rows:
        raise NotHere(f"{table.name} has no current rows.")


def _is_total(row: Row) -> bool:
    """Say whether a row is a total or an average. The row of a node that is called Total or Max has a date."""
    is_named_so = TOTALS.match(next(filter(None, map(as_text, row)), ""))
    return bool(is_named_so) and not re.search(r"\d[-/.]\d+[-/.]\d|\d:\d\d", " ".join(map(as_text, row[1:])))


def _distinct_names(table: Table, positions: list[int]) -> list[str]:
    names = pd.Index([table.headers[at] for at in positions])
    if len(repeated := names[names.map(tidy).duplicated()]):
        raise LmvError(f"{table.name} has several columns called `{repeated[0]}`. Rename all but one.")
    return list(names)


def drop_untimed(table: Table, times: Times, is_data: Callable[[Row], bool]) -> None:
    """Drop rows of units, notes and footers. A row of data whose time cannot be read is an error."""
    known = times.stamps.known
    for row in (row for row in np.flatnonzero(~known) if is_data(table.rows[row])):
        written = " ".join(as_text(table.rows[row][at]) for at in sorted(times.columns)).strip()
        if known[row:].any() or written[:1].isdigit():
            line = f", row {table.lines[row]}" if table.lines[row] else ""
            raise LmvError(f"{table.name}{line}: `{written[:60]}` is not a time. Correct it.")
    if not known.any():
        raise NotHere(f"{table.name} has no row with a time in its {times.evidence}. Name the columns with `time`.")
    table.keep(known.tolist(), "without a time")
    times.stamps = times.stamps[known]


def _order_untimed(table: Table, values: list[int]) -> None:
    """Keep the rows from the first value to the last. If a column numbers them through the year, sort them by it."""
    data = np.flatnonzero([any(is_number(row[at]) or is_status(row[at]) for at in values) for row in table.rows])
    if not len(data):
        raise NotHere(f"{table.name}: every value is empty. Check `column`.")
    table.keep([data[0] <= row <= data[-1] for row in range(len(table.rows))], "without a number")
    if (counter := table.position(PARTS["hour"], but=values)) is not None:
        hours = np.array(table.numbers(counter, None))
        if (np.diff(np.sort(hours)) == 1).all():
            table.rows, table.lines = ([each[row] for row in hours.argsort()] for each in (table.rows, table.lines))
        return
    for at, cell in enumerate(table.rows[0]):
        if at not in values and NAMES_A_TIME.search(table.keys[at]) and not is_number(cell):
            raise LmvError(
                f"{table.name}: `{as_text(cell)[:60]}` under `{table.headers[at]}` is not a time that is "
                "understood. Write it as 2024-01-31 13:00."
            )


def spread(times: Times, values: FloatArray) -> FloatArray:
    """Give `times` a stamp for each cell of a table whose headers are times, and return the values that are kept.

    `values` has a row for each cell. The columns for the extra hour of a day of 25 are empty on all the other days.
    """
    stamps = times.stamps.repeat(len(times.across))
    for name, of_headers in (times.of_headers | {"fold": False}).items():
        stamps[name] = np.resize(of_headers, len(stamps))
    kept = (stamps.minutes + stamps.length <= DAY) | ~np.isnan(np.fmax.reduce(values, axis=1))
    times.stamps = stamps[kept]
    return values if kept.all() else values[kept]
