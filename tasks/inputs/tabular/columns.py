"""The one reader of tables with named, typed columns: assets, forecasts, bids, limits, values and equipment."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from difflib import get_close_matches
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

from models.errors import LmvError, listing, suggestion
from tasks.inputs.catalog.forecasting import TableFile
from tasks.inputs.catalog.names import folded
from tasks.inputs.tabular.filed import FIGURE, FiledTable, figures_in, find_table
from tasks.inputs.tabular.headings import CURRENCY, FOOTNOTE_MARK, Heading, Measure, parse_heading
from tasks.inputs.tabular.notation import Displayed, Row, as_text, is_blank, is_number, tidy, to_number, usual_mark
from tasks.inputs.tabular.sheets import read_sheets, sheet_of

TEXT, YEAR, SEASON, FLAG, SHARE = "text", "year", "season", "flag", "p.u."
WORDS = {TEXT: "text", YEAR: "a year", SEASON: "summer, winter, spring or autumn", FLAG: "yes or no"}
POWERS = ("MW", "MVA", "A")
FLAGS = dict.fromkeys(("true", "yes", "y", "1"), True) | dict.fromkeys(("false", "no", "n", "0"), False)
UNIT_IN_REMARK = re.compile(  # in brackets, after `in`, or as a word that follows no amount: `5 MW` states no unit
    r"[(\[](?=([^()\[\]]+)[)\]])|\bin ((?:thousands|millions)\b(?: of \S+)?|\S+)"
    r"|(?:(?<=20\d\d )|(?<![\w/])(?<!\d ))((?i:[kmg](?:w|va)|amps)\b(?!/)|%|[$£€]\S+)"
)
IMPLAUSIBLE = "has no unit and is implausible"
EITHER_MARK = "may have a decimal or a thousands mark, so write it with no thousands mark or with a fourth decimal"
LARGEST = {"MW": 1000, "MVA": 1000, "A": 1e4, "kV": 800, "money": 1e9}  # that a distribution system's table holds


class ColumnSpec(NamedTuple):
    unit: str = TEXT  # in which its values are given, such as kW or $; or else TEXT, YEAR, SEASON or FLAG
    labels: tuple[str, ...] = ()  # of other headings that mean it; a column of figures has its own name in any unit
    stem: str = ""  # if set, it takes MW, MVA or amps, and gives them as `<stem>_mw`, `<stem>_mva` or `<stem>_a`
    holds: Callable[[float], bool] = lambda _: True  # its range
    plausible: Callable[[float], bool] = lambda _: True  # for a figure whose unit the table does not state
    exact: bool = False  # only its very name means it
    or_text: bool = False  # a word in place of the number is a value too

    @property
    def measure(self) -> Measure | None:
        return None if self.unit in WORDS else parse_heading(f"({self.unit})").measure

    def takes(self, measure: Measure | None) -> bool:
        return not (measure and self.measure) or measure.kind in (POWERS if self.stem else (self.measure.kind,))


Columns = Mapping[str, ColumnSpec]


class Record(NamedTuple):
    """A row, or the part of a row that speaks of one year and season. Empty cells are left out."""

    line: int
    values: dict[str, Any]
    faults: dict[str, tuple[str, str]]  # by column, the cause, such as "is no number", and the cell


class Records:
    """A file, a DataFrame or a list of rows, read as records. `key` is the column that names each row.

    A cell that cannot be read is a fault of its record, and a column that cannot is an error. So is a column of
    numbers that would go unused, except in the tables that take a year, as utilities publish those with many more.
    """

    def __init__(self, source: Any, columns: Columns, key: str, spec: TableFile | None = None) -> None:
        self.columns, self.key, self.has_periods = columns, key, YEAR in columns
        self.spec = spec = spec or TableFile()
        self.passed_over = list[str]()  # the other sheets that have the same columns
        if stray := [name for name in (*spec.columns, *spec.units) if name not in columns]:
            raise LmvError(f"the table takes no `{stray[0]}`. {suggestion(stray[0], columns)}")
        self.table = table = self._find_table(source)
        self.name, self.headings = table.name, self._matched()  # by the name of each column that the table has
        for name in self.headings.keys() - {key}:
            self._refuse_repeats(name)
        others = [each for each in table.headings if each.text and each not in chain(*self.headings.values())]
        self.unused = [heading for heading in others if any(map(is_number, table.column(heading.at)))]
        given = {columns[name].stem or name for name in self.headings}
        lacking = [tidy(name) for name, column in columns.items() if (column.stem or name) not in given]
        for heading in [] if spec.columns else others:
            is_misspelt = get_close_matches(tidy(heading.text), lacking, cutoff=0.8)
            if is_misspelt or (heading in self.unused and not self.has_periods):
                remedy = suggestion(heading.text, columns)
                raise LmvError(f"{self.name}: the column `{heading.text}` would go unused. {remedy}")
        if self.headings.keys() & {YEAR, SEASON, "case"}:
            table.fill_in_names()
        for header, wanted in spec.where.items():
            choices = sorted(set(map(as_text, table.column(at := table.named(header)[0].at))))
            table.rows = {line: row for line, row in table.rows.items() if folded(row[at]) == folded(wanted)}
            if not table.rows:
                raise LmvError(f"{self.name}: no row has {header} `{wanted}`. {suggestion(wanted, choices)}")
        self.records = list(self._records())
        self.stated = {column for record in self.records for column in record.values}

    def _find_table(self, source: Any) -> FiledTable:
        """Return the first table with the key's header. An exact one goes before one with a footnote's mark."""
        spec, is_file = self.spec, isinstance(source, Path)  # in memory, the first row of data is row 1
        headers = spec.columns.get(self.key, ())[-1:] or (self.key, *self.columns[self.key].labels)
        exact = {tidy(header): rank for rank, header in enumerate(headers, 2)}
        plain = {(parse_heading(header).label, None) for header in headers} - {("", None)}

        def is_key(text: str) -> int:
            return exact.get(tidy(text), parse_heading(text)[1:3] in plain)

        for sheet in (
            sheets := read_sheets(source, spec.sheet, spec.encoding) if is_file else iter([sheet_of(source)])
        ):
            if table := find_table(sheet, is_key, is_file):
                with suppress(LmvError):  # the others need not be readable
                    self.passed_over += (other.name for other in sheets if table.recurs_in(other))
                return table
        raise LmvError(f"{sheet.name} has no column `{headers[0]}`. Add one, or say which header holds `{self.key}`.")

    def _matched(self) -> dict[str, list[Heading]]:
        """A column goes first to the name that the catalog gives it, then to its own name, and then by its label."""
        table, columns, spec = self.table, self.columns, self.spec
        given = spec.columns | {self.key: spec.columns.get(self.key, ())[:-1]}  # a name may be in several columns
        matched = {name: [each for header in given.get(name, ()) for each in table.named(header)] for name in columns}
        matched[self.key].append(table.headings[table.key])

        def claim(name: str, headings: list[Heading]) -> None:
            matched[name] += [each for each in headings if each not in chain(*matched.values())]

        for name in columns.keys() - given.keys():
            claim(name, table.called(name))
        named, misfits = {columns[name].stem or name for name in given}, dict[str, list[Heading]]()
        for name, column in ((name, column) for name, column in columns.items() if (column.stem or name) not in named):
            labels = column.labels + ((parse_heading(name).label,) if column.measure and not column.exact else ())
            meant = [
                each for each in table.labelled(*labels) if each.label or (each.year if column.stem else each.kind)
            ]
            claim(name, [heading for heading in meant if column.takes(heading.measure)])
            misfits[name] = [heading for heading in meant if column.stem or (heading.label and not spec.columns)]
        for name in misfits:  # it is read, and so refused, unless something else gives that column
            claim(name, [] if matched[name] else misfits[name])
        return {name: headings for name, headings in matched.items() if headings}

    def _refuse_repeats(self, name: str) -> None:
        first, undated = dict[object, Heading](), {heading.parts for heading in self.headings[name] if not heading.year}
        for heading in self.headings[name]:
            other = first.setdefault((self.has_periods and heading.period, heading.kind), heading)
            if self.table.column(heading.at) != self.table.column(other.at):
                both = f"`{other.text}` and `{heading.text}`"
                raise LmvError(f"{self.name} has two columns for `{name}`: {both}. Remove one, or give each its year.")
            if heading.year and heading.parts[-1:] in undated:
                remedy = "Put each year over its first column."
                raise LmvError(f"{self.name}: a column of `{name}` has no year above it. {remedy}")

    def _records(self) -> Iterator[Record]:
        texts, by_period = list[_Reader](), defaultdict[tuple[int | None, str | None], list[_Reader]](list)
        for name, heading in ((name, each) for name, of_name in self.headings.items() for each in of_name):
            reader = _Reader(self.table, heading, name, self.columns[name], self.spec)
            (by_period[heading.period if self.has_periods else (None, None)] if reader.target else texts).append(reader)
        # One year over all the columns may be a title's, and then a row's own year counts.
        has_one_year = len({year for year, _ in by_period} - {None}) == 1
        for line, row in self.table.rows.items():
            common = Record(line, {}, {})
            for reader in texts:
                reader.add(row, common)
            if beyond := [as_text(cell) for cell in row[len(self.table.headings) :] if is_number(cell)]:
                common.faults["row"] = ("has a value under no header, so put quotes around each number", beyond[0])
            for (year, season), of_period in by_period.items() or [((None, None), [])]:
                period = {name: value for name, value in ((YEAR, year), (SEASON, season)) if value}
                values = period | common.values if has_one_year and not season else common.values | period
                record = Record(line, values, dict(common.faults))
                for reader in [] if beyond else of_period:
                    reader.add(row, record)
                yield record


class _Reader:
    """Turns the cells of one column into values in the column's own unit."""

    def __init__(self, table: FiledTable, heading: Heading, name: str, column: ColumnSpec, spec: TableFile) -> None:
        self.heading, self.name, self.column, self.target = heading, name, column, column.measure
        if not self.target:
            return
        cells, where = table.column(heading.at), f"{table.name}: `{heading.text}`"
        self.mark = spec.decimal or usual_mark(figures_in(cells)) or table.decimal
        self.is_mark_borrowed = self.mark not in (spec.decimal, usual_mark(figures_in(cells), table.sheet.separator))
        self.either_mark = EITHER_MARK + ', or set `decimal` to "." or ","' * (type(spec) is not TableFile)
        measure = parse_heading(f"({spec.units[name]})").measure if name in spec.units else heading.measure
        self.unit_columns = table.labelled("unit", "units") if column.stem and not (measure and measure.kind) else []
        if self.unit_columns:
            return
        if not measure or (measure[:2] == ("money", 1) and name not in spec.units):
            measure = _remarked(table, heading, name, column) or measure
        self.measure, other_unit = measure, {SHARE: "%", "$": "$M", "kV": "V"}.get(column.unit, "kW")
        self.doubt = f"{IMPLAUSIBLE} in {column.unit}, so give one in the header, such as ({other_unit})"
        if not measure:
            if column.stem and not (name in spec.columns or heading.year):
                raise LmvError(f"{where} states no unit. Add one, as in `{heading.text} (MW)`.")
            figures = [to_number(cell, self.mark or ".") or 0.0 for cell in cells if is_number(cell)]
            if len(odd := [figure for figure in figures if not column.plausible(figure)]) > max(1, len(figures) / 2):
                raise LmvError(f"{where}: {odd[0]:g} {self.doubt}.")  # the other figures are in that unit too
        elif not column.takes(measure):
            raise LmvError(
                f"{where} is in `{measure.written}`, which cannot be converted for `{name}`. Give it in "
                f"{'MW, kW, MVA, kVA or amps' if column.stem else column.unit}; or if it is, say that under `units`."
            )
        elif table.sheet.hides_formats and measure[:2] == ("share", 0.01) and name not in spec.units:
            cause = "0.5 may be displayed as 0.5 or as 50%, and this kind of workbook does not say which"
            if 0 < max((abs(cell) for cell in cells if isinstance(cell, float)), default=0) < 1:
                raise LmvError(f"{where}: {cause}. Save it as .xlsx or CSV.")

    def add(self, row: Row, record: Record) -> None:
        cell = row[self.heading.at]
        if (text := as_text(cell)) in ("", "-") or (self.column.unit != TEXT and is_blank(cell)):
            return
        try:
            record.values.update(self._number(cell, row) if self.target else self._word(text, record))
        except ValueError as error:
            if self.column.or_text and not text[0].isdigit():
                record.values[self.name] = text
            else:
                record.faults[self.name] = (
                    str(error),
                    f"{cell:.15g}{cell.text}" if isinstance(cell, Displayed) else text[:40],
                )

    def _word(self, text: str, record: Record) -> dict[str, Any]:
        unit, name = self.column.unit, self.name
        if unit == TEXT:
            return {name: text if record.values.get(name, text) == text else f"{record.values[name]} {text}"}
        if unit == FLAG and text.casefold() in FLAGS:
            return {name: FLAGS[text.casefold()]}
        if unit == SEASON and tidy(text) in ("annual", "all", "allyear"):
            return {}
        when = parse_heading(re.sub(r"[.,]0+$|(?<=^\d{4})-\d\d-\d\d.*", "", text))  # 2025.0, or a date
        if unit == SEASON and (season := when.season or {"s": "summer", "w": "winter"}.get(tidy(text))):
            return {name: season}
        if unit == YEAR and when.year and not when.label:
            return {name: when.year} | ({SEASON: when.season} if when.season else {})
        raise ValueError(f"is not {WORDS[unit]}")

    def _number(self, cell: Any, row: Row) -> dict[str, float]:
        """A unit in the cell goes before that of the column."""
        assert self.target
        column, units = self.column, (parse_heading(f"({as_text(row[each.at])})") for each in self.unit_columns)
        stated = next(units).measure or Measure() if self.unit_columns else self.measure
        suffix = parse_heading(cell.text if isinstance(cell, Displayed) else "")
        if isinstance(cell, str) and not is_number(cell := FOOTNOTE_MARK.sub("", cell).strip()):
            if figure := FIGURE.fullmatch(cell):
                cell, suffix = figure["number"], parse_heading(f"{figure['before']} {figure['after']}")
            if not suffix.kind or suffix.label or not column.takes(suffix.measure):
                raise ValueError("is no number")
        if suffix.measure and suffix.kind and not suffix.label and suffix.measure[:2] != ("money", 1):
            stated = suffix.measure
        if not column.takes(measure := stated or self.target):
            raise ValueError("is no number" if measure.kind == "share" else "has no unit that can be converted")
        number = self._read(cell, measure) * measure.factor / (1 if column.stem else self.target.factor)
        number = float(f"{number:.15g}")
        if not (stated or column.plausible(number)):
            raise ValueError(self.doubt)
        if not (abs(number) < 1e15 and column.holds(number)):
            raise ValueError("is out of its range")
        return {f"{column.stem}_{measure.kind.lower()}" if column.stem else self.name: number}

    def _read(self, cell: Any, measure: Measure) -> float:
        """The decimal mark of the other columns decides only if the size agrees: 21,500 may be 21.5 MW, but not kW."""
        readings = {mark: number for mark in ".," if (number := to_number(cell, mark)) is not None}
        if (mark := self.mark or next(iter(readings), None)) not in readings:
            raise ValueError("is no number")
        smaller, larger = min(readings.values(), key=abs), max(readings.values(), key=abs)
        likely = larger if abs(larger) * measure.factor <= LARGEST.get(measure.kind, 0) else smaller
        is_unlikely = self.is_mark_borrowed and measure.kind in LARGEST and readings[mark] != likely
        if smaller != larger and (is_unlikely or not self.mark):
            raise ValueError(self.either_mark)
        return readings[mark]


def _remarked(table: FiledTable, heading: Heading, name: str, column: ColumnSpec) -> Measure | None:
    """Return the unit that a title or a footnote states, as in `Peak demand (MVA)` or `Costs in $000`."""
    phrases = (
        bracket or phrase or word
        for remark in table.remarks
        for bracket, phrase, word in UNIT_IN_REMARK.findall(remark)
        # `Loading as % of rating` says nothing of a growth or a power factor.
        if not word or column.unit != SHARE or parse_heading(name).label in tidy(remark)
    )
    parsed = (parse_heading(f"({phrase.rstrip('.,;)]')})") for phrase in phrases)
    stated = [unit.measure for unit in parsed if unit.measure and unit.kind and not unit.label]
    # `Cost ($)` is scaled by `In thousands of dollars`, but not by `Customers in thousands`.
    stated = [unit for unit in stated if not heading.measure or re.search(CURRENCY, unit.written.lower())]
    fitting = {unit[:2]: unit for unit in stated if column.takes(unit)}
    if len(fitting) > 1:
        named = listing(unit.written for unit in fitting.values())
        raise LmvError(f"{table.name}: `{heading.text}` has no unit, and the titles name {named}. Give it one.")
    return next(iter(fitting.values() or ([] if heading.label else stated)), None)
