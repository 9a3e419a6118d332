"""A table too long to hold as rows, read in batches of columns."""

import csv
import re
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from models.arrays import FloatArray, IntArray
from models.errors import LmvError
from tasks.inputs.tabular.header import Row
from tasks.inputs.tabular.notation import as_text, decimal_mark, to_number
from tasks.inputs.tabular.sheets import Bulk, Sheet, parquet_file
from tasks.inputs.tabular.table import Table, fitted

BATCH_CELLS = 1_000_000
BLOCK_BYTES = 4_000_000
MOST_RAGGED_ROWS = 100_000
SAMPLE_NUMBERS = 2000
PLAIN = {mark: rf"^-?\d{{1,15}}({re.escape(mark)}\d+)?$" for mark in ".,"}

Column = Any  # an Arrow array, or a sequence of cells
Batch = Sequence[Column]


def batches(table: Table, first: list[Row], sheet: Sheet) -> Iterator[Batch]:
    """Yield every row below the header, in batches. `first` are those already taken from the sheet."""
    if sheet.bulk and sheet.bulk.encoding is None:
        with parquet_file(sheet.name, sheet.bulk.open) as file:
            for batch in file.iter_batches(max(1, BATCH_CELLS // len(table.headers)), use_threads=False):
                yield batch.columns
    elif sheet.bulk and _is_plain(table, first, sheet.bulk):
        yield from _text_batches(table, sheet.bulk)
    else:
        yield from _of_rows(table, chain(first, sheet.rows), table.header_line + 1)


def _of_rows(table: Table, rows: Iterator[Row], line: int) -> Iterator[Batch]:
    fitting = (row for _, row in fitted(table, rows, line))
    while some := list(islice(fitting, max(1, BATCH_CELLS // len(table.headers)))):
        yield list(zip(*some, strict=True))


def _is_plain(table: Table, first: list[Row], bulk: Bulk) -> bool:
    """Say whether Arrow's CSV reader splits the first rows as Python's did."""
    with bulk.open() as file:
        lines = file.read(BLOCK_BYTES).decode(bulk.encoding or "", "replace").splitlines()[table.header_line :]
    split = list(islice(csv.reader(lines[:-1], delimiter=table.separator or ","), len(first)))
    same = all(
        list(map(as_text, theirs)) == list(map(as_text, ours)) for theirs, ours in zip(split, first, strict=False)
    )
    return same and sum(len(row) == len(table.headers) for row in split) > len(split) / 2


def _text_batches(table: Table, bulk: Bulk) -> Iterator[Batch]:
    ragged: list[tuple[int, str]] = []

    def set_aside(row: Any) -> str:
        ragged.append((row.number or 0, row.text))
        return "skip" if len(ragged) <= MOST_RAGGED_ROWS else "error"

    names = [str(position) for position in range(len(table.headers))]
    try:
        with bulk.open() as file:
            reader = pyarrow.csv.open_csv(
                file,
                pyarrow.csv.ReadOptions(
                    use_threads=False,
                    block_size=BLOCK_BYTES,
                    skip_rows=table.header_line,
                    column_names=names,
                    encoding=bulk.encoding,
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=table.separator or ",", invalid_row_handler=set_aside, ignore_empty_lines=False
                ),
                pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
            )
            for batch in reader:
                yield batch.columns
    except (pa.ArrowException, UnicodeError) as error:
        raise LmvError(
            f"{table.name} cannot be read ({str(error)[:200]}). Give each row a cell for each header, "
            "and check `encoding`."
        ) from None
    for line, text in ragged:
        yield from _of_rows(table, csv.reader([text.strip("\0\x1a")], delimiter=table.separator or ","), line)


def coded(column: Column) -> tuple[IntArray, Column]:
    """Return each cell's position among the distinct cells, and the distinct cells."""
    if not isinstance(column, pa.Array):
        codes, distinct = pd.factorize(np.array(column, object), use_na_sentinel=False)
        return codes, distinct.tolist()
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    encoded = column.dictionary_encode(null_encoding="encode")
    return encoded.indices.to_numpy().astype(np.int64), encoded.dictionary


def cells(column: Column) -> list[Any]:
    return column.to_pylist() if isinstance(column, pa.Array) else list(column)


def taken(column: Column, rows: IntArray) -> Column:
    return column.take(rows) if isinstance(column, pa.Array) else [column[row] for row in rows]


class Codebook:
    """Numbers the distinct cells of a column through all its batches."""

    def __init__(self) -> None:
        self.cells: list[Any] = []
        self._codes: dict[Any, int] = {}
        self._arrow: Any = None  # the cells that came from Arrow, which it can look up by itself
        self._arrow_codes = np.zeros(0, np.int64)

    def _code(self, cell: Any) -> int:
        if cell not in self._codes:
            self._codes[cell] = len(self.cells)
            self.cells.append(cell)
        return self._codes[cell]

    def codes(self, column: Column) -> IntArray:
        local, distinct = coded(column)
        if not isinstance(distinct, pa.Array):
            return np.array([self._code(cell) for cell in distinct], np.int64)[local]
        known = distinct[:0] if self._arrow is None else self._arrow
        positions = pc.index_in(distinct, known).fill_null(-1).to_numpy().astype(np.int64)
        new = distinct.filter(positions < 0)
        positions[positions < 0] = len(known) + np.arange(len(new))
        self._arrow = pa.concat_arrays([known, new])
        self._arrow_codes = np.append(self._arrow_codes, np.array([*map(self._code, cells(new))], np.int64))
        return self._arrow_codes[positions][local]


class Numbers:
    """Turns batches into numbers, with the decimal mark that the first marked ones decide."""

    def __init__(self, table: Table, decimal: str | None, otherwise: Callable[[Any, int], float]) -> None:
        """`otherwise` gives the value of a cell that is no number, and is told how often it occurs."""
        self.table, self.decimal, self.otherwise = table, decimal, otherwise

    def of(self, column: Column) -> FloatArray:
        if isinstance(column, pa.Array):
            kind = column.type
            if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind):
                values = column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
                return np.where(np.isfinite(values), values, np.nan)
            column = column.cast(pa.string())
        codes, distinct = coded(column)
        values, rest = np.full(len(distinct), np.nan), np.arange(len(distinct))
        if self.decimal is None:
            marked = (cell for cell in cells(distinct) if isinstance(cell, str) and re.search(r"\d[.,]\d", cell))
            if sample := list(islice(marked, SAMPLE_NUMBERS)):
                self.decimal = decimal_mark(sample, self.table.separator, self.table.name)
        mark = self.decimal or "."
        if isinstance(distinct, pa.Array):
            plain = pc.match_substring_regex(distinct, PLAIN[mark]).fill_null(False).to_numpy(zero_copy_only=False)
            values[plain] = pc.replace_substring(distinct.filter(plain), ",", ".").cast(pa.float64()).to_numpy()
            rest = rest[~plain]
        counts = np.bincount(codes, minlength=len(distinct))
        for position, cell in zip(rest, cells(taken(distinct, rest)), strict=True):
            number = to_number(cell, mark)
            values[position] = self.otherwise(cell, int(counts[position])) if number is None else number
        return values[codes]
