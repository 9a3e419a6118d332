"""Finding a table as a utility files it: under titles and a header of several rows, among footnotes and totals."""

import math
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, islice, pairwise, zip_longest
from operator import attrgetter
from statistics import fmean, median
from typing import Any

from models.errors import LmvError, suggestion
from tasks.inputs import limits
from tasks.inputs.tabular.headings import Heading, Measure, parse_heading
from tasks.inputs.tabular.notation import Row, as_text, filled, is_number, spaced, tidy, to_number, usual_mark
from tasks.inputs.tabular.sheets import HEAD_ROWS, Sheet, as_displayed

NOTE = re.compile(
    r"[*†‡¹²³#]|\W+$|[(\[]\w[)\]]|\d\d?([.)]( |$)| \w+ [a-z])|.*:( |$)|(\S+ ){5}"
    r"|(?i:(foot)?notes?\b|sources?\b|.* (division|region|district|area)$)"
    r"|.* in (thousands|millions|[$£€]|[kM](W|VA)\b)"
)
FIGURE = re.compile(r"(?P<before>[^\W\d]{0,3}[$£€¥₹]?) ?(?P<number>[-+−]?[\d.,'’ ]*\d) ?(?P<after>[^\d]*)")
THOUSANDS = re.compile(r"\D+000\D*|\(\D?1,?000\)")  # a unit such as $000, and no number
SUMMARY = re.compile(
    r"(?i)\W*(summ?e?|gesamt|mean|mittelwert|durchschnitt|moyenne|promedio|count|(no\.?|number) of .*|"
    r"st\w*d\.? ?dev\w*|(.*\b(sub)?)?(totals?|avg)|.*\baverage\b.*)\W*"
)
# A name with such a word may be a feeder's. It is a summary if its figures are this statistic of the rows above it.
STATISTICS: dict[str, Callable[[list[float]], float]] = {
    r"(sub)?totals?|sum|all \w+s|system|overall|combined": sum,
    r"averages?|avg|mean": fmean,
    r"median": median,
    r"max(imum)?|highest": max,
    r"min(imum)?|lowest": min,
}


@dataclass
class FiledTable:
    name: str
    sheet: Sheet
    key: int  # the column that names each row
    headings: list[Heading]  # by column
    remarks: list[str]  # the titles and the footnotes
    rows: dict[int, list[Any]] = field(default_factory=dict)  # by line; none is narrower than the header
    summaries: list[str] = field(default_factory=list)  # the totals and averages that were left out

    @cached_property
    def decimal(self) -> str | None:
        """The decimal mark that the table's numbers show, if they show one."""
        return usual_mark(figures_in(chain.from_iterable(self.rows.values())), self.sheet.separator)

    def column(self, at: int) -> list[Any]:
        return [row[at] for row in self.rows.values()]

    def labelled(self, *labels: str) -> list[Heading]:
        """Return the columns that have one of these labels in their whole header, or in its lowest row that has one."""
        return [each for each in self.headings if each.text and {each.label, each.lowest_label} & {*labels}]

    def called(self, text: str) -> list[Heading]:
        """Return the columns that have exactly this text as their whole header, or as its lowest row."""
        return [
            each for each in self.headings if each.text and tidy(text) in map(tidy, (each.text, each.parts[-1].text))
        ]

    def named(self, header: str) -> list[Heading]:
        """Return the columns that a header stands for: one for every year and season, unless it names one itself."""
        wanted, exact = parse_heading(header), self.called(header)
        alike = [
            heading
            for heading in self.labelled(wanted.label)
            if all(getattr(wanted, part) in (None, getattr(heading, part)) for part in ("year", "season", "kind"))
            and heading.period not in (other.period for other in exact)
        ]
        if not (exact or alike):
            choices = dict.fromkeys(heading.text for heading in self.headings if heading.text)
            raise LmvError(f"{self.name} has no column `{header}`. {suggestion(header, choices)}")
        return exact + alike

    def recurs_in(self, other: Sheet) -> bool:
        """Say whether another sheet has the same headers, as where each region has its own."""
        headers = {part.text.strip("()") for heading in self.headings for part in heading.parts}
        return headers <= {spaced(cell).strip("()") for row in islice(other.rows, HEAD_ROWS) for cell in row}

    def fill_in_names(self) -> None:
        """Give each row with no name that of the row above, unless the table repeats its names."""
        names = list(map(as_text, self.column(self.key)))
        if not any(name and name == following for name, following in pairwise(names)):
            for above, row in pairwise(self.rows.values()):
                row[self.key] = as_text(row[self.key]) or above[self.key]


def figures_in(cells: Iterable[Any]) -> Iterator[str]:
    """Yield the numbers that are written as text, without any unit beside them."""
    return (figure["number"] for cell in cells if isinstance(cell, str) and (figure := FIGURE.fullmatch(cell.strip())))


def find_table(sheet: Sheet, is_key: Callable[[str], int], first_line: int = 1) -> FiledTable | None:
    """Return the table whose header has a cell that `is_key` ranks above 0, or None if the sheet has no such table."""
    rows = list(islice(sheet.rows, HEAD_ROWS))
    texts = [list(map(spaced, row)) for row in rows]
    if not (named := [at for at, row in enumerate(texts) if _is_words(row) and any(map(is_key, filter(None, row)))]):
        return None
    top = bottom = max(named, key=lambda at: min(3, len(filled(texts[at]))))
    key = texts[top].index(max(texts[top], key=is_key))
    # A title begins in the first column, while the headings of groups of columns stand over the figures.
    while top and _is_words(above := texts[top - 1]) and len(filled(above[key + 1 :])) > any(above[: key + 1]):
        top -= 1
    while bottom + 1 < len(texts) and _continues_header(texts[bottom + 1], texts[bottom], key):
        bottom += 1
    limits.refuse_size(sheet.name, sheet.size)
    rows += islice(sheet.rows, limits.TABLE_ROWS)
    limits.refuse_table(sheet.name, len(rows), len({row[key] for row in rows[bottom + 1 :] if len(row) > key}))
    header, titles = texts[top : bottom + 1], [" ".join(filled(row)) for row in texts[:top] if any(row)]
    table = FiledTable(sheet.name, sheet, key, _headings(header), titles)
    _add_rows(table, dict(enumerate(as_displayed(sheet, rows)[bottom + 1 :], first_line + bottom + 1)), header)
    _spread_quantities(table)
    table.headings = [heading._replace(at=at) for at, heading in enumerate(table.headings)]
    return table


def _is_words(row: list[str]) -> bool:
    numbers = (text for text in row if is_number(text) and not THOUSANDS.fullmatch(text))
    return all(text.isdecimal() and parse_heading(text).year for text in numbers)


def _is_unit(text: str) -> bool:
    return bool((heading := parse_heading(text)).measure and not heading.label)


def _is_period(text: str) -> bool:
    return any((heading := parse_heading(text)).period) and not (heading.label or heading.measure)


def _continues_header(row: list[str], above: list[str], key: int) -> bool:
    """Tell a row of units, years or seasons from a first row of data whose figures are withheld."""
    others, has_no_name = filled(row[:key] + row[key + 1 :]), row[key : key + 1] in ([], [""], above[key : key + 1])
    return bool(others) and _is_words(row) and (has_no_name or all(map(_is_unit, others)))


def _headings(header: list[list[str]]) -> list[Heading]:
    """A merged cell has its text in its first column, and holds for those that follow under empty cells."""
    columns = [[""] * len(header)]
    if 2 * sum(map(_is_unit, header[-1])) >= len(filled(header[-1])) and header[1:]:  # any other word is a unit too
        header = [*header[:-1], [f"({text})" if text.isalpha() else text for text in header[-1]]]
    for cells in zip_longest(*header, fillvalue=""):
        first_level = next((level for level, text in enumerate(cells) if text), 0)
        columns.append([*columns[-1][:first_level], *cells[first_level:]])
    return [_stacked(*map(parse_heading, dict.fromkeys(filter(None, column)))) for column in columns[1:]]


def _stacked(*parts: Heading) -> Heading:
    """Return all that the rows of a column's header say. Where they differ, the lowest counts."""
    measures = [part.measure for part in parts if part.measure]
    alike = [measure for measure in measures if measure.kind == measures[-1].kind]
    measure = max(alike, key=attrgetter("factor"), default=None)  # USD under `Cost ($k)` leaves the thousands
    if measure and measure.kind != "money" and len({other.factor for other in alike}) > 1:
        measure = Measure(written=" and ".join(other.written for other in alike))
    year = next((part.year for part in parts[::-1] if part.year), None)
    season = next((part.season for part in parts[::-1] if part.season), None)
    text, label = " ".join(part.text for part in parts), "".join(part.label for part in parts)
    return Heading(text, label, measure, year, season, parts)


def _add_rows(table: FiledTable, rows: dict[int, Row], header: list[list[str]]) -> None:
    """Sort the rows into data, remarks and summaries. Subtitles such as `Winter` or `2026` become a column."""
    width, repeats = len(table.headings), [filled(row) for row in header]
    last = next((line for line in reversed(rows) if any(map(is_number, rows[line][1:]))), 0)
    periods, period_of = list(filter(_is_period, table.remarks[-1:])), dict[int, list[str]]()
    block: list[Row] = []  # the rows since the last total
    has_ended = False
    for line, cells in rows.items():
        row, texts = [*cells, *[""] * (width - len(cells))], filled(cells)
        name, has_ended = as_text(row[table.key]), has_ended or (not texts and line > last)
        if not texts or list(map(spaced, texts)) in repeats:
            continue
        if name == table.headings[table.key].parts[-1].text and not any(map(is_number, texts)):
            raise LmvError(f"{table.name} has another header in row {line}. Save each table by itself.")
        has_no_figure = len(texts) <= 2 and not any(map(is_number, texts[1:]))
        if len(texts) == 1 and _is_period(texts[0]):
            periods.append(texts[0])
        elif has_no_figure and ((has_ended and len(texts) == 1) or not name or NOTE.match(texts[0])):
            table.remarks.append(" ".join(texts))
        elif SUMMARY.fullmatch(name or texts[0]) or _summarises(row, name, block, table.rows.values()):
            table.summaries.append(f"row {line} (`{name or texts[0]}`)")
            block = []
        else:
            table.rows[line], period_of[line] = row, periods[-1:] or [""]
            block.append(row)
    if len(periods) > 1:
        table.headings.append(_stacked(parse_heading("year" if parse_heading(periods[0]).year else "season")))
        table.rows = {line: [*row[:width], *period_of[line], *row[width:]] for line, row in table.rows.items()}


def _summarises(row: Row, name: str, *blocks: Collection[Row]) -> bool:
    """Say whether a row sums up a block of rows, as `Total North` does and the feeder `Total Refinery` does not."""
    statistic = next((each for words, each in STATISTICS.items() if re.search(rf"(?i)\b({words})\b", name)), None)
    if not statistic or any(name in other for other in blocks[0]):  # a bank is named by its feeders
        return False

    def matches(rows: Collection[Row], at: int, mark: str) -> bool:
        cells = (cell for other in (row, *rows) for cell in other[at : at + 1] if is_number(cell))
        figure, *parts = (to_number(cell, mark) or 0.0 for cell in cells)
        return bool(figure and parts) and math.isclose(figure, statistic(parts), rel_tol=0.005)

    figures = [at for at, cell in enumerate(row) if is_number(cell)]
    needed = max(1, len(figures) / 2 if statistic is sum else len(figures))  # shares and voltages do not add up
    trials = ((rows, mark) for rows in blocks if len(rows) > 1 for mark in ".,")
    return any(sum(matches(rows, at, mark) for at in figures) >= needed for rows, mark in trials)


def _spread_quantities(table: FiledTable) -> None:
    """Where a row says whether its years or its `Value` are a rating or a demand, give each its own columns."""
    headings = table.headings
    spread = [at for at, heading in enumerate(headings) if heading.label == ("" if heading.year else "value")]
    others = [at for at in range(len(headings)) if at not in spread]
    for at in set(others) - {table.key} if spread else ():
        quantities = sorted(set(filled(table.column(at))))
        words = " ".join(quantities).lower()
        if len(quantities) < 20 and re.search("rating|capa[cb]|limit", words) and re.search("peak|load|demand", words):
            table.fill_in_names()
            for row in table.rows.values():
                figures = [row[each] if as_text(row[at]) == text else "" for text in quantities for each in spread]
                row[:] = [row[other] for other in others] + figures
            added = [_stacked(*headings[each].parts, parse_heading(text)) for text in quantities for each in spread]
            table.key, table.headings = others.index(table.key), [headings[other] for other in others] + added
            return
