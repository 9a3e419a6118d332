"""Finding the buses and branches that a catalog names: by index, by label, or by their name in the source file."""

import re
from collections import defaultdict
from collections.abc import Callable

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
    return BusFinder(feeder, foreign).find(reference, setting)


class BusFinder:
    """Finds each of many buses in a time that does not grow with the feeder."""

    def __init__(self, feeder: Parts, foreign: frozenset[str]) -> None:
        self._buses, self._foreign, self._labels = feeder.buses, foreign, set(feeder.buses.label.tolist())
        self._indexes: dict[Callable[[str], object], dict[object, list[tuple[int, str]]]] = {}

    def _alike(self, text: str, key: Callable[[str], object]) -> list[tuple[int, str]]:
        """Return the index and the name of each bus whose name has the same key as this text."""
        if key not in self._indexes:
            self._indexes[key] = defaultdict(list)
            for label, name in zip(self._buses.label.tolist(), self._buses.name.tolist(), strict=True):
                self._indexes[key][key(name)].append((label, name))
        return self._indexes[key][key(text)]

    def find(self, reference: int | str, setting: str) -> int | None:
        """Return a bus's index, or None if it is on another island. Text is a name before it is an index."""
        text, is_number = str(reference), isinstance(reference, int)
        namesakes = [label for label, _ in self._alike(text, str)]
        if is_number and reference in self._labels:
            if namesakes and reference not in namesakes:
                raise LmvError(
                    f"{setting}: {reference} is the index of one bus and the name of another. "
                    f'Write "bus:{reference}" for the index, or "{reference}" for the name.'
                )
            return int(reference)
        if not namesakes and text.isdecimal() and (is_number or f"bus/{text}" not in self._foreign):
            if not is_number and (padded := self._alike(text, _as_number)):  # a spreadsheet drops leading zeros
                remedy = f'Write `{padded[0][1]}`, or "bus:{text}" for the index.'
                raise LmvError(f"{setting}: no bus is called `{text}`. {remedy}")
            text = f"bus:{int(text)}"
        if not namesakes and re.fullmatch(r"bus:\d+", text) and int(text[4:]) in self._labels:
            return int(text[4:])
        matches = namesakes or [label for label, _ in self._alike(text, folded)]
        if len(matches) == 1 or (not matches and f"bus/{text.lower()}" in self._foreign):
            return next(iter(matches), None)
        position = _find("bus", labels("bus", self._buses.label), self._buses.name, self._foreign, text, setting)
        return None if position is None else int(self._buses.label[position])


def _as_number(name: str) -> int | None:
    return int(name) if name.isdecimal() else None


def find_buses(feeder: Parts, foreign: frozenset[str], keys: list[str], setting: str) -> list[int | None]:
    finder = BusFinder(feeder, foreign)
    return [finder.find(key, setting) for key in keys]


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
