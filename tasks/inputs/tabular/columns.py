"""The one reader of tables with named, typed columns: assets, forecasts, bids, limits and values by feeder."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from datetime import date
from difflib import get_close_matches
from pathlib import Path
from typing import Any, NamedTuple

from models.errors import LmvError, listing, suggestion
from tasks.inputs.catalog.forecasting import TableFile
from tasks.inputs.catalog.names import folded
from tasks.inputs.tabular.filed import FiledTable, find_table, with_names_filled_in
from tasks.inputs.tabular.header import filled
from tasks.inputs.tabular.headings import CURRENCY, FOOTNOTE_MARK, SEASONS, Heading, Measure, parse_heading
from tasks.inputs.tabular.notation import Percentage, as_text, is_blank, is_number, tidy, to_number, usual_mark
from tasks.inputs.tabular.sheets import Sheet, read_sheets

TEXT, YEAR, SEASON, FLAG, SHARE = "text", "year", "season", "flag", "p.u."
POWERS = ("MW", "MVA", "A")
FLAGS = dict.fromkeys(("true", "yes", "y", "1"), True) | dict.fromkeys(("false", "no", "n", "0"), False)
FIGURE = re.compile(r"(?P<before>[^\W\d]{0,3}[$£€¥₹]?) ?(?P<number>[-+−]?[\d.,'’ ]*\d) ?(?P<after>[^\d]*)")
UNIT_IN_REMARK = re.compile(  # in brackets, after `in`, or as a word that follows no amount: `5 MW` states no unit
    r"[(\[](?=([^()\[\]]+)[)\]])|\bin ((?:thousands|millions)\b(?: of \S+)?|\S+)"
    r"|(?:(?<=20\d\d )|(?<![\w/])(?<!\d ))((?i:[kmg](?:w|va)|amps)\b(?!/)|%|[$£€]\S+)"
)
EITHER_MARK = 'may have a decimal or a thousands mark, so set `decimal` to "." or ","'

Period = tuple[int | None, str | None]  # a year and a season


class ColumnSpec(NamedTuple):
    unit: str = TEXT  # in which its values are given, such as kW or $; or else TEXT, YEAR, SEASON or FLAG
    labels: tuple[str, ...] = ()  # of the headings that mean it, whatever their unit
    stem: str = ""  # if set, it takes MW, MVA or amps, and gives them as `<stem>_mw`, `<stem>_mva` or `<stem>_a`
    holds: Callable[[float], bool] | None = None  # its range
    or_text: bool = False  # a word in place of the number is a value too

    @property
    def measure(self) -> Measure | None:
        return None if self.unit in (TEXT, YEAR, SEASON, FLAG) else parse_heading(f"({self.unit})").measure

    def takes(self, measure: Measure | None) -> bool:
        return not (measure and self.measure) or measure.kind in (POWERS if self.stem else (self.measure.kind,))


class CellFault(NamedTuple):
    cause: str  # such as "is no number"
    cell: str


class Record(NamedTuple):
    """A row, or the part of a row that speaks of one year and season. Empty cells are left out."""

    line: int
    values: dict[str, Any]
    faults: dict[str, CellFault]  # by column


class Records(NamedTuple):
    table: FiledTable
    positions: dict[str, list[int]]  # by the name of each column that the table has
    records: list[Record]


def read_records(
    source: Any, spec: TableFile, columns: Mapping[str, ColumnSpec], key: str, strict: bool = False
) -> Records:
    """Read a file, a DataFrame or a list of rows. `key` is the column that names each row.

    A cell that cannot be read is a fault of its record, and a column that cannot is an error. With `strict`, so is a
    column of numbers that would go unused.
    """
    if stray := [name for name in (*spec.columns, *spec.units) if name not in columns]:
        raise LmvError(f"the table takes no `{stray[0]}`. {suggestion(stray[0], columns)}")
    header = spec.columns.get(key, (key,))[-1]
    names = [header, *(columns[key].labels if key not in spec.columns else ())]

    def is_key(text: str) -> int:
        """An exact header goes before one with a footnote's mark or the like."""
        exact = [rank for rank, name in enumerate(names, 2) if tidy(name) == tidy(text)]
        label, measure = parse_heading(text)[1:3]
        return max(
            exact, default=bool(label and not measure and label in (parse_heading(name).label for name in names))
        )

    for sheet in read_sheets(source, spec.sheet, spec.encoding) if isinstance(source, Path) else [_in_memory(source)]:
        first_line = int(isinstance(source, Path))  # in memory, the first row of data is row 1
        if table := find_table(sheet, is_key, first_line):
            return _records(table, spec, columns, key, strict)
    raise LmvError(f"{sheet.name} has no column `{header}`. Add one, or say which header holds `{key}`.")


def _in_memory(given: Any) -> Sheet:
    rows = given.astype(object).where(given.notna(), None).to_dict("records") if hasattr(given, "to_dict") else given
    headers = list(dict.fromkeys(header for row in rows for header in row))
    return Sheet("the table", iter([headers, *([row.get(header) for header in headers] for row in rows)]))


def _records(table: FiledTable, spec: TableFile, columns: Mapping[str, ColumnSpec], key: str, strict: bool) -> Records:
    positions = _positions(table, spec, columns, key)
    if not spec.columns:
        _refuse_unused(table, positions, columns, strict)
    rows = with_names_filled_in(table) if positions.keys() & {YEAR, SEASON, "case"} else table.rows
    for header, wanted in spec.where.items():
        at = _named(table, header)[0]
        if not (chosen := {line: row for line, row in rows.items() if folded(row[at]) == folded(wanted)}):
            choices = {as_text(row[at]) for row in rows.values()}
            raise LmvError(f"{table.name}: no row has {header} `{wanted}`. {suggestion(wanted, sorted(choices))}")
        rows = chosen
    shared, by_period = list[_Reader](), defaultdict[Period, list[_Reader]](list)
    for name, at in ((name, at) for name, chosen_ats in positions.items() for at in chosen_ats):
        reader = _Reader(table, at, name, columns[name], spec)
        (by_period[_period(table.headings[at], columns)] if columns[name].measure else shared).append(reader)
    # One year over all the columns may be a title's, and then a row's own year counts.
    records, has_one_year = [], len({year for year, _ in by_period} - {None}) == 1
    for line, row in rows.items():
        common = Record(line, {}, {})
        for reader in shared:
            reader.add(row, common)
        if beyond := [text for text in filled(row[len(table.headings) :]) if is_number(text)]:
            common.faults["row"] = CellFault("has a value under no header, so put quotes around each number", beyond[0])
        for (year, season), readers in by_period.items() or [((None, None), [])]:
            period = {name: value for name, value in ((YEAR, year), (SEASON, season)) if value}
            values = period | common.values if has_one_year and not season else common.values | period
            records.append(Record(line, values, dict(common.faults)))
            for reader in readers if "row" not in common.faults else ():
                reader.add(row, records[-1])
    return Records(table, positions, records)


def _period(heading: Heading, columns: Mapping[str, ColumnSpec]) -> Period:
    return heading.period if YEAR in columns else (None, None)


def _labelled(table: FiledTable, label: str) -> list[int]:
    """Return the columns that have this label in their whole header, or in its lowest row that has one."""
    return [
        at
        for at, heading in enumerate(table.headings)
        if heading.parts and label in (heading.label, heading.lowest_label)
    ]


def _called(table: FiledTable, header: str) -> list[int]:
    """Return the columns that have exactly this text as their whole header, or as its lowest row."""
    texts = ([heading.text, heading.parts[-1].text] if heading.parts else [] for heading in table.headings)
    return [at for at, choices in enumerate(texts) if tidy(header) in map(tidy, choices)]


def _named(table: FiledTable, header: str) -> list[int]:
    """Return the columns that a header stands for: one for every year and season, unless it names one itself."""
    wanted, headings = parse_heading(header), table.headings
    alike = [
        at
        for at in _labelled(table, wanted.label)
        if wanted.year in (None, headings[at].year)
        and wanted.season in (None, headings[at].season)
        and wanted.kind in (None, headings[at].kind)
    ]
    exact = _called(table, header)
    taken = {headings[at].period for at in exact}
    if not (named := exact + [at for at in alike if headings[at].period not in taken]):
        choices = dict.fromkeys(heading.text for heading in headings if heading.text)
        raise LmvError(f"{table.name} has no column `{header}`. {suggestion(header, choices)}")
    return named


def _positions(table: FiledTable, spec: TableFile, columns: Mapping[str, ColumnSpec], key: str) -> dict[str, list[int]]:
    """A column goes first to the name that the catalog gives it, then to its own name, and then by its label."""
    given = spec.columns | {key: spec.columns.get(key, ())[:-1]}  # a name may be in several columns
    positions = {name: [at for header in headers for at in _named(table, header)] for name, headers in given.items()}
    positions[key], misfits = [*positions[key], table.key], dict[int, str]()
    taken = {at for chosen in positions.values() for at in chosen}
    named = {columns[name].stem or name for name in positions}
    for name in columns.keys() - positions.keys():
        positions[name] = [at for at in _called(table, name) if at not in taken]
    taken = {at for chosen in positions.values() for at in chosen}
    for name, column in columns.items():
        for at in (at for label in column.labels for at in _labelled(table, label) if at not in taken):
            heading = table.headings[at]
            is_meant = heading.label or (heading.year if column.stem else heading.measure)
            if (column.stem or name) in named or not is_meant:
                continue
            if column.takes(heading.measure):
                positions[name].append(at)
                taken.add(at)
            elif heading.label or column.stem:
                misfits.setdefault(at, name)
    for at, name in misfits.items():  # it is read, and so refused, unless something else gives that column
        if at not in taken and not positions[name] and (columns[name].stem or not spec.columns):
            positions[name].append(at)
    for name in positions.keys() - {key}:
        _refuse_repeats(table, name, positions[name], columns)
    return {name: positions[name] for name in columns if positions[name]}


def _refuse_repeats(table: FiledTable, name: str, positions: list[int], columns: Mapping[str, ColumnSpec]) -> None:
    first: dict[tuple[Any, ...], int] = {}
    for at in positions:
        other = first.setdefault((_period(table.headings[at], columns), table.headings[at].kind), at)
        if any(row[at] != row[other] for row in table.rows.values()):
            texts = listing(f"`{table.headings[position].text}`" for position in (other, at))
            raise LmvError(f"{table.name} has two columns for `{name}`: {texts}. Remove one, or give each its year.")
    bare = {table.headings[at].parts for at in positions if not table.headings[at].year}
    if any(table.headings[at].parts[-1:] in bare and table.headings[at].year for at in positions):
        raise LmvError(f"{table.name}: a column of `{name}` has no year above it. Put each year over its first column.")


def _refuse_unused(
    table: FiledTable, used: dict[str, list[int]], columns: Mapping[str, ColumnSpec], strict: bool
) -> None:
    """Refuse a column that looks like a misspelling of one that is lacking, or with `strict` any of numbers."""
    given = {columns[name].stem or name for name in used}
    lacking = [tidy(name) for name, column in columns.items() if (column.stem or name) not in given]
    for at in sorted(set(range(len(table.headings))).difference(*used.values())):
        text, has_numbers = table.headings[at].text, any(is_number(row[at]) for row in table.rows.values())
        if text and ((strict and has_numbers) or get_close_matches(tidy(text), lacking, cutoff=0.8)):
            raise LmvError(f"{table.name}: the column `{text}` would go unused. {suggestion(text, columns)}")


class _Reader:
    """Turns the cells of one column into values in the column's own unit."""

    def __init__(self, table: FiledTable, position: int, name: str, column: ColumnSpec, spec: TableFile) -> None:
        self.position, self.name, self.column, self.target = position, name, column, column.measure
        if not self.target:
            return
        heading = table.headings[position]
        self.unit_column = (
            next(iter(_labelled(table, "unit") + _labelled(table, "units")), None) if column.stem else None
        )
        self.measure = parse_heading(f"({spec.units[name]})").measure if name in spec.units else heading.measure
        if self.unit_column is not None and not (self.measure and self.measure.kind):
            self.measure = None
        elif not self.measure:
            self.unit_column = None
            self.measure = _remarked(table, column, heading) or self.target
            if column.stem and self.measure is self.target and not (name in spec.columns or heading.year):
                raise LmvError(f"{table.name}: `{heading.text}` states no unit. Add one, as in `{heading.text} (MW)`.")
        elif self.measure[:2] == ("money", 1) and name not in spec.units:  # `Cost ($)` under `In thousands of dollars`
            remarked = _remarked(table, column, heading)
            self.measure = remarked if remarked and re.search(CURRENCY, remarked.written.lower()) else self.measure
        if self.measure and not column.takes(self.measure):
            raise LmvError(
                f"{table.name}: `{heading.text}` is in `{self.measure.written}`, which cannot be converted for "
                f"`{name}`. Give it in {'MW, kW, MVA, kVA or amps' if column.stem else column.unit}; or if it is so "
                "already, say that under `units`."
            )
        is_percent = table.hides_formats and name not in spec.units and self.measure and self.measure.factor == 0.01
        sizes = [abs(row[position]) for row in table.rows.values() if is_percent and isinstance(row[position], float)]
        if 0 < max(sizes, default=0) < 1:
            raise LmvError(
                f"{table.name}: 0.5 under `{heading.text}` may be displayed as 0.5 or as 50%, and this kind of "
                "workbook does not say which. Save it as .xlsx or CSV."
            )
        self.mark = spec.decimal or usual_mark(_figures(row[position] for row in table.rows.values()))
        self.mark = self.mark or usual_mark(
            _figures(cell for row in table.rows.values() for cell in row), table.separator
        )

    def add(self, row: Any, record: Record) -> None:
        cell = row[self.position]
        text = as_text(cell)
        if text in ("", "-") or (self.column.unit != TEXT and is_blank(cell)):
            return
        if self.column.unit == TEXT and record.values.get(self.name, text) != text:
            text = f"{record.values[self.name]} {text}"
        try:
            record.values.update(self._number(cell, row) if self.target else self._word(cell, text))
        except ValueError as error:
            if self.column.or_text and not text[0].isdigit():
                record.values[self.name] = text
            else:
                record.faults[self.name] = CellFault(
                    str(error), f"{cell:.0%}" if isinstance(cell, Percentage) else text[:40]
                )

    def _word(self, cell: Any, text: str) -> dict[str, Any]:
        unit = self.column.unit
        value: Any = None
        if unit == TEXT:
            return {self.name: text}
        if unit == FLAG:
            value = FLAGS.get(text.casefold())
        elif unit == SEASON:
            if tidy(text) in ("annual", "all", "allyear"):
                return {}
            value = parse_heading(text).season or {"s": "summer", "w": "winter"}.get(tidy(text))
        elif (
            isinstance(cell, date)
            or not (when := parse_heading(re.sub(r"[.,]0+$", "", text))).label
            or re.match(r"\d{4}-\d\d-\d\d", text)
        ):
            value = cell.year if isinstance(cell, date) else when.year
            if value and not isinstance(cell, date) and when.season:
                return {self.name: value, SEASON: when.season}
        if value is None:
            wanted = {FLAG: "yes or no", SEASON: listing(sorted({*SEASONS.values()})), YEAR: "a year"}[unit]
            raise ValueError(f"is not {wanted.replace(' and ', ' or ')}")
        return {self.name: value}

    def _number(self, cell: Any, row: Any) -> dict[str, float]:
        """A unit in the cell goes before that of the column."""
        assert self.target
        measure = self.measure
        if measure is None:
            measure = parse_heading(f"({as_text(row[self.unit_column])})").measure or Measure("", 1, "")
        if isinstance(cell, Percentage):
            measure = Measure("share", 1.0, "%")
        elif isinstance(cell, str) and not is_number(cell := FOOTNOTE_MARK.sub("", cell).strip()):
            figure = FIGURE.fullmatch(cell)
            suffix = parse_heading(f"{figure['before']} {figure['after']}") if figure else None
            if not (figure and suffix and suffix.measure) or suffix.label or not self.column.takes(suffix.measure):
                raise ValueError("is no number")
            cell, measure = figure["number"], measure if suffix.measure[:2] == ("money", 1) else suffix.measure
        if not self.column.takes(measure):
            raise ValueError("is no number" if measure.kind == "share" else "has no unit that can be converted")
        numbers = {to_number(cell, mark) for mark in self.mark or ".,"} - {None}
        if len(numbers) != 1:
            raise ValueError(EITHER_MARK if numbers else "is no number")
        per = self.target.factor if measure.kind == self.target.kind else 1.0 if measure.kind == "A" else 1e6
        number = float(f"{numbers.pop() * measure.factor / per:.15g}")  # type: ignore[operator]
        if not abs(number) < 1e15 or (self.column.holds and not self.column.holds(number)):
            raise ValueError("is out of its range")
        return {f"{self.column.stem}_{measure.kind.lower()}" if self.column.stem else self.name: number}


def _figures(cells: Iterable[Any]) -> Iterable[str]:
    return (match["number"] for cell in cells if isinstance(cell, str) and (match := FIGURE.fullmatch(cell.strip())))


def _remarked(table: FiledTable, column: ColumnSpec, heading: Heading) -> Measure | None:
    """Return the unit that a title or a footnote states, as in `Peak demand (MVA)` or `Costs in $000`."""
    phrases = (
        bracket or phrase or word
        for remark in table.remarks
        for bracket, phrase, word in UNIT_IN_REMARK.findall(remark)
        # `Loading as % of rating` says nothing of a growth or a power factor.
        if not word or column.unit != SHARE or any(label in tidy(remark) for label in column.labels)
    )
    parsed = (parse_heading(f"({phrase.rstrip('.,;)]')})") for phrase in phrases)
    stated = [unit.measure for unit in parsed if unit.measure and unit.kind and not unit.label]
    fitting = [measure for measure in stated if column.takes(measure)]
    if len({measure[:2] for measure in fitting}) > 1:
        units = listing(dict.fromkeys(measure.written for measure in fitting))
        raise LmvError(
            f"{table.name}: `{heading.text}` has no unit, and the titles name {units}. Put it in the header."
        )
    return next(iter(fitting or ([] if heading.label else stated)), None)
