"""From the tables of a dataset's files to values, each with the time that is written beside it."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from models.errors import LmvError, listing
from tasks.inputs.catalog.contents import Source
from tasks.inputs.catalog.schema import Dataset
from tasks.inputs.series.time_columns import PARTS, Times, find_times
from tasks.inputs.series.units import Unit, parse_unit
from tasks.inputs.tabular.notation import as_text, is_blank, is_number, tidy
from tasks.inputs.tabular.sheets import read_sheets
from tasks.inputs.tabular.table import NotHere, Row, Table, read_table

VALUE = "value"
TOTALS = re.compile(r"(?i)^\W*((sub|grand )?totals?|sum(me)?|average|avg|mean|min(imum)?|max(imum)?|gesamt|count)\b")
CURRENT_FLAGS = ("rowiscurrent", "iscurrent")
MOST_LABELS = 5


@dataclass
class Extract:
    name: str
    values: pd.DataFrame
    times: Times | None  # with one stamp for each row of `values`
    units: dict[str, Unit]
    labels: list[str]  # columns of text that vary, which a `where` may have to choose among


def extracts(source: Source, every_column: bool) -> Iterator[Extract]:
    """A sheet of notes is passed over. A file in which no sheet has the data is an error."""
    spec = source.spec
    wanted = {tidy(name) for name in (spec.column, *spec.where) if name}
    for path in source.files:
        found, absent = False, []
        for sheet in read_sheets(path, spec.sheet, spec.encoding):
            try:
                table = read_table(sheet, wanted.issubset if wanted else None, spec.where)
                one = _extract(table, spec, every_column)
                if sheet.optional and one.times is None and len(one.values) < 24:
                    raise NotHere(f"{sheet.name} has no times. Name the sheet with `sheet`.")
            except NotHere as error:
                absent.append(error)
                continue
            found = True
            yield one
        if not found:
            raise LmvError(*(absent[0].problems if absent else [f"{path.name} holds no table."]))


def _extract(table: Table, spec: Dataset, every_column: bool) -> Extract:
    for position, header in enumerate(map(tidy, table.headers)):
        if header in CURRENT_FLAGS and header not in map(tidy, spec.where):
            table.keep([tidy(cell) not in ("false", "0", "n", "no") for cell in table.column(position)])
    below_header = (
        [as_text(cell) for cell in table.rows[0]] if table.rows and not any(map(is_number, table.rows[0])) else None
    )
    table.keep([not TOTALS.match(next(filter(None, map(as_text, row)))) or _is_record(row) for row in table.rows])
    if not table.rows:
        raise NotHere(f"{table.name} has no current rows.")
    named = [table.find(spec.column)] if spec.column else []
    times = find_times(table, spec, set(named), by_column=not named and not every_column)
    if times and times.by_column:
        return _by_column(table, times, spec)
    positions = named or _value_columns(table, times, every_column)
    _drop_notes(table, times, positions)
    if times is None:
        _sort_by_hour_number(table, positions)
    names = {position: table.headers[position] if every_column else VALUE for position in positions}
    if len(set(map(tidy, names.values()))) < len(names):
        twice = [name for name in names.values() if list(map(tidy, names.values())).count(tidy(name)) > 1]
        raise LmvError(f"{table.name} has several columns called `{twice[0]}`. Rename all but one.")
    values = pd.DataFrame({name: table.numbers(position, spec.decimal) for position, name in names.items()})
    units = {
        name: _unit(spec, [table.headers[position], *([below_header[position]] if below_header else [])], table)
        for position, name in names.items()
    }
    return Extract(table.name, values, times, units, _labels(table, {*positions, *(times.used if times else ())}))


def _is_record(row: Row) -> bool:
    """A row about a node that is called Total or Max still has its date."""
    return bool(re.search(r"\d[-/.]\d+[-/.]\d|\d:\d\d", " ".join(map(as_text, row[1:]))))


def _unit(spec: Dataset, headers: list[str], table: Table) -> Unit:
    """From the catalog, else the header, else a column or a title that is about units."""
    texts = [spec.unit] if spec.unit else headers
    if not spec.unit:
        for position, header in enumerate(table.headers):
            if (
                tidy(header) in ("unit", "units", "uom", "einheit")
                and len(stated := set(map(as_text, table.column(position)))) == 1
            ):
                texts.append(stated.pop())
        texts += [title for title in table.titles if re.search(r"(?i)\b(units?|einheit|values in|prices? in)\b", title)]
    return next((unit for unit in map(parse_unit, texts) if unit.kind), Unit())


def _value_columns(table: Table, times: Times | None, every_column: bool) -> list[int]:
    sample = table.rows[:: max(1, len(table.rows) // 50)]
    numeric = []
    for position, header in enumerate(table.headers):
        counter = PARTS["hour"].fullmatch(tidy(header)) or tidy(header) in (
            "",
            "index",
            "unnamed:0",
            "indexlevel0",
            "time",
        )
        filled = [row[position] for row in sample if not is_blank(row[position])]
        if position in (times.used if times else ()) or (counter and len(table.headers) > 1):
            continue
        if sum(map(is_number, filled)) > len(filled) / 2 or (every_column and not filled):
            numeric.append(position)
    if not numeric:
        raise NotHere(f"{table.name} has no column of numbers. Name one with `column`.")
    if len(numeric) > 1 and not every_column:
        names = listing((f"`{table.headers[position]}`" for position in numeric), 16)
        raise LmvError(f"{table.name} has numbers in {names}. Choose one with `column`.")
    return numeric


def _drop_notes(table: Table, times: Times | None, positions: list[int]) -> None:
    """Rows of units, notes and footers go. A row of data whose time cannot be read is an error."""
    has_number = [any(is_number(row[position]) for position in positions) for row in table.rows]
    if times is None:
        numbered = np.flatnonzero(has_number)
        table.keep([len(numbered) > 0 and numbered[0] <= row <= numbered[-1] for row in range(len(has_number))])
        return
    timed = [stamp is not None for stamp in times.stamps]
    last = max(np.flatnonzero(timed), default=-1)
    for row in np.flatnonzero(np.array(has_number) & ~np.array(timed)):
        written = " ".join(as_text(table.rows[row][position]) for position in sorted(times.used)).strip()
        if row < last or written[:1].isdigit():
            raise LmvError(f"{table.name}, row {table.lines[row]}: `{written[:60]}` is not a time. Correct it.")
    table.keep(timed)
    times.stamps = list(filter(None, times.stamps))
    if times.repeated:
        times.repeated = [flag for flag, kept in zip(times.repeated, timed, strict=True) if kept]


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
        if (
            position not in values
            and re.search(r"date|time|datum|zeit", tidy(header))
            and not is_number(table.rows[0][position])
        ):
            raise LmvError(
                f"{table.name}: `{as_text(table.rows[0][position])[:60]}` under `{header}` is not a time that is "
                "understood. Write it as 2024-01-31 13:00."
            )


def _by_column(table: Table, times: Times, spec: Dataset) -> Extract:
    positions = list(times.by_column)
    _drop_notes(table, times, positions)
    values = np.array([table.numbers(position, spec.decimal) for position in positions]).T.ravel()
    times.stamps = [
        day._replace(minutes=minutes) for day in times.stamps if day for minutes in times.by_column.values()
    ]
    times.repeated = None
    # A column for the 25th hour is empty on all days but one.
    kept = np.isfinite(values) | np.array([stamp.minutes != 1500 for stamp in times.stamps if stamp])
    times.stamps = [stamp for stamp, keep in zip(times.stamps, kept, strict=True) if keep]
    return Extract(
        table.name,
        pd.DataFrame({VALUE: values[kept]}),
        times,
        {VALUE: _unit(spec, [], table)},
        _labels(table, times.used),
    )


def _labels(table: Table, used: set[int]) -> list[str]:
    others = [position for position in range(len(table.headers)) if position not in used]
    texts = [position for position in others if not is_number(table.rows[0][position])]
    return [table.headers[position] for position in texts if len({row[position] for row in table.rows}) > 1][
        :MOST_LABELS
    ]
