"""Meters in long form, with a row for each meter and time. The rows are streamed, as there may be 100 million."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from models.arrays import BoolArray, FloatArray, IntArray
from models.errors import LmvError, counted, listing
from tasks.inputs.catalog.dataset import Dataset
from tasks.inputs.series import cells
from tasks.inputs.series.extract import Extract, drop_untimed, row_below_header, spread
from tasks.inputs.series.layouts.by_column import time_labels
from tasks.inputs.series.layouts.choice import find_times
from tasks.inputs.series.layouts.survey import TimeColumns
from tasks.inputs.series.layouts.times import Times
from tasks.inputs.series.meter_grid import MeterGrid
from tasks.inputs.series.parse_report import ParseReport
from tasks.inputs.series.preamble import Preamble
from tasks.inputs.series.stated_units import common_unit, stated_unit, unit_column
from tasks.inputs.series.stated_zones import REPEAT_FLAG, is_zone_column, read_zone
from tasks.inputs.series.units import Unit
from tasks.inputs.tabular.batches import Batch, Codebook, Column, Numbers, batches, coded, taken
from tasks.inputs.tabular.batches import cells as cells_of
from tasks.inputs.tabular.header import Row, is_datum
from tasks.inputs.tabular.notation import as_text, tidy, words_of
from tasks.inputs.tabular.sheets import Sheet
from tasks.inputs.tabular.table import NOT_CHOSEN, Filters, NotHere, Table, fitted

# In order of preference: what a network's loads are named after comes first.
NAMES_A_METER = [
    re.compile(rf"({names})-?(id|no\.?|nr\.?|num(ber)?|name|serial(number)?|code|#)?")
    for names in (
        "node|bus|load(?=.)",
        "meter|mtr|zähler|nmi|mpan|esi|lcl|(service|usage|metering|delivery)point|sp(?=id)|sdp",
        "transformer|xfmr|premise|customer|account|device|site|tag|point|id",
    )
]
NAMES_A_READING = re.compile(
    r"([kmg]?(wh?|varh?|vah?)|values?|val|usage|read(ing)?s?|consumption|demand|energy|power|load|interval|net|"
    r"delivered|del|received|rec|import|export|active|reactive|real|quantity|avg|per|half|hour|hh|p|q|cost|volt(age|s)|\W)+"
)
MOST_CELLS = 400_000_000
MOST_REPEATED_TIMES = 2000  # the clocks repeat one hour a year; beyond this, rows of several series are mixed
MOST_REPEATS = 4


class LongColumns(NamedTuple):
    meter: int
    values: list[int]  # several if they are the times of a day
    times: list[int]
    below: list[str]  # a second row of the header


def long_form(table: Table, first: list[Row], spec: Dataset, every_column: bool) -> LongColumns | None:
    """Return the columns of a table with a row for each meter and time, or None if the table is not of that kind."""
    names = [tidy(header) for header in table.headers]
    meter_columns = [at for pattern in NAMES_A_METER for at, name in enumerate(names) if pattern.fullmatch(name)]
    meter_columns = [at for at in meter_columns if names[at] != tidy(spec.column)]
    if not (spec.meter_column or (every_column and meter_columns)):
        return None
    head = replace(table, dropped=Counter())
    head.rows = [row for _, row in fitted(head, iter(first), table.header_line + 1)]
    if not head.rows:
        return None
    meter = head.find(spec.meter_column) if spec.meter_column else meter_columns[0]
    named = [head.find(spec.column)] if spec.column else []
    survey = TimeColumns(head, spec, Preamble(head), {meter, *named}, across=not named)
    across = time_labels(survey) if survey.days(beside_timestamps=True) else None
    numeric = named or cells.numeric_columns(head, {meter, *meter_columns, *survey.used})
    if not spec.meter_column and not across:
        readings = [at for at in numeric if NAMES_A_READING.fullmatch(names[at])]
        measured = any(re.fullmatch(r"-?\d+[.,]\d+", as_text(cell)) for cell in head.column(meter))
        if measured or not survey.used or not (readings or (len(numeric) == 1 and meter < numeric[0])):
            return None
        numeric = readings or numeric
    values = list(across.across) if across else [cells.one_column(head, numeric)]
    times = [at for at in survey.used if at not in values and not survey.is_bookkeeping(at)]
    if not times:
        raise NotHere(f"{table.name} has meters in `{table.headers[meter]}`, but no times. Name them with `time`.")
    times += [at for at, name in enumerate(names) if is_zone_column(name) or REPEAT_FLAG.fullmatch(name)]
    return LongColumns(meter, values, sorted(set(times)), row_below_header(head))


class _Gathering:
    """Takes batch after batch. Each distinct way in which a time is written gets a number, and so does each meter."""

    def __init__(self, table: Table, spec: Dataset, columns: LongColumns, report: ParseReport) -> None:
        self.table, self.spec, self.columns, self.report = table, spec, columns, report
        self.filters, self.words, self.grid = Filters(table, spec.where), cells.StatusWords(spec), MeterGrid()
        self.numbers = Numbers(table, spec.decimal, self._word)
        self.meters: dict[str, int] = {}
        self.books = {at: Codebook() for at in columns.times}
        self.joins = [Codebook() for _ in columns.times]
        self.written: list[list[Any]] = []  # by number of a time, its cells
        self.rows = np.zeros(0, np.int64)  # and how many rows have it
        self._first = np.zeros(0, np.int64)  # by joined code, its number
        self._again: dict[int, int] = {}  # by number, that of the same time written once more for one meter
        self.unit_texts: dict[str, int] = {}

    def add(self, batch: Batch) -> None:
        batch = self._chosen(batch)
        if not len(batch[0]):
            return
        meter = _mapped(batch[self.columns.meter], self._meter)
        values = np.column_stack([self.numbers.of(batch[at]) for at in self.columns.values])
        if (at := cells.quality_column(self.table, {self.columns.meter, *self.columns.values})) is not None:
            codes, flags = coded(batch[at])
            counts = np.bincount(codes[~np.isnan(values).all(axis=1)], minlength=len(flags)).tolist()
            values[np.array([*map(self.words.is_poor, cells_of(flags), counts)])[codes]] = np.nan
        if (at := unit_column(self.table)) is not None:
            codes = _mapped(batch[at], lambda cell: self.unit_texts.setdefault(as_text(cell), len(self.unit_texts)))
            unstated = self.spec.model_copy(update={"unit": None})
            values *= common_unit(self.table.name, list(self.unit_texts), unstated, ParseReport(""))[1][codes, None]
        self._put(self._times(batch), meter, values)

    def _chosen(self, batch: Batch) -> Batch:
        tests: list[tuple[str, int, Callable[[Any], bool]]] = [
            (NOT_CHOSEN, at, lambda cell, at=at: self.filters.matches(at, cell))  # type: ignore[misc]
            for at in self.filters.wanted
        ]
        name = self.table.headers[self.columns.meter]
        tests.append(("naming no meter", self.columns.meter, lambda cell: as_text(cell) not in ("", name)))
        kept = np.ones(len(batch[0]), bool)
        for reason, at, test in tests:
            passing = _mapped(batch[at], test)
            self.table.dropped[reason] += int((kept & ~passing).sum())
            kept &= passing
        return batch if kept.all() else [taken(column, np.flatnonzero(kept)) for column in batch]

    def _meter(self, cell: Any) -> int:
        return self.meters.setdefault(as_text(cell), len(self.meters))

    def _word(self, cell: Any, count: int) -> float:
        if as_text(cell) in self.columns.below:
            return np.nan
        return self.words.value(cell, count, self.table.name)

    def _times(self, batch: Batch) -> IntArray:
        codes = {at: book.codes(batch[at]) for at, book in self.books.items()}
        joined, *others = codes.values()
        for more, join in zip(others, self.joins, strict=False):
            joined = join.codes(pa.array(joined << 31 | more))
        fresh = np.flatnonzero(joined >= len(self._first))
        rows = fresh[np.unique(joined[fresh], return_index=True)[1]]
        self._first = np.append(self._first, len(self.written) + np.arange(len(rows)))
        self.written += [[book.cells[codes[at][row]] for at, book in self.books.items()] for row in rows]
        return self._first[joined]

    def _put(self, time: IntArray, meter: IntArray, values: FloatArray) -> None:
        """A second row for one meter and time goes under a second number for that time."""
        width = values.shape[1]
        for _ in range(MOST_REPEATS):
            again = self.grid.put(
                (time[:, None] * width + np.arange(width)).ravel(), meter.repeat(width), values.ravel()
            )
            again = again[::width]
            counts = np.bincount(time[~again], minlength=len(self.written))
            self.rows = np.pad(self.rows, (0, len(counts) - len(self.rows))) + counts
            if self.grid.cells > MOST_CELLS:
                raise LmvError(
                    f"{self.table.name} has more than {MOST_CELLS:,} pairs of a meter and a time, the most that is "
                    "read. Choose one feeder's meters with `where`, or split the file."
                )
            if not again.any():
                return
            for number in np.unique(time[again]).tolist():
                if self._again.setdefault(number, len(self.written)) == len(self.written):
                    self.written.append(self.written[number])
            if len(self._again) > MOST_REPEATED_TIMES:
                break
            time, meter, values = (
                np.array([self._again[number] for number in time[again].tolist()]),
                meter[again],
                values[again],
            )
        others = listing(f"`{name}`" for name in self.labels)
        raise LmvError(
            f"{self.table.name} has several rows for one meter and time, as for `{list(self.meters)[meter[0]]}`. "
            + (f"Choose rows with `where`, by {others}." if others else "Remove the rows that are repeated.")
        )

    @property
    def labels(self) -> list[str]:
        used = {self.columns.meter, *self.columns.values, *self.columns.times}
        return [name for at, name in enumerate(self.table.headers) if at not in used and not cells.is_aside(name)]


def _mapped(column: Column, function: Callable[[Any], Any]) -> Any:
    codes, distinct = coded(column)
    return np.array([function(cell) for cell in cells_of(distinct)])[codes]


def read_long_form(
    table: Table, first: list[Row], sheet: Sheet, spec: Dataset, columns: LongColumns, report: ParseReport
) -> list[Extract]:
    """Read the meters, and return an extract for each length of interval that they have."""
    gathering = _Gathering(table, spec, columns, report)
    for batch in batches(table, first, sheet):
        gathering.add(batch)
    if not gathering.meters:
        raise gathering.filters.no_rows()
    gathering.words.report(report)
    preamble, width = Preamble(table), len(columns.values)
    positions = columns.times + (columns.values if width > 1 else [])
    rows: list[Row] = [[*cells, *[""] * (len(positions) - len(cells))] for cells in gathering.written]
    written = Table(table.name, table.above, [table.headers[at] for at in positions], rows, [0] * len(rows), None)
    survey = TimeColumns(written, spec, preamble, set(), across=width > 1)
    if (times := find_times(survey, spec)) is None:
        raise NotHere(f"{table.name}: no times are found for its meters. Name them with `time`.")
    zone = read_zone(survey, times, [], report)
    timed = np.array([stamp is not None for stamp in times.stamps])
    drop_untimed(written, times, [any(map(is_datum, row)) for row in rows])
    table.dropped["without a time"] += int(gathering.rows[~timed].sum())
    grid = gathering.grid.emptied(np.flatnonzero(timed.repeat(width)), len(gathering.meters))
    if width > 1 and not (kept := spread(times, ~np.isnan(np.fmax.reduce(grid, axis=1)))).all():
        grid = grid[kept]

    of_rows = Unit()
    if gathering.unit_texts:
        of_rows, factor, _ = common_unit(table.name, list(gathering.unit_texts), spec, report)
        grid *= next((scale for text, scale in zip(gathering.unit_texts, factor, strict=True) if text), 1.0)
    header = table.headers[columns.values[0]] if width == 1 else ""
    below = columns.below[columns.values[0]] if columns.below else ""
    unit = stated_unit(spec, header, below, of_rows, preamble, report)
    names = list(gathering.meters)
    if len(names) == 1 and not spec.meter_column and header and not NAMES_A_READING.fullmatch(tidy(words_of(header))):
        names = [header]  # one site's table, with a column for its one load
    report.layout, report.rows = times.evidence, int(gathering.rows[timed].sum())
    report.values = f"`{header}`, for " * bool(header)
    report.values += f"{counted(len(names), 'meter')} named in `{table.headers[columns.meter]}`"
    return [
        Extract(
            values, own_times, dict.fromkeys(values.columns, unit), gathering.labels[: cells.MOST_LABELS], zone, report
        )
        for values, own_times in _by_interval(pd.DataFrame(grid, columns=names, copy=False), times)
    ]


def _by_interval(values: pd.DataFrame, times: Times) -> list[tuple[pd.DataFrame, Times]]:
    """Split the meters by their interval, as hourly meters may share a file with those read every 15 minutes."""
    grid = values.to_numpy()
    minute = np.array([(stamp.minutes or 0) % 60 if stamp else 0 for stamp in times.stamps])
    present = [~np.isnan(grid[:, meter]) for meter in range(grid.shape[1])]
    steps = np.array(
        [np.gcd.reduce(np.flatnonzero(np.bincount(minute[rows], minlength=1)), initial=60) for rows in present]
    )
    read = np.array([rows.any() for rows in present])
    if not read.any():
        return [(values, times)]
    groups = []
    for step in np.unique(steps[read]):
        meters = np.flatnonzero((steps == step) & read)
        rows: BoolArray = np.logical_or.reduce([present[meter] for meter in meters])
        if len(meters) == len(steps):
            return [(values, times)]
        own_times = replace(times)
        own_times.keep(rows.tolist())
        groups.append(
            (pd.DataFrame(grid.T[np.ix_(meters, rows)].T, columns=values.columns[meters], copy=False), own_times)
        )
    return groups
