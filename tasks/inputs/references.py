"""Finding the buses and branches that a catalog names: by index, by label, or by their name in the source file."""

import weakref
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np

from models.errors import LmvError, listing, suggestion
from models.network.parts import Parts
from tasks.inputs.catalog.names import folded
from tasks.inputs.network.overrides import match
from tasks.inputs.network.tables import Net, labels, texts

KINDS = {"bus": "bus", "line": "branch", "trafo": "branch"}

_indexes: dict[object, dict[object, list[int]]] = {}  # for as long as each array lives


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


def _positions(values: np.ndarray, wanted: Any, key: Callable[[Any], object] = str) -> list[int]:
    """Return where an array has values of the same key as this one. It is indexed once, as a table asks often."""
    if (known := (id(values), key)) not in _indexes:
        index = defaultdict(list)
        for position, value in enumerate(values.tolist()):
            index[key(value)].append(position)
        _indexes[known] = index
        weakref.finalize(values, _indexes.pop, known, None)
    return _indexes[known].get(key(wanted), [])


def find_branch(feeder: Parts, foreign: frozenset[str], reference: str, setting: str) -> int | None:
    """Return a branch's position, or None if it belongs to another island of the network."""
    branches = feeder.branches
    if len(exact := _positions(branches.label, reference) or _positions(branches.name, reference)) == 1:
        return exact[0]
    return _find("branch", branches.label, branches.name, foreign, reference, setting)


def find_bus(feeder: Parts, foreign: frozenset[str], reference: int | str, setting: str) -> int | None:
    """Return a bus's index. Text is a name before it is an index. A number that could be either is refused."""
    buses, text, is_number = feeder.buses, str(reference), isinstance(reference, int)
    namesakes = _positions(buses.name, text)
    if is_number and _positions(buses.label, text):
        if namesakes and reference not in buses.label[namesakes]:
            as_name = f"'\"{text}\"'" if setting.startswith("--") else f'"{text}"'  # a shell takes off one pair
            raise LmvError(
                f"{setting}: {reference} is the index of one bus and the name of another. "
                f'Write "bus:{reference}" for the index, or {as_name} for the name.'
            )
        return int(reference)
    if not namesakes and text.isdecimal() and (is_number or f"bus/{text}" not in foreign):
        if not is_number and (padded := _positions(buses.name, text, _unpadded)):  # a spreadsheet drops the zeros
            remedy = f'Write `{buses.name[padded[0]]}`, or "bus:{text}" for the index.'
            raise LmvError(f"{setting}: no bus is called `{text}`. {remedy}")
        text = f"bus:{int(text)}"
    alike = _positions(buses.label, text[4:]) if text.startswith("bus:") else _positions(buses.name, text, folded)
    if not (matches := namesakes or alike) and f"bus/{text.lower()}" in foreign:
        return None
    if len(matches) == 1:
        return int(buses.label[matches[0]])
    position = _find("bus", labels("bus", buses.label), buses.name, foreign, text, setting)
    return None if position is None else int(buses.label[position])


def _unpadded(name: str) -> int | None:
    return int(name) if name.isdecimal() else None


def _find(
    group: str, known: np.ndarray, names: np.ndarray, foreign: frozenset[str], reference: str, setting: str
) -> int | None:
    position = match(reference, known, names, setting)
    if position is None:
        position = match(folded(reference), known, np.array([folded(name) for name in names.tolist()]), setting)
    if position is None and f"{group}/{reference.lower()}" not in foreign:
        if reference.startswith("bus:"):
            choices = listing((f"`{name}`" for name in (*filter(None, names), *known)), 16)
            raise LmvError(f"{setting}: the network has no bus {reference[4:]}. Give a name or an index: {choices}.")
        if reference.startswith("switch:"):
            raise LmvError(
                f"{setting}: {reference} is not a closed switch with a watched rating. "
                "Rate it under `ampacity_a`, or set `rated_switches: true`."
            )
        remedy = suggestion(reference, [*filter(None, names), *known])
        raise LmvError(f"{setting}: the network has no {group} `{reference}`. {remedy}")
    return position
