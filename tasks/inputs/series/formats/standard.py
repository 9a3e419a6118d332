"""A sheet that is ready to be read as a table, with what was done to make it so."""

from typing import NamedTuple

from tasks.inputs.catalog.dataset import Dataset
from tasks.inputs.tabular.sheets import Sheet


class PreparedSheet(NamedTuple):
    format: str
    sheet: Sheet
    spec: Dataset  # with the columns named as the sheet names them
    dropped: dict[str, int]  # records of the file that the sheet leaves out, by the reason
    lines: tuple[int, ...] = ()  # where each row of the sheet is in the file, if rows were left out
