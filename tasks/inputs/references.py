"""Finding the buses and branches that a catalog names: by index, by label, or by their name in the source file."""

from collections import Counter

import numpy as np

from models.errors import LmvError, suggestion
from models.network.parts import Parts
from tasks.inputs.catalog.names import folded
from tasks.inputs.network.overrides import match
from tasks.inputs.network.tables import Net, labels, texts

KINDS = {"bus": "bus", "line": "branch", "trafo": "branch"}


def foreign_names(net: Net, feeder: Parts) -> frozenset[str]:
    """What the network holds outside this feeder, as `bus/<reference>` and `branch/<reference>`."""
    inside, foreign = [*labels("bus", feeder.buses.label), *feeder.branches.label], set()
    for kind, group in KINDS.items():
        known = labels(kind, net[kind].index)
        outside = ~np.isin(known, inside)
        foreign |= {f"{group}/{name.lower()}" for name in (*known[outside], *texts(net[kind], "name")[outside]) if name}
    elsewhere = net.switch[~net.switch.bus.isin(feeder.buses.label)]
    foreign |= {
        f"branch/{name.lower()}" for name in (*labels("switch", elsewhere.index), *texts(elsewhere, "name")) if name
    }
    return frozenset(foreign)


def find_branch(feeder: Parts, foreign: frozenset[str], reference: str, setting: str) -> int | None:
    """Return a branch's position, or None if it belongs to another island of the network."""
    return _find("branch", feeder.branches.label, feeder.branches.name, foreign, reference, setting)


def find_bus(feeder: Parts, foreign: frozenset[str], reference: int | str, setting: str) -> int | None:
    """Return a bus's index. Text is a name before it is an index. A number that could be either is refused."""
    buses, text = feeder.buses, str(reference)
    namesakes = buses.label[buses.name == text]
    if isinstance(reference, int) and reference in buses.label and len(namesakes) and reference not in namesakes:
        raise LmvError(
            f"{setting}: {reference} is the index of one bus and the name of another. "
            f'Write "bus:{reference}" for the index, or "{reference}" for the name.'
        )
    if isinstance(reference, int) and reference in buses.label:
        return reference
    if len(namesakes) == 1:
        return int(namesakes[0])
    if not len(namesakes) and text.isdecimal() and (isinstance(reference, int) or f"bus/{text}" not in foreign):
        padded = [name for name in buses.name.tolist() if name.isdecimal() and int(name) == int(text)]
        if padded and not isinstance(reference, int):  # a spreadsheet drops the zeros of a name
            raise LmvError(f'{setting}: no bus is called `{text}`. Write `{padded[0]}`, or "bus:{text}" for the index.')
        text = f"bus:{int(text)}"
    position = _find("bus", labels("bus", buses.label), buses.name, foreign, text, setting)
    return None if position is None else int(buses.label[position])


def find_buses(feeder: Parts, foreign: frozenset[str], keys: list[str], setting: str) -> list[int | None]:
    """Return `find_bus` of each key of a long table, in time that grows only with its length."""
    names, labelled = feeder.buses.name.tolist(), feeder.buses.label.tolist()
    counts = Counter(name.lstrip("0") for name in names)
    plain = {str(label): label for label in labelled if str(label) not in counts}
    plain |= {name: label for name, label in zip(names, labelled, strict=True) if counts[name.lstrip("0")] == 1}
    plain = {key: label for key, label in plain.items() if key.lstrip("0") in counts or f"bus/{key}" not in foreign}
    return [plain[key] if key in plain else find_bus(feeder, foreign, key, setting) for key in keys]


def _find(
    group: str, known: np.ndarray, names: np.ndarray, foreign: frozenset[str], reference: str, setting: str
) -> int | None:
    position = match(reference, known, names, setting)
    if position is None:
        position = match(folded(reference), known, np.array([folded(name) for name in names.tolist()]), setting)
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
