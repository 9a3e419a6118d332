"""From a dataset's files to an extract of each table in them."""

from collections.abc import Iterator
from itertools import chain, islice

from models.errors import LmvError
from tasks.inputs.catalog.contents import Source
from tasks.inputs.catalog.dataset import Dataset
from tasks.inputs.series.account import Account
from tasks.inputs.series.extract import Extract, extract
from tasks.inputs.series.formats.epw import is_epw, read_epw
from tasks.inputs.series.formats.green_button import read_green_button
from tasks.inputs.series.formats.standard import Standard
from tasks.inputs.series.long_form import long_form, read_long_form
from tasks.inputs.tabular.notation import tidy
from tasks.inputs.tabular.sheets import Sheet, read_sheets
from tasks.inputs.tabular.table import NotHere, fill_table, open_table

FORMAT_ROWS = 12  # enough to tell a standard format by


def extracts(source: Source, every_column: bool, passed_over: list[str]) -> Iterator[Extract]:
    """A sheet of notes is added to `passed_over`. A file in which no sheet has the data is an error."""
    spec = source.spec
    for path in source.files:
        found, absent = False, []
        for sheet in read_sheets(path, spec.sheet, spec.encoding):
            try:
                ones = _of_sheet(_as_table(sheet, spec), every_column)
                if sheet.optional and ones[0].times is None and len(ones[0].values) < 24:
                    raise NotHere(f"{sheet.name} has no times. Name the sheet with `sheet`.")
            except NotHere as error:
                absent.append(error)
                passed_over.append(sheet.name)
                continue
            found = True
            yield from ones
        if not found:
            raise LmvError(*(absent[0].problems if absent else [f"{path.name} holds no table."]))


def _as_table(sheet: Sheet, spec: Dataset) -> Standard:
    if sheet.markup is not None:
        return read_green_button(sheet.name, sheet.markup, spec)
    head = list(islice(sheet.rows, FORMAT_ROWS))
    rows = chain(head, sheet.rows)
    return read_epw(sheet.name, rows, spec) if is_epw(head) else Standard("", sheet._replace(rows=rows), spec, {})


def _of_sheet(given: Standard, every_column: bool) -> list[Extract]:
    sheet, spec = given.sheet, given.spec
    wanted = {tidy(name) for name in (spec.column, spec.meter_column, *spec.where) if name}
    table, first = open_table(sheet, wanted.issubset if wanted else None)
    table.dropped.update(given.dropped)
    header = f"row {table.header_line}" if table.header_line else "none, so columns go by their number"
    account = Account(sheet.name, f"that of {given.format}" if given.format else header, dropped=table.dropped)
    if columns := long_form(table, first, spec, every_column):
        return read_long_form(table, first, sheet, spec, columns, account)
    return [extract(fill_table(table, first, sheet, spec.where), spec, every_column, account)]
