"""Meters in long form, with a row for each meter and time. The rows are streamed, as there may be 100 million."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from models.arrays import BoolArray, FloatArray, IntArray
from models.errors import LmvError, counted, listing
from tasks.inputs.catalog.dataset import Dataset
from tasks.inputs.series.batches import Batch, Codebook, Numbers, batches, mapped
from tasks.inputs.series.extract import Extract, drop_untimed, spread
from tasks.inputs.series.layouts import find_times, times_in_headers
from tasks.inputs.series.metadata import common_unit, stated_unit, stated_zone
from tasks.inputs.series.parse_report import ParseReport
from tasks.inputs.series.survey import (
    ASIDE,
    QUALITY,
    REPEAT_FLAG,
    UNIT_KEY,
    ZONE_KEY,
    Survey,
    Times,
    numeric_columns,
    only_column,
)
from tasks.inputs.series.units import Unit
from tasks.inputs.tabular.notation import Row, as_text, tidy
from tasks.inputs.tabular.table import NOT_CHOSEN, NotHere, Table, TableReader, is_datum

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
MOST_REPEATS = 4  # of one time for one meter
NO_ROW = np.inf  # in the grid, where NaN is a row with no value


class LongColumns(NamedTuple):
    meter: int
    values: list[int]  # several if they are the times of a day
    times: list[int]
    labels: list[str]  # the headers of the others, among which a `where` may have to choose


def long_form(head: Table, spec: Dataset, every_column: bool) -> LongColumns | None:
    """Return the columns of a table with a row for each meter and time, or None if its first rows are not such."""
    candidates = [at for pattern in NAMES_A_METER for at, key in enumerate(head.keys) if pattern.fullmatch(key)]
    candidates = [at for at in candidates if head.keys[at] != tidy(spec.column)]
    if not head.rows or not (spec.meter_column or (every_column and candidates)):
        return None
    meter = head.find(spec.meter_column) if spec.meter_column else candidates[0]
    named = [head.find(spec.column)] if spec.column else []
    survey = Survey(head, spec, {meter, *named}, across=not named)
    across = survey.days(of_timestamps=True) and times_in_headers(survey)
    numeric = named or numeric_columns(head, {meter, *candidates, *survey.used})
    if not spec.meter_column and not across:
        readings = [at for at in numeric if NAMES_A_READING.fullmatch(head.keys[at])]
        is_measured = any(re.fullmatch(r"-?\d+[.,]\d+", as_text(cell)) for cell in head.column(meter))
        if is_measured or not survey.used or not (readings or (len(numeric) == 1 and meter < numeric[0])):
            return None
        numeric = readings or numeric
    values = across.across if across else [only_column(head, numeric)]
    if not (times := {at for at in survey.used if at not in values and not survey.is_bookkeeping(at)}):
        raise NotHere(f"{head.name} has meters in `{head.headers[meter]}`, but no times. Name them with `time`.")
    times |= {at for at, key in enumerate(head.keys) if ZONE_KEY.fullmatch(key) or REPEAT_FLAG.fullmatch(key)}
    others = [at for at, key in enumerate(head.keys) if at not in (meter, *values, *times) and not ASIDE.fullmatch(key)]
    return LongColumns(meter, values, sorted(times), [head.headers[at] for at in others])


class _Pivot:
    """Gathers batch after batch into a grid by meter and slot, without holding the rows.

    A slot is a time as it is written. A second row for one meter and time, as when the clocks go back, gets another.
    """

    def __init__(self, reader: TableReader, spec: Dataset, columns: LongColumns) -> None:
        self.reader, self.head, self.columns, self.numbers = reader, reader.head, columns, Numbers(reader.head, spec)
        self.meters: dict[str, int] = {}
        self.times: list[Row] = []  # the cells of each distinct time
        self.slots, self.units = Codebook(), Codebook()
        self.unit = Unit()  # the first that a row states, in which the grid is kept
        self._cells, self._pairs = ({at: Codebook() for at in columns.times} for _ in range(2))
        self.grid = np.empty((0, 0, len(columns.values)))

    def add(self, batch: Batch) -> None:
        if not len((batch := self._chosen(batch))[0]):
            return
        meter = mapped(batch[self.columns.meter], lambda cell: self.meters.setdefault(as_text(cell), len(self.meters)))
        values = np.column_stack([self.numbers.of(batch[at]) for at in self.columns.values])
        if (at := self.head.position(QUALITY, but=[self.columns.meter, *self.columns.values])) is not None:
            self.numbers.blank_poor_rows(values, batch[at])
        if (at := self.head.position(UNIT_KEY)) is not None:
            codes = self.units.codes(batch[at])
            self.unit, factors, _ = common_unit(self.units.cells, None, ParseReport(self.head.name))
            values *= factors[codes, None]
        time = self._time_numbers(batch)
        for repeat in range(MOST_REPEATS):
            again = self._put(meter, self.slots.codes(time * MOST_REPEATS + repeat), values)
            if len(self.slots.cells) > len(self.times) + MOST_REPEATED_TIMES:
                break
            if not again.any():
                return
            time, meter, values = time[again], meter[again], values[again]
        labels = listing(f"`{name}`" for name in self.columns.labels)
        raise LmvError(
            f"{self.head.name} has several rows for one meter and time, as for `{list(self.meters)[meter[0]]}`. "
            + (f"Choose rows with `where`, by {labels}." if labels else "Remove the rows that are repeated.")
        )

    def _chosen(self, batch: Batch) -> Batch:
        """Return the rows that `where` chooses and that name a meter."""
        wanted = np.ones(len(batch[0]), bool)
        for at in self.reader.wanted:
            wanted &= mapped(batch[at], partial(self.reader.matches, at))
        no_names = ("", self.head.headers[self.columns.meter])
        kept = wanted & mapped(batch[self.columns.meter], lambda cell: as_text(cell) not in no_names)
        self.head.dropped.update({NOT_CHOSEN: int((~wanted).sum()), "naming no meter": int((wanted & ~kept).sum())})
        return batch if kept.all() else [column.take(np.flatnonzero(kept)) for column in batch]

    def _time_numbers(self, batch: Batch) -> IntArray:
        """Return each row's position in `self.times`, to which the times that are new are added."""
        codes = {at: book.codes(batch[at]) for at, book in self._cells.items()}
        time = codes[self.columns.times[0]]
        for at in self.columns.times[1:]:
            time = self._pairs[at].codes(time << 31 | codes[at])
        new = np.flatnonzero(time >= len(self.times))
        firsts = new[np.unique(time[new], return_index=True)[1]]
        self.times += zip(*(book.cells[codes[at][firsts]] for at, book in self._cells.items()), strict=True)
        return time

    def _put(self, meter: IntArray, slot: IntArray, values: FloatArray) -> BoolArray:
        """Store the rows whose meter has nothing in their slot yet, and return a mask of the others."""
        needed, size = np.array([len(self.meters), len(self.slots.cells)]), np.array(self.grid.shape[:2])
        if needed.prod() * values.shape[1] > MOST_CELLS:
            raise LmvError(
                f"{self.head.name} has more than {MOST_CELLS:,} pairs of a meter and a time, the most that is "
                "read. Choose one feeder's meters with `where`, or split the file."
            )
        if (needed > size).any():  # it grows by a quarter, so that it is seldom copied and never much too large
            meters, slots = np.where(needed > size, np.maximum(needed - size, size // 4), 0)
            self.grid = np.pad(self.grid, ((0, meters), (0, slots), (0, 0)), constant_values=NO_ROW)
        cells, at = self.grid.reshape(-1, values.shape[1]), meter * self.grid.shape[1] + slot
        again = pd.Index(at).duplicated() | (cells[at, 0] != NO_ROW)
        cells[at[~again]] = values[~again]
        return again

    def emptied(self, slots: BoolArray) -> tuple[FloatArray, IntArray]:
        """Return the values of these slots by (slot and column, meter), and how many rows each of all the slots has."""
        grid, self.grid = self.grid[: len(self.meters), : len(slots)], self.grid[:0].copy()
        rows, grid = (grid[:, :, 0] != NO_ROW).sum(axis=0), grid.compress(slots, axis=1)
        grid[grid == NO_ROW] = np.nan
        return grid.reshape(len(self.meters), -1).T, rows


def read_long_form(reader: TableReader, spec: Dataset, columns: LongColumns, report: ParseReport) -> list[Extract]:
    """Read the meters, and return an extract for each length of interval that they have."""
    head, pivot = reader.head, _Pivot(reader, spec, columns)
    for batch in batches(reader):
        pivot.add(batch)
    if not (names := list(pivot.meters)):
        raise reader.no_rows()
    pivot.numbers.warn(report)
    # The slots make a table of their own, whose times are read as any table's are.
    across = columns.values if len(columns.values) > 1 else []
    headers = [head.headers[at] for at in columns.times + across]
    rows: list[Row] = [[*pivot.times[slot // MOST_REPEATS], *[""] * len(across)] for slot in pivot.slots.cells]
    slots = Table(head.name, head.above, headers, [""] * len(headers), rows=rows, lines=[0] * len(rows))
    if not (times := find_times(survey := Survey(slots, spec, set(), across=bool(across)))):
        raise NotHere(f"{head.name}: no times are found for its meters. Name them with `time`.")
    zone, timed = stated_zone(survey, times), times.stamps.known
    drop_untimed(slots, times, lambda row: any(map(is_datum, row)))
    values, row_counts = pivot.emptied(timed)
    report.rows, head.dropped["without a time"] = int(row_counts[timed].sum()), int(row_counts[~timed].sum())
    values = spread(times, values) if across else values
    of_rows = Unit()
    if len(pivot.units.cells):
        of_rows = common_unit(pivot.units.cells, spec.unit, report)[0]
        values *= pivot.unit.factor / of_rows.factor
    header = "" if across else head.headers[columns.values[0]]
    unit = stated_unit(spec, header, head.subheaders[columns.values[0]], of_rows, survey.preamble, report)
    if len(names) == 1 and not spec.meter_column and header and not NAMES_A_READING.fullmatch(tidy(header)):
        names = [header]  # one site's table, with a column for its one load
    meters = f"{counted(len(names), 'meter')} named in `{head.headers[columns.meter]}`"
    report.facts |= {"time": times.evidence, "values": f"`{header}`, for {meters}" if header else meters}
    return [
        Extract(table, of_table, dict.fromkeys(table, unit), columns.labels, zone, report)
        for table, of_table in _by_interval(pd.DataFrame(values, columns=names, copy=False), times)
    ]


def _by_interval(values: pd.DataFrame, times: Times) -> Iterator[tuple[pd.DataFrame, Times]]:
    """Split the meters by their interval, as hourly meters may share a file with those read every 15 minutes."""
    present, minute = ~np.isnan(values.to_numpy().T), times.stamps.minutes % 60
    steps = [np.gcd.reduce(np.flatnonzero(np.bincount(minute[rows])), initial=60) * rows.any() for rows in present]
    if len(set(steps)) == 1:
        yield values, times
        return
    for step in sorted(set(steps) - {0}):
        meters = np.equal(steps, step)
        rows = present[meters].any(axis=0)
        part = values.to_numpy().T[np.ix_(meters, rows)].T
        yield pd.DataFrame(part, columns=values.columns[meters], copy=False), replace(times, stamps=times.stamps[rows])
