"""Finding a table as a utility files it: under titles and a header of several rows, among footnotes and totals."""

import math
import re
from bisect import bisect
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import accumulate, islice, pairwise, zip_longest
from operator import attrgetter

from models.errors import LmvError
from tasks.inputs import limits
from tasks.inputs.tabular.header import Row, filled
from tasks.inputs.tabular.headings import Heading, Measure, parse_heading
from tasks.inputs.tabular.notation import as_text, is_number, to_number
from tasks.inputs.tabular.sheets import Sheet, as_displayed
from tasks.inputs.tabular.table import HEAD_ROWS

NOTE = re.compile(
    r"[*†‡¹²³#]|\W+$|[(\[]\w[)\]]|\d\d?([.)]( |$)| \w+ [a-z])|.*:( |$)|(\S+ ){5}"
    r"|(?i:(foot)?notes?\b|sources?\b|.* (division|region|district|area)$)"
    r"|.* in (thousands|millions|[$£€]|[kM](W|VA)\b)"
)
QUANTITIES = (re.compile(r"rating|capa[cb]|limit"), re.compile(r"peak|load|demand"))
TOTAL = re.compile(r"(?i)\W*(sum|(.*\b(sub)?)?totals?)\W*")
MAY_BE_TOTAL = re.compile(r"(?i)\W*((grand |sub-? ?)?totals?\b|all \w+s$)")


@dataclass
class FiledTable:
    name: str
    separator: str | None
    key: int  # the column that names each row
    headings: list[Heading]  # by column
    remarks: list[str]  # the titles and the footnotes
    hides_formats: bool
    rows: dict[int, Row] = field(default_factory=dict)  # by line; none is narrower than the header
    totals: list[int] = field(default_factory=list)  # the lines of those that were left out


def _joined(*parts: Heading) -> Heading:
    """Return all that the rows of a column's header say. Where they differ, the lowest counts."""
    measures = [part.measure for part in parts if part.measure]
    alike = [measure for measure in measures if measure.kind == measures[-1].kind]
    measure = max(alike, key=attrgetter("factor"), default=None)  # USD under `Cost ($k)` leaves the thousands
    if measure and measure.kind != "money" and len({other.factor for other in alike}) > 1:
        measure = Measure("", 1.0, " and ".join(other.written for other in alike))
    year = next((part.year for part in parts[::-1] if part.year), None)
    season = next((part.season for part in parts[::-1] if part.season), None)
    text, label = " ".join(part.text for part in parts), "".join(part.label for part in parts)
    return Heading(text, label, measure, year, season, parts)


def find_table(sheet: Sheet, is_key: Callable[[str], int], first_line: int = 1) -> FiledTable | None:
    """Return the table whose header has a cell that `is_key` ranks above 0, or None if the sheet has no such table."""
    rows = list(islice(sheet.rows, HEAD_ROWS))
    texts = [[" ".join(as_text(cell).split()) for cell in row] for row in rows]
    named = [number for number, row in enumerate(texts) if any(map(is_key, filter(None, row))) and _is_words(row)]
    if not named:
        return None
    top = bottom = max(named, key=lambda number: min(3, len(filled(texts[number]))))
    key = max(range(len(texts[top])), key=lambda at: is_key(texts[top][at]))
    while top and _is_group_header(texts[top - 1], key):
        top -= 1
    while bottom + 1 < len(texts) and _continues_header(texts[bottom + 1], texts[bottom], key):
        bottom += 1
    limits.refuse_size(sheet.name, sheet.size)
    rows += islice(sheet.rows, limits.TABLE_ROWS)
    limits.refuse_table(sheet.name, len(rows), len({row[key] for row in rows[bottom + 1 :] if len(row) > key}))
    titles = [" ".join(filled(row)) for row in texts[:top] if any(row)]
    table = FiledTable(sheet.name, sheet.separator, key, _stacked(texts[top : bottom + 1]), titles, sheet.hides_formats)
    periods = _add_rows(
        table, as_displayed(sheet, rows)[bottom + 1 :], first_line + bottom + 1, texts[top : bottom + 1]
    )
    if above := next((title for title in titles[-1:] if _is_period(title)), ""):
        periods = {0: above} | periods
    return _widened(_with_periods(table, periods))


def _is_words(row: list[str]) -> bool:
    return not any(is_number(text) and not (text.isdecimal() and parse_heading(text).year) for text in row)


def _is_group_header(row: list[str], key: int) -> bool:
    """A title begins in the first column. The headings of groups of columns stand over the figures."""
    return _is_words(row) and len(filled(row[key + 1 :])) > any(row[: key + 1])


def _continues_header(row: list[str], above: list[str], key: int) -> bool:
    """Tell a row of units, years or seasons from a first row of data whose figures are withheld."""
    if not _is_words(row) or not (others := filled(row[:key] + row[key + 1 :])):
        return False
    return all(map(_is_unit, others)) or row[key : key + 1] in ([], [""], above[key : key + 1])


def _is_unit(text: str) -> bool:
    return bool((heading := parse_heading(text)).measure and not heading.label)


def _stacked(header: list[list[str]]) -> list[Heading]:
    """A merged cell has its text in its first column, and holds for those that follow under empty cells."""
    columns: list[list[str]] = []
    if 2 * sum(map(_is_unit, header[-1])) >= len(filled(header[-1])) and header[1:]:  # any other word is a unit too
        header = [*header[:-1], [f"({text})" if text.isalpha() else text for text in header[-1]]]
    for cells in zip_longest(*header, fillvalue=""):
        first_level = next((level for level, text in enumerate(cells) if text), 0)
        columns.append([*(columns[-1][:first_level] if columns else [""] * first_level), *cells[first_level:]])
    return [_joined(*map(parse_heading, dict.fromkeys(filter(None, column)))) for column in columns]


def _add_rows(table: FiledTable, rows: Sequence[Row], first_line: int, header: list[list[str]]) -> dict[int, str]:
    """Return the subtitles that are a year or a season, by their line."""
    width, repeats = len(table.headings), [filled(row) for row in header]
    key_headings = {part.text for part in table.headings[table.key].parts[-1:]}
    last = max((at for at, row in enumerate(rows) if len(row) > 1 and any(map(is_number, row[1:]))), default=0)
    block: list[Row] = []  # the rows since the last total
    has_ended, periods = False, {}
    for at, row in enumerate(rows):
        row, texts, line = [*row, *[""] * (width - len(row))], filled(row), first_line + at
        name = as_text(row[table.key])
        has_ended |= not texts and at > last
        if not texts or [" ".join(text.split()) for text in texts] in repeats:
            continue
        if name in key_headings and not any(map(is_number, texts)):
            raise LmvError(f"{table.name} has another header in row {line}. Save each table by itself.")
        has_no_figure = len(texts) <= 2 and not any(map(is_number, texts[1:]))
        if len(texts) == 1 and _is_period(texts[0]):
            periods[line] = texts[0]
        elif has_no_figure and ((has_ended and len(texts) == 1) or not name or NOTE.match(texts[0])):
            table.remarks.append(" ".join(texts))
        elif TOTAL.fullmatch(name or texts[0]) or (MAY_BE_TOTAL.match(name) and _sums(row, block, table)):
            table.totals.append(line)
            block = []
        else:
            table.rows[line] = row
            block.append(row)
    return periods


def _is_period(text: str) -> bool:
    heading = parse_heading(text)
    return bool(heading.year or heading.season) and not (heading.label or heading.measure)


def _with_periods(table: FiledTable, periods: dict[int, str]) -> FiledTable:
    """Blocks of rows under subtitles such as `Winter` or `2026` get those as a column."""
    if len(periods) > 1:
        lines, width = sorted(periods), len(table.headings)
        table.headings.append(_joined(parse_heading("year" if parse_heading(periods[lines[0]]).year else "season")))
        for line, row in table.rows.items():
            above = bisect(lines, line)
            table.rows[line] = [*row[:width], periods[lines[above - 1]] if above else "", *row[width:]]
    return table


def _widened(table: FiledTable) -> FiledTable:
    """Where years run across and a row says whether it is a rating or a demand, give each its own columns."""
    headings = table.headings
    years = [at for at, heading in enumerate(headings) if heading.year and not heading.label]
    others = [at for at in range(len(headings)) if at not in years]
    for at in set(others) - {table.key} if years else ():
        quantities = sorted({as_text(row[at]) for row in table.rows.values()} - {""})
        if len(quantities) < 20 and all(pattern.search(" ".join(quantities).lower()) for pattern in QUANTITIES):
            table.rows = {
                line: [row[other] for other in others]
                + [row[year] if as_text(row[at]) == quantity else "" for quantity in quantities for year in years]
                for line, row in with_names_filled_in(table).items()
            }
            added = [_joined(*headings[year].parts, parse_heading(text)) for text in quantities for year in years]
            table.key, table.headings = others.index(table.key), [headings[other] for other in others] + added
            break
    return table


def with_names_filled_in(table: FiledTable) -> dict[int, Row]:
    """Return the rows with empty names filled in from above, unless the table repeats its names."""
    names = [as_text(row[table.key]) for row in table.rows.values()]
    if any(name and name == following for name, following in pairwise(names)):
        return table.rows
    filled_in: Iterable[str] = accumulate(names, lambda above, name: name or above)
    return {
        line: [*row[: table.key], name, *row[table.key + 1 :]]
        for (line, row), name in zip(table.rows.items(), filled_in, strict=True)
    }


def _sums(row: Row, block: list[Row], table: FiledTable) -> bool:
    """Say whether a row adds up the rows above it, as `Total North` does and the feeder `Total Refinery` does not."""
    figures = [at for at in range(len(table.headings)) if is_number(row[at])]

    def adds_up(rows: list[Row], at: int, mark: str) -> bool:
        total, *parts = (to_number(other[at], mark) or 0.0 for other in (row, *rows))
        return bool(total) and math.isclose(total, sum(part for part in parts if part == part), rel_tol=0.005)

    return any(
        2 * sum(adds_up(rows, at, mark) for at in figures) >= len(figures) > 0
        for rows in (block, list(table.rows.values()))
        for mark in ".,"
        if len(rows) > 1
    )
