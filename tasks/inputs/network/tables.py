"""Reading columns of pandapower's tables, which may be absent, empty or of any dtype."""

from typing import Any

import numpy as np
import pandas as pd

from models.arrays import BoolArray, FloatArray, IntArray, TextArray
from models.errors import listing

Net = Any  # a pandapowerNet

# What our readers add to a network:
PROFILES = "lmv_profiles"  # a year of hourly factors by name, which elements follow by `p_profile` and `q_profile`
NOTES = "lmv_notes"  # warnings
CAVEATS = "lmv_caveats"  # what the verdict must say of an assumption that may flatter the network
CIRCUIT = "lmv_circuit"  # of a network that is solved by phase, whose tables then hold nothing electrical
CONDUCTORS = "lmv_conductors"  # a column of its lines: how many carry the rated current
EMERGENCY = "lmv_emergency"  # a column of lines and transformers: their own emergency rating over the normal one
PLACEHOLDER = "lmv_placeholder"  # a column of the lines: the file's rating is its program's default, and was dropped
MODEL_SCALE = "lmv_model_scale"  # a column of loads and sgens: the catalog's factor; NaN if the catalog shapes it
SUN = "lmv_sun"  # the catalog's shape of generation, by hour of the study
WATCHED = "lmv_watched"  # a column of the switches: its rating counts
INJECTIONS = {"load": 1.0, "sgen": -1.0, "storage": 1.0}  # the sign that makes each a demand
BUS_COLUMNS = {
    "line": ("from_bus", "to_bus"),
    "trafo": ("hv_bus", "lv_bus"),
    **dict.fromkeys((*INJECTIONS, "shunt", "ext_grid", "switch"), ("bus",)),
}


def numbers(table: pd.DataFrame, column: str, default: float = np.nan) -> FloatArray:
    if column not in table:
        return np.full(len(table), default)
    values = table[column].to_numpy()
    if values.dtype.kind not in "fiub":
        values = pd.to_numeric(table[column], errors="coerce").to_numpy(float, na_value=np.nan)
    return np.where(np.isnan(values), default, values).astype(float)


def integers(table: pd.DataFrame, column: str) -> IntArray:
    return table[column].to_numpy(np.int64)


def flags(table: pd.DataFrame, column: str, default: bool = False) -> BoolArray:
    return numbers(table, column, float(default)) != 0


def texts(table: pd.DataFrame, column: str) -> TextArray:
    if column not in table:
        return np.full(len(table), "")
    return table[column].to_numpy(object, na_value="").astype(str)


def in_service(table: pd.DataFrame) -> pd.DataFrame:
    on = flags(table, "in_service", True)
    return table if on.all() else table[on]


def bus_kv(net: Net, buses: IntArray) -> FloatArray:
    return numbers(net.bus, "vn_kv")[net.bus.index.get_indexer(buses)]


def labels(kind: str, index: pd.Index | IntArray) -> TextArray:
    return np.array([f"{kind}:{label}" for label in index], dtype=str)


def names_of(net: Net, kind: str) -> TextArray:
    """Return each element's name, or its label if it has none."""
    names = texts(net[kind], "name")
    return np.where(names == "", labels(kind, net[kind].index), names)


def named(kind: str, index: pd.Index | list[int]) -> str:
    """Name these elements for a message."""
    return listing(labels(kind, index))


def add_note(net: Net, note: str) -> None:
    """Add a reader's warning, which goes with every feeder of the network."""
    net[NOTES] = [*net.get(NOTES, ()), note]
