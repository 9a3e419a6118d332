"""From a dataset's files to an extract of each table in them."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice

import pandas as pd

from models.errors import LmvError, counted
from tasks.inputs.catalog.contents import Source
from tasks.inputs.catalog.dataset import Dataset
from tasks.inputs.series.channels import one_channel
from tasks.inputs.series.extract import Extract, extract
from tasks.inputs.series.formats.epw import is_epw, read_epw
from tasks.inputs.series.formats.green_button import read_green_button
from tasks.inputs.series.formats.nem12 import is_nem12, read_nem12
from tasks.inputs.series.formats.standard import PreparedSheet
from tasks.inputs.series.long_form import long_form, read_long_form
from tasks.inputs.series.parse_report import ParseReport
from tasks.inputs.tabular.notation import tidy
from tasks.inputs.tabular.sheets import Sheet, read_sheets
from tasks.inputs.tabular.table import NotHere, fill_table, open_table

FORMAT_ROWS = 12  # enough to tell a standard format by


def extracts(source: Source, every_column: bool, passed_over: list[str]) -> Iterator[Extract]:
    """A sheet of notes is added to `passed_over`. A file in which no sheet has the data is an error."""
    spec = source.spec
    for path in source.files:
        has_data, absent = False, []
        for sheet in read_sheets(path, spec.sheet, spec.encoding):
            try:
                of_sheet = _of_sheet(_as_table(sheet, spec), every_column)
                if sheet.optional and of_sheet[0].times is None and len(of_sheet[0].values) < 24:
                    raise NotHere(f"{sheet.name} has no times. Name the sheet with `sheet`.")
            except NotHere as error:
                absent.append(error)
                passed_over.append(sheet.name)
                continue
            has_data = True
            yield from of_sheet
        if not has_data:
            raise LmvError(*(absent[0].problems if absent else [f"{path.name} holds no table."]))


def with_snapshots_joined(parts: list[Extract]) -> list[Extract]:
    """Join the files that hold one time each, as only together do they show the length of an interval."""
    alike: dict[object, list[Extract]] = {}
    for part in parts:
        is_snapshot = part.times and len(set(part.times.stamps)) == 1
        kind = part.times and (part.times.evidence, part.times.ending, part.zone, *part.units.values())
        alike.setdefault(kind if is_snapshot else id(part), []).append(part)
    return [_joined(group) if group[1:] else group[0] for group in alike.values()]


def _joined(parts: list[Extract]) -> Extract:
    first, all_times = parts[0], [part.times for part in parts if part.times]
    for part in parts[1:]:
        first.report.rows += part.report.rows
        first.report.dropped += part.report.dropped
        first.report.warnings += part.report.warnings
    first.report.name = f"{first.name} and {counted(len(parts) - 1, 'more file')}"
    stamps = [stamp for times in all_times for stamp in times.stamps]
    repeated = [flag for times in all_times for flag in times.repeated or [False] * len(times.stamps)]
    return replace(
        first,
        values=pd.concat([part.values for part in parts], ignore_index=True),
        times=replace(all_times[0], stamps=stamps, repeated=repeated),
        units={column: unit for part in parts for column, unit in part.units.items()},
    )


def _as_table(sheet: Sheet, spec: Dataset) -> PreparedSheet:
    if sheet.markup is not None:
        return read_green_button(sheet.name, sheet.markup, spec)
    head = list(islice(sheet.rows, FORMAT_ROWS))
    rows = chain(head, sheet.rows)
    if is_epw(head) or is_nem12(head):
        return (read_epw if is_epw(head) else read_nem12)(sheet.name, rows, spec)
    sheet = sheet._replace(rows=rows)
    return PreparedSheet("", sheet, spec, {}) if sheet.bulk else one_channel(sheet, spec)


def _of_sheet(given: PreparedSheet, every_column: bool) -> list[Extract]:
    sheet, spec = given.sheet, given.spec

    def in_file(line: int) -> int:
        return given.lines[line - 1] if given.lines else line

    wanted = {tidy(name) for name in (spec.column, spec.meter_column, *spec.where) if name}
    table, first = open_table(sheet, wanted.issubset if wanted else None)
    table.dropped.update(given.dropped)
    header = f"row {in_file(table.header_line)}" if table.header_line else "none, so columns go by their number"
    report = ParseReport(sheet.name, f"that of {given.format}" if given.format else header, dropped=table.dropped)
    if columns := long_form(table, first, spec, every_column):
        return read_long_form(table, first, sheet, spec, columns, report)
    table.lines = list(map(in_file, fill_table(table, first, sheet, spec.where).lines))
    return [extract(table, spec, every_column, report)]
