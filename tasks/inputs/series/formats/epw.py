"""EnergyPlus weather files, through pvlib."""

import io
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from models.errors import LmvError
from tasks.inputs.catalog.dataset import Dataset
from tasks.inputs.series.formats.standard import PreparedSheet
from tasks.inputs.tabular.header import Row, filled
from tasks.inputs.tabular.notation import as_text, tidy
from tasks.inputs.tabular.sheets import Sheet

FIELDS = 35
HEADER_LINES = 8
TIME = "interval"
# By pvlib's name: the unit, the value from which one is missing, and other names.
KNOWN = {
    "temp_air": ("°C", 99.9, ("drybulbtemperature", "drybulb", "temperature")),
    "temp_dew": ("°C", 99.9, ("dewpointtemperature", "dewpoint")),
    "relative_humidity": ("%", 999, ()),
    "ghi": ("W/m²", 9999, ("globalhorizontalradiation", "globalhorizontalirradiance")),
    "dni": ("W/m²", 9999, ("directnormalradiation", "directnormalirradiance")),
    "dhi": ("W/m²", 9999, ("diffusehorizontalradiation", "diffusehorizontalirradiance")),
    "wind_speed": ("m/s", 999, ()),
}


def is_epw(head: list[Row]) -> bool:
    keys = [tidy(cells[0]) for row in head if (cells := filled(row))]
    return keys[:1] == ["location"] and "dataperiods" in keys


def read_epw(name: str, rows: Iterator[Row], spec: Dataset) -> PreparedSheet:
    from pvlib.iotools import read_epw as parse

    lines = [
        ",".join(as_text(cell).replace(",", ".").strip('"') for cell in row[:FIELDS]) for row in rows if filled(row)
    ]
    start = 1 + next(number for number, line in enumerate(lines) if tidy(line).startswith("dataperiods"))
    try:
        data, site = parse(
            io.StringIO("\n".join([lines[0], *["-" + "," * (FIELDS - 1)] * (HEADER_LINES - 1), *lines[start:]]))
        )
        step = 60 // int(lines[start - 1].split(",")[2])
        begins = data.index.tz_localize(None) + pd.to_timedelta(
            (data.minute.replace(0, 60) - step) * (step < 60), "min"
        )
    except (ValueError, KeyError, TypeError, IndexError, ZeroDivisionError) as error:
        raise LmvError(f"{name} is not a whole EPW file ({str(error)[:80]}). Download it again.") from None
    names = list(data.columns)
    column = _column(name, spec.column, names)
    unit, missing, _ = KNOWN.get(column, ("", np.inf, ()))
    values = data[column].mask(pd.to_numeric(data[column], errors="coerce") >= missing)
    intervals = [f"{begin:%Y-%m-%d %H:%M} - {begin + pd.Timedelta(minutes=step):%H:%M}" for begin in begins]
    table: list[Any] = [
        ["Time zone:", f"{site['TZ']:g}"],
        *([f"{key}: {value}"] for key, value in (("Latitude", site["latitude"]), ("Longitude", site["longitude"]))),
        [f"{column} units: {unit}"],
        [TIME, column],
        *zip(intervals, values.tolist(), strict=True),
    ]
    return PreparedSheet("EPW", Sheet(name, iter(table)), spec.model_copy(update={"column": column, "time": TIME}), {})


def _column(name: str, wanted: str | None, names: list[str]) -> str:
    """By name, or by the field's number from 1."""
    known = {tidy(field): field for field in names} | {str(number): field for number, field in enumerate(names, 1)}
    known |= {other: field for field, (_, _, others) in KNOWN.items() for other in others}
    if tidy(wanted) not in known:
        raise LmvError(
            f"{name} is an EPW weather file{f', and has no field `{wanted}`' if wanted else ''}. Set `column` to "
            f"{', '.join(KNOWN)}, or the number of a field."
        )
    return known[tidy(wanted)]
