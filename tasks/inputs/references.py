"""Finding the buses and branches that a catalog names: by index, by label, or by their name in the source file."""

import numpy as np

from models.errors import LmvError, suggestion
from models.network.parts import Parts
from tasks.inputs.network.overrides import match
from tasks.inputs.network.tables import Net, labels, texts

KINDS = {"bus": "bus", "line": "branch", "trafo": "branch"}


def foreign_names(net: Net, feeder: Parts) -> frozenset[str]:
    """What the network holds outside this feeder, as `bus/<reference>` and `branch/<reference>`."""
    own, found = [*labels("bus", feeder.buses.label), *feeder.branches.label], set()
    for kind, group in KINDS.items():
        known = labels(kind, net[kind].index)
        outside = ~np.isin(known, own)
        found |= {f"{group}/{one.lower()}" for one in (*known[outside], *texts(net[kind], "name")[outside]) if one}
    elsewhere = net.switch[~net.switch.bus.isin(feeder.buses.label)]
    found |= {f"branch/{one.lower()}" for one in (*labels("switch", elsewhere.index), *texts(elsewhere, "name")) if one}
    return frozenset(found)


def find_branch(feeder: Parts, foreign: frozenset[str], reference: str, setting: str) -> int | None:
    """Its position. None if it belongs to another island of the network."""
    return _find("branch", feeder.branches.label, feeder.branches.name, foreign, reference, setting)


def find_bus(feeder: Parts, foreign: frozenset[str], reference: int | str, setting: str) -> int | None:
    """Its index. A number is an index and text is a name; a number that could be either is refused."""
    buses = feeder.buses
    known, text = labels("bus", buses.label), str(reference)
    if isinstance(reference, int):
        namesakes = buses.label[buses.name == text]
        if reference in buses.label and len(namesakes) and reference not in namesakes:
            raise LmvError(
                f"{setting}: {reference} is the index of one bus and the name of another. "
                f'Write "bus:{reference}" for the index, or "{reference}" for the name.'
            )
        text = text if len(namesakes) and reference not in buses.label else f"bus:{reference}"
    position = _find("bus", known, buses.name, foreign, text, setting)
    return None if position is None else int(buses.label[position])


def find_buses(feeder: Parts, foreign: frozenset[str], keys: list[str], setting: str) -> list[int | None]:
    """The same for the keys of a long table, in which digits are a number."""
    buses = feeder.buses
    names, counts = np.unique(buses.name, return_counts=True)
    plain = {str(label): int(label) for label in buses.label}
    for label, name, count in zip(
        buses.label.tolist(), buses.name.tolist(), counts[np.searchsorted(names, buses.name)], strict=True
    ):
        if plain.setdefault(name, label) != label or count > 1:
            plain[name] = -1  # ambiguous
    return [
        plain[key]
        if plain.get(key, -1) >= 0
        else find_bus(feeder, foreign, int(key) if key.isdecimal() else key, setting)
        for key in keys
    ]


def _find(
    group: str, known: np.ndarray, names: np.ndarray, foreign: frozenset[str], reference: str, setting: str
) -> int | None:
    position = match(reference, known, names, setting)
    if position is None and f"{group}/{reference.lower()}" not in foreign:
        if reference.startswith("bus:"):
            raise LmvError(f"{setting}: the network has no bus {reference[4:]}. Give a bus's index, or its name.")
        if reference.startswith("switch:"):
            raise LmvError(
                f"{setting}: {reference} is not a closed switch with a watched rating. "
                "Rate it under `ampacity_a`, or set `rated_switches: true`."
            )
        remedy = suggestion(reference, [*filter(None, names), *known])
        raise LmvError(f"{setting}: the network has no {group} `{reference}`. {remedy}")
    return position
