"""pandapower's JSON, vetted first: its loader imports any module and opens any file that the text names."""

import json
from typing import Any

import pandapower
import pandas as pd

from models.errors import LmvError
from tasks.inputs.network.empty import empty_network
from tasks.inputs.network.tables import Net

NET_CLASS = ("pandapower.auxiliary", "pandapowerNet")
TABLE_MODULES = ("pandas.core.frame", "pandas")
TABLE_OPTIONS = {"_module", "_class", "_object", "orient", "dtype", "index_name", "column_name"}
PLAIN_OPTIONS = ("f_hz", "sn_mva", "name", "version", "format_version", "user_pf_options", "std_types")


def read_json(text: str) -> Net:
    """The network's tables and options. Objects of any other class, such as controllers, are never built."""
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise LmvError(f"It is not JSON ({error}). Save the network with pandapower.to_json.") from None
    content = document
    if isinstance(document, dict) and (document.get("_module"), document.get("_class")) == NET_CLASS:
        content = document.get("_object")
    if isinstance(content, str):
        content = _parsed(content, "the network")
    if not isinstance(content, dict) or not _is_table(content.get("bus")):
        raise LmvError("It holds no pandapower network. Save the network with pandapower.to_json.")
    _refuse_foreign_classes(content)

    kept = {key: _plain(content[key]) for key in PLAIN_OPTIONS if key in content}
    unbuilt = {}
    for key, table in content.items():
        if isinstance(table, dict) and table.get("_class") == "GeoDataFrame" and not key.endswith("geodata"):
            raise LmvError(f"Its {key} table is a GeoDataFrame. Make it a plain DataFrame, and save the network again.")
        if _is_table(table) and not key.startswith(("res_", "_")):
            rows = _parsed(table["_object"], f"the {key} table")
            if key == "controller" or "object" in (rows.get("columns") or ()):
                # Each object is left as the name of its class: the conversion of older formats would look inside it.
                data = [[_class_or_value(cell) for cell in row] for row in rows.get("data", ())]
                unbuilt[key] = _plain(rows | {"data": data})
            elif rows.get("index") or key == "bus":
                kept[key] = {option: _plain(table[option]) for option in TABLE_OPTIONS & table.keys()}
                kept[key] |= {"_object": json.dumps(_plain(rows)), "orient": "split"}
    vetted = json.dumps({"_module": NET_CLASS[0], "_class": NET_CLASS[1], "_object": kept})
    try:
        net = pandapower.from_json_string(vetted, convert=True, empty_dict_like_object=empty_network())
        for key, rows in unbuilt.items():
            if rows.get("index"):
                net[key] = pd.DataFrame(rows["data"], rows["index"], rows["columns"])
        return net
    except Exception as error:
        raise LmvError(f"pandapower cannot load it ({error}). Save it again with pandapower.to_json.") from error


def _class_or_value(cell: Any) -> Any:
    is_object = isinstance(cell, dict) and str(cell.get("_module")).startswith("pandapower")
    return str(cell.get("_class")) if is_object else cell


def _is_table(value: Any) -> bool:
    return isinstance(value, dict) and value.get("_class") == "DataFrame" and value.get("_module") in TABLE_MODULES


def _parsed(text: Any, what: str) -> dict[str, Any]:
    try:
        parsed = json.loads(text)
    except (ValueError, TypeError, RecursionError):
        parsed = None
    if not isinstance(parsed, dict):
        raise LmvError(f"In it, {what} is not stored inline. Save the network with pandapower.to_json.")
    return parsed


def _refuse_foreign_classes(value: Any) -> None:
    """None would be built, but a file that names one did not come from pandapower, and may hide data in it."""
    if isinstance(value, list):
        for item in value:
            _refuse_foreign_classes(item)
    elif isinstance(value, dict):
        module = str(value.get("_module", "pandapower"))
        if module.split(".")[0] not in (
            "pandapower",
            "pandas",
            "numpy",
            "geopandas",
            "shapely",
            "geojson",
            "networkx",
        ) and (module != "builtins" or value.get("_class") not in ("tuple", "set", "frozenset", "complex")):
            raise LmvError(
                f"It names the Python module `{module}`. Remove that object from the network, and save again."
            )
        if _is_table(value) and "_module" in str(value.get("_object")):
            _refuse_foreign_classes(_parsed(value["_object"], "a table"))
        _refuse_foreign_classes(list(value.values()))


def _plain(value: Any) -> Any:
    """The value with every serialised object taken out. A numpy scalar is replaced by its number."""
    if isinstance(value, list):
        return [_plain(item) if isinstance(item, list | dict) else item for item in value]
    if not isinstance(value, dict):
        return value
    if "_module" in value or "_class" in value:
        scalar = value.get("_module") == "numpy" and isinstance(value.get("_object"), int | float)
        return value["_object"] if scalar else None
    return {key: _plain(item) for key, item in value.items()}
