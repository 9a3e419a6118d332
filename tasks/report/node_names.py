"""Nodes as the tables write them. Users know a node by its name, and the results by its index."""

import numpy as np

from models.arrays import BoolArray, IntArray, TextArray
from models.network.parts import Buses
from tasks.report.tables import Rows

MOST_NAMES = 20


def ranges(labels: IntArray) -> str:
    """As in "2 to 70; 74". A hyphen would make a spreadsheet see a date."""
    runs = np.split(labels, np.flatnonzero(np.diff(labels) != 1) + 1)
    return "; ".join(f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs if len(run))


def own_names(buses: Buses) -> TextArray:
    """Empty where a name only repeats the index."""
    return np.where(buses.name == buses.label.astype(str), "", buses.name)


def listed_names(buses: Buses, chosen: BoolArray) -> str:
    names = list(filter(None, own_names(buses)[chosen].tolist()))
    more = [f"and {len(names) - MOST_NAMES:,} more"] if len(names) > MOST_NAMES else []
    return "; ".join([*names[:MOST_NAMES], *more])


def name_rows(buses: Buses) -> Rows:
    return [
        {"node": label, "node_name": name} for label, name in zip(buses.label, own_names(buses), strict=True) if name
    ]
