"""A first look at a series file, from which `lmv init` guesses what its columns are for."""

from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from models.errors import LmvError
from tasks.inputs.catalog.dataset import Dataset
from tasks.inputs.series.columns import numeric_columns, varying_labels
from tasks.inputs.series.layouts import times_in_headers
from tasks.inputs.series.time_columns import TimeColumns
from tasks.inputs.tabular.notation import as_text
from tasks.inputs.tabular.sheets import read_sheets
from tasks.inputs.tabular.table import read_table

SAMPLE_ROWS = 200_000


class SeriesSample(NamedTuple):
    rows: pd.DataFrame  # the first rows as text, under their headers
    times: list[str]  # the headers that give the time
    values: list[str]  # those of the numbers; none where the headers are the times of a day
    labels: list[str]  # those of text that varies, among which a `where` may have to choose


def sample_of(path: Path) -> SeriesSample | None:
    """Return a sample of the file's longest table, or None if it has no plain table."""
    tables = []
    for sheet in read_sheets(path):
        with suppress(LmvError):
            tables.append(read_table(sheet._replace(rows=islice(sheet.rows, SAMPLE_ROWS), size=0)))
    if not tables:
        return None
    table, timed, across = max(tables, key=lambda table: len(table.rows)), set[int](), False
    with suppress(LmvError):
        survey = TimeColumns(table, Dataset(path=table.name), set(), across=True)
        timed, across = survey.used, bool(times_in_headers(survey))
    return SeriesSample(
        pd.DataFrame([[*map(as_text, row)] for row in table.rows], columns=table.headers),
        [table.headers[at] for at in sorted(timed)],
        [] if across else [table.headers[at] for at in numeric_columns(table, timed)],
        varying_labels(table, timed),
    )
