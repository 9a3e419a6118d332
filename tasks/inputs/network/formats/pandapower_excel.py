"""pandapower's Excel layout. Read as plain tables, as its own loader builds objects from the text of cells."""

import io
from pathlib import Path
from typing import Any

import pandas as pd

from models.errors import LmvError, listing
from tasks.inputs import limits
from tasks.inputs.network import lazy_pandapower as pandapower
from tasks.inputs.network.empty import empty_network
from tasks.inputs.network.links import TAP_TABLE
from tasks.inputs.network.tables import Net

NEEDED = ("bus", "parameters")
OPTIONS = ("f_hz", "sn_mva", "version", "format_version")


def read_excel(path: Path) -> Net:
    data = limits.read_bytes(path)
    if data.startswith(b"PK"):
        limits.open_archive(path.name, io.BytesIO(data))
    try:
        sheets = pd.read_excel(io.BytesIO(data), sheet_name=None, index_col=0, engine="calamine")
    except Exception as error:
        raise LmvError(f"It cannot be read as a workbook ({error}). Save it again with pandapower.to_excel.") from None
    if missing := [f"`{name}`" for name in NEEDED if name not in sheets]:
        raise LmvError(
            f"It is not in pandapower's layout: the sheet {listing(missing)} is missing. Save the network with "
            "pandapower.to_excel; or, for plain tables, set `network: {lines: ..., loads: ..., kv: ...}`."
        )
    net, options = empty_network(), _options(sheets["parameters"])
    if "f_hz" not in options:
        raise LmvError("Its sheet `parameters` has no f_hz. Save the network with pandapower.to_excel.")
    net.update({key: options[key] for key in OPTIONS if key in options})
    net["format_version"] = str(options.get("format_version", net.version))
    for name, table in sheets.items():
        known = isinstance(net.get(name), pd.DataFrame) or name == TAP_TABLE
        if known and not name.startswith(("res_", "_")) and len(table := table.dropna(how="all")):
            net[name] = _typed(table, net.get(name, pd.DataFrame()))
    if "user_pf_options" in sheets:
        net["user_pf_options"] = _options(sheets["user_pf_options"])
    try:
        pandapower.convert_format(net)
    except Exception as error:
        raise LmvError(f"pandapower cannot convert it ({error}). Save it again with pandapower.to_excel.") from error
    return net


def _options(sheet: pd.DataFrame) -> dict[str, Any]:
    """Return the options of a sheet, which are one row, or in older files one column."""
    values = sheet["parameter"] if "parameter" in sheet else sheet.iloc[0] if len(sheet) else pd.Series()
    return values.dropna().to_dict()


def _typed(table: pd.DataFrame, empty: pd.DataFrame) -> pd.DataFrame:
    table = table.rename_axis(None).drop(columns="object", errors="ignore")
    if table.index.dtype.kind == "f" and (table.index % 1 == 0).all():
        table.index = table.index.astype(int)
    for column in table.columns.intersection(empty.columns):
        kind = empty[column].dtype.kind
        if kind == "b" and table[column].isin((0, 1)).all():
            table[column] = table[column].astype(bool)
        elif kind == "f" and table[column].dtype.kind == "i":
            table[column] = table[column].astype(float)
        elif kind in "iu" and table[column].dtype.kind == "f" and (table[column] % 1 == 0).all():
            table[column] = table[column].astype(int)
    return table
