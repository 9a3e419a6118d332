"""pandapower's JSON, vetted first: its loader imports any module and opens any file that the text names."""

import json
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import pandas as pd

from models.errors import LmvError
from tasks.inputs.network import lazy_pandapower as pandapower
from tasks.inputs.network.empty import empty_network
from tasks.inputs.network.tables import Net

NET_CLASS = ("pandapower.auxiliary", "pandapowerNet")
TABLE_MODULES = ("pandas.core.frame", "pandas")
KNOWN_PACKAGES = ("pandapower", "pandas", "numpy", "geopandas", "shapely", "geojson", "networkx")
KNOWN_BUILTINS = ("tuple", "set", "frozenset", "complex")
TABLE_OPTIONS = ("dtype", "index_name", "column_name")
PLAIN_OPTIONS = ("f_hz", "sn_mva", "name", "version", "format_version", "user_pf_options", "std_types")


@dataclass
class Unbuilt:
    """An object that the file holds. It is never built, and is null if it is written out again."""

    module: str
    kind: str
    fields: dict[str, Any]

    @property
    def is_table(self) -> bool:
        return self.kind == "DataFrame" and self.module in TABLE_MODULES


def read_json(text: str) -> Net:
    """Return the network's tables and options. Objects of any other class, such as controllers, are never built."""
    try:
        content = json.loads(text, object_hook=_vetted)
    except (ValueError, RecursionError) as error:
        raise LmvError(f"It is not JSON ({error}). Save the network with pandapower.to_json.") from None
    if isinstance(content, Unbuilt) and (content.module, content.kind) == NET_CLASS:
        content = content.fields.get("_object")
    if isinstance(content, str):
        content = _parsed(content, "the network")
    if not (isinstance(content, dict) and isinstance(bus := content.get("bus"), Unbuilt) and bus.is_table):
        raise LmvError("It holds no pandapower network. Save the network with pandapower.to_json.")
    kept, with_objects = {key: content[key] for key in PLAIN_OPTIONS if key in content}, {}
    for key, table in ((key, value) for key, value in content.items() if isinstance(value, Unbuilt)):
        if table.kind == "GeoDataFrame" and not key.endswith("geodata"):
            raise LmvError(f"Its {key} table is a GeoDataFrame. Make it a plain DataFrame, and save the network again.")
        if not table.is_table or key.startswith(("res_", "_")):
            continue
        rows = _parsed(table.fields.get("_object"), f"the {key} table")
        if key == "controller" or "object" in (rows.get("columns") or ()):
            with_objects[key] = rows  # the conversion of older formats would look inside the objects
        elif rows.get("index") or key == "bus":
            kept[key] = {option: table.fields[option] for option in TABLE_OPTIONS if option in table.fields}
            kept[key] |= {"_module": table.module, "_class": table.kind, "_object": _written(rows), "orient": "split"}
    try:
        vetted = _written({"_module": NET_CLASS[0], "_class": NET_CLASS[1], "_object": kept})
        net = pandapower.from_json_string(vetted, convert=True, empty_dict_like_object=empty_network())
        for key, rows in with_objects.items():
            if rows.get("index"):
                data = [[cell.kind if isinstance(cell, Unbuilt) else cell for cell in row] for row in rows["data"]]
                net[key] = pd.DataFrame(json.loads(_written(data)), rows["index"], rows["columns"])
        return net
    except Exception as error:
        raise LmvError(f"pandapower cannot load it ({error}). Save it again with pandapower.to_json.") from error


def _vetted(fields: dict[str, Any]) -> Any:
    """Return a plain mapping as it is, a numpy scalar as its number, and any other object unbuilt.

    A file that names a foreign module did not come from pandapower, and may hide data in that object.
    """
    if "_module" not in fields and "_class" not in fields:
        return fields
    module, kind = str(fields.get("_module", "pandapower")), str(fields.get("_class"))
    if module.split(".")[0] not in KNOWN_PACKAGES and not (module == "builtins" and kind in KNOWN_BUILTINS):
        raise LmvError(f"It names the Python module `{module}`. Remove that object from the network, and save again.")
    is_number = module == "numpy" and isinstance(fields.get("_object"), int | float)
    return fields["_object"] if is_number else Unbuilt(module, kind, fields)


def _written(value: Any) -> str:
    return json.dumps(value, default=lambda unbuilt: None)


def _parsed(text: Any, what: str) -> dict[str, Any]:
    with suppress(ValueError, TypeError, RecursionError):
        if isinstance(parsed := json.loads(text, object_hook=_vetted), dict):
            return parsed
    raise LmvError(f"In it, {what} is not stored inline. Save the network with pandapower.to_json.")
