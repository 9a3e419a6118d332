"""Columns of cells as numbers, and a table that is too long to hold as rows in batches of such columns."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from models.arrays import FloatArray, IntArray
from models.errors import LmvError, counted, listing
from tasks.inputs.catalog.dataset import Dataset
from tasks.inputs.series.parse_report import ParseReport
from tasks.inputs.tabular.notation import Row, as_text, decimal_mark, is_status, to_number
from tasks.inputs.tabular.sheets import Opener, parquet_file
from tasks.inputs.tabular.table import Table, TableReader

BATCH_CELLS = 1_000_000
BLOCK_BYTES = 4_000_000
MOST_RAGGED_ROWS = 100_000
SAMPLE_NUMBERS = 2000
POOR_QUALITY = re.compile(r"(?i)\W*(bad|invalid|.*fail|.*time[ d]*out|err)")

Column = Any  # an Arrow array, or a NumPy array of cells
Batch = list[Column]


def batches(reader: TableReader) -> Iterator[Batch]:
    """Yield every row below the header. Arrow reads a large file again from its start, if it can."""
    sheet, size = reader.sheet, max(1, BATCH_CELLS // len(reader.head.headers))
    if not sheet.reopen or (sheet.encoding and not _is_plain(reader, sheet.reopen)):
        yield from _of_rows(reader.rows, size)
        return
    reader.head.dropped.clear()
    if sheet.encoding:
        yield from _of_text(reader, sheet.reopen)
    else:
        with parquet_file(sheet.name, sheet.reopen) as file:
            yield from (batch.columns for batch in file.iter_batches(size, use_threads=False))


def _of_rows(rows: Iterable[tuple[int, Row]], size: int) -> Iterator[Batch]:
    while some := [row for _, row in islice(rows, size)]:
        yield list(np.array(some, object).T)


def _is_plain(reader: TableReader, reopen: Opener) -> bool:
    """Say whether the first rows are split alike by a CSV reader that knows no tricks, such as Arrow's."""
    with reopen() as file:
        lines = file.read(BLOCK_BYTES).decode(reader.sheet.encoding, "replace").splitlines()[reader.header_line : -1]
    pairs = list(zip(csv.reader(lines, delimiter=reader.head.separator or ","), reader.first.values(), strict=False))
    is_alike = all([*map(as_text, plain)] == [*map(as_text, ours)] for plain, ours in pairs)
    return is_alike and sum(len(plain) == len(reader.head.headers) for plain, _ in pairs) > len(pairs) / 2


def _of_text(reader: TableReader, reopen: Opener) -> Iterator[Batch]:
    names, separator = [str(at) for at in range(len(reader.head.headers))], reader.head.separator or ","
    ragged: list[tuple[int, Row]] = []

    def set_aside(row: Any) -> str:
        ragged.append((row.number or 0, next(csv.reader([row.text.strip("\0\x1a")], delimiter=separator))))
        return "skip" if len(ragged) <= MOST_RAGGED_ROWS else "error"

    reading = pyarrow.csv.ReadOptions(use_threads=False, block_size=BLOCK_BYTES, encoding=reader.sheet.encoding)
    reading.skip_rows, reading.column_names = reader.header_line, names
    parsing = pyarrow.csv.ParseOptions(delimiter=separator, invalid_row_handler=set_aside, ignore_empty_lines=False)
    as_text_columns = pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()))
    try:
        with reopen() as file:
            yield from (batch.columns for batch in pyarrow.csv.open_csv(file, reading, parsing, as_text_columns))
    except (pa.ArrowException, UnicodeError, csv.Error) as error:
        raise LmvError(
            f"{reader.sheet.name} cannot be read ({str(error)[:200]}). Give each row a cell for each header, "
            "and check `encoding`."
        ) from None
    yield from _of_rows(reader.fitted(ragged), MOST_RAGGED_ROWS)


def coded(column: Column) -> tuple[IntArray, pd.Index]:
    """Return each cell's position among the distinct cells, and the distinct cells in the order that they appear."""
    if not isinstance(column, pa.Array):
        codes, distinct = pd.factorize(np.asarray(column, getattr(column, "dtype", object)), use_na_sentinel=False)
        return codes, pd.Index(distinct, distinct.dtype)
    plain = column.dictionary_decode() if pa.types.is_dictionary(column.type) else column
    encoded = plain.dictionary_encode(null_encoding="encode")
    distinct = encoded.dictionary.to_pandas(integer_object_nulls=True, deduplicate_objects=False)
    return encoded.indices.to_numpy().astype(np.int64), pd.Index(distinct, distinct.dtype)


def mapped(column: Column, function: Callable[[Any], Any]) -> Any:
    """Return a function's value for every cell, calling it once for each distinct cell."""
    codes, distinct = coded(column)
    return np.array([function(cell) for cell in distinct])[codes]


class Codebook:
    """Numbers the distinct cells of a column through all its batches, in the order that they appear."""

    def __init__(self) -> None:
        self.cells = pd.Index([])

    def codes(self, column: Column) -> IntArray:
        codes, distinct = coded(column)
        numbers = self.cells.get_indexer(distinct)
        if (is_new := numbers < 0).any():
            numbers[is_new] = len(self.cells) + np.arange(is_new.sum())
            self.cells = self.cells.append(distinct[is_new]) if len(self.cells) else distinct
        return numbers[codes]


class Numbers:
    """Turns a table's cells into numbers. A historian's status is a gap, and with `fill` any other word is."""

    def __init__(self, table: Table, spec: Dataset) -> None:
        self.table, self.any_word, self.seen = table, spec.fill is not None, Counter[str]()
        self.decimal: str | None = spec.decimal

    def of(self, column: Column) -> FloatArray:
        """Parse a column of a batch. The first numbers that have a mark decide the decimal mark of all."""
        if not isinstance(column, pa.Array):
            codes, cells = coded(column)
            self._decide_mark(cells)
            return self._parsed(cells.tolist(), np.bincount(codes))[codes]
        if pa.types.is_integer(column.type) or pa.types.is_floating(column.type) or pa.types.is_decimal(column.type):
            values = column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
            return np.where(np.isfinite(values), values, np.nan)
        encoded = column.cast(pa.string()).fill_null("").dictionary_encode()
        texts, codes = encoded.dictionary, encoded.indices.to_numpy()
        self._decide_mark(map(str, texts))
        pattern = rf"^-?\d{{1,15}}([{self.decimal or '.'}]\d+)?$"  # the plain numbers, which Arrow parses
        plain, values = pc.match_substring_regex(texts, pattern).to_numpy(zero_copy_only=False), np.empty(len(texts))
        values[plain] = pc.replace_substring(texts.filter(plain), ",", ".").cast(pa.float64())
        values[~plain] = self._parsed(texts.filter(~plain).to_pylist(), np.bincount(codes)[~plain])
        return values[codes]

    def _decide_mark(self, cells: Iterable[Any]) -> None:
        marked = (cell for cell in cells if isinstance(cell, str) and re.search(r"\d[.,]\d", cell))
        if not self.decimal and (sample := list(islice(marked, SAMPLE_NUMBERS))):
            self.decimal = decimal_mark(sample, self.table.separator, self.table.name)

    def _parsed(self, cells: list[Any], counts: IntArray) -> FloatArray:
        numbers = [to_number(cell, self.decimal or ".") for cell in cells]
        for at in (at for at, number in enumerate(numbers) if number is None):
            is_unit = as_text(cells[at]) in self.table.subheaders
            numbers[at] = np.nan if is_unit else self.word(cells[at], int(counts[at]), self.table.name)
        return np.array(numbers, float)

    def word(self, cell: Any, count: int, where: str) -> float:
        """Count a cell that is no number as a gap, or refuse it."""
        text = as_text(cell)
        is_word = not any(map(str.isdigit, text))
        if not (is_status(cell) or (is_word and self.any_word)):
            remedy = "set `fill` to take such words for gaps" if is_word else "leave it empty"
            raise LmvError(f"{where}: `{text[:40]}` is not a number. Correct it, or {remedy}.")
        self.seen[text[:30]] += count
        return np.nan

    def blank_poor_rows(self, values: FloatArray, quality: Column) -> None:
        """Make gaps of the rows that a column of quality flags calls bad."""
        codes, flags = coded(quality)
        for code, flag in enumerate(map(as_text, flags)):
            if POOR_QUALITY.match(flag):
                self.seen[flag[:30]] += int(np.isfinite(values[codes == code]).sum())
                values[codes == code] = np.nan

    def warn(self, report: ParseReport) -> None:
        if seen := +self.seen:
            words, cells = listing((f"`{word}`" for word, _ in seen.most_common()), 4), counted(seen.total(), "cell")
            report.warn(f"has a status in place of a measurement, taken for a gap in {cells}: {words}.")
