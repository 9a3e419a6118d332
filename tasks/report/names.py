"""Nodes and branches as the report writes them. Users know them by name, and the results by index."""

import numpy as np

from models.arrays import BoolArray, IntArray, TextArray
from models.network.parts import Branches, Buses
from tasks.study.figures import titled

MOST_NAMES = 20


def node_names(buses: Buses) -> TextArray:
    """Return the names by bus, empty where a name only repeats the index."""
    return np.where(buses.name == buses.label.astype(str), "", buses.name)


def node_titles(buses: Buses) -> TextArray:
    """Return "Bus 99 (node 159)" by bus."""
    named = zip(buses.label.tolist(), node_names(buses).tolist(), strict=True)
    return np.array([titled(f"node {label}", name) for label, name in named], object)


def branch_titles(branches: Branches) -> dict[str, str]:
    named = zip(branches.label.tolist(), branches.name.tolist(), strict=True)
    return {label: titled(label, name) for label, name in named}


def ranges(labels: IntArray) -> str:
    """Return "2 to 70; 74". A hyphen would make a spreadsheet see a date."""
    runs = np.split(labels, np.flatnonzero(np.diff(labels) != 1) + 1)
    return "; ".join(f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs if len(run))


def listed_names(buses: Buses, chosen: BoolArray) -> str:
    names = list(filter(None, node_names(buses)[chosen].tolist()))
    more = [f"and {len(names) - MOST_NAMES:,} more"] if len(names) > MOST_NAMES else []
    return "; ".join([*names[:MOST_NAMES], *more])
