"""The catalog's changes to a network, and finding elements by the names that the catalog uses."""

import copy
import re

import numpy as np

from models.errors import LmvError, listing, suggestion
from tasks.inputs.catalog.schema import Settings
from tasks.inputs.network.links import ROOT_3, rating_a
from tasks.inputs.network.tables import CONDUCTORS, WATCHED, Net, flags, labels, numbers, texts

BRANCH_KINDS = ("line", "trafo", "switch")
DEFAULT = "default"


def match(reference: str | int, known: np.ndarray, names: np.ndarray, setting: str) -> int | None:
    """Find the element with this label, or else with this name in any case, with or without OpenDSS's class."""
    text = str(reference).strip()
    tries = [known == text, names == text]
    tries += [
        np.char.lower(names) == spelling
        for spelling in (text.lower(), re.sub(r"^(line|transformer)\.", "", text.lower()))
    ]
    matches = next((np.flatnonzero(equal) for equal in tries if equal.any()), np.empty(0, int))
    if len(matches) > 1:
        raise LmvError(f"{setting}: `{text}` is the name of {listing(known[matches])}. Write one of those.")
    return int(matches[0]) if len(matches) else None


def find_element(
    net: Net, reference: str | int, setting: str, kinds: tuple[str, ...] = BRANCH_KINDS
) -> tuple[str, int]:
    """Return the table and the index of an element. A bare number is a switch."""
    known = np.concatenate([labels(kind, net[kind].index) for kind in kinds])
    names = np.concatenate([texts(net[kind], "name") for kind in kinds])
    position = match(f"switch:{reference}" if isinstance(reference, int) else reference, known, names, setting)
    if position is None:
        raise LmvError(
            f"{setting}: the network has no `{reference}`. {suggestion(str(reference), [*filter(None, names), *known])}"
        )
    kind, index = known[position].split(":")
    return kind, int(index)


def find_rated(net: Net, reference: str | int, setting: str) -> tuple[str, int]:
    """Find an element to rate. Where a switch shares the name of its line, that is the line."""
    try:
        return find_element(net, reference, setting, ("line", "trafo"))
    except LmvError:
        return find_element(net, reference, setting)


def editable(net: Net) -> Net:
    net = copy.copy(net)
    for kind in BRANCH_KINDS:
        net[kind] = net[kind].copy()
    return net


def set_state(net: Net, kind: str, index: int, closed: bool) -> None:
    net[kind].loc[index, "closed" if kind == "switch" else "in_service"] = closed


def with_overrides(net: Net, settings: Settings) -> Net:
    """Return the network with the catalog's ratings and open switches. It is a copy if anything is changed."""
    ratings = settings.ampacity_a if isinstance(settings.ampacity_a, dict) else {DEFAULT: settings.ampacity_a}
    if not (ratings or settings.rating_mva or settings.open_switches or settings.rated_switches):
        return net
    net = editable(net)
    for reference in settings.open_switches:
        set_state(net, *find_element(net, reference, "open_switches"), closed=False)
    if DEFAULT in ratings:
        unrated = np.isinf(rating_a(numbers(net.line, "max_i_ka")))
        net.line["max_i_ka"] = np.where(unrated, ratings[DEFAULT] / 1e3, numbers(net.line, "max_i_ka"))
    if settings.rated_switches:
        net.switch[WATCHED] = np.isfinite(rating_a(numbers(net.switch, "in_ka")))
    return with_ratings(net, {name: amps for name, amps in ratings.items() if name != DEFAULT}, settings.rating_mva)


def with_ratings(net: Net, amps: dict[str, float], mva: dict[str, float], section: str = "") -> Net:
    net, rated = editable(net), set()
    for setting, ratings in (("ampacity_a", amps), ("rating_mva", mva)):
        for reference, rating in ratings.items():
            element = find_rated(net, reference, section + setting)
            if ratings is mva and element in rated:
                raise LmvError(f"{section}rating_mva: {reference} has a rating already. Give it one.")
            rated.add(element)
            _rate(net, *element, rating * amps_per_mva(net, *element) if ratings is mva else rating)
    return net


def amps_per_mva(net: Net, kind: str, index: int) -> float:
    """Return the amps of 1 MVA at the bus's nominal voltage, or at the rated voltage of a transformer's high side."""
    row = net[kind].loc[index]
    kv = row.vn_hv_kv if kind == "trafo" else net.bus.vn_kv[row.from_bus if kind == "line" else row.bus]
    return float(1e3 / (ROOT_3 * kv) * 3 / row.get(CONDUCTORS, 3))


def _rate(net: Net, kind: str, index: int, amps: float) -> None:
    """The whole branch gets this ampacity, whatever its `parallel`, `df` and `max_loading_percent` were."""
    row = net[kind].loc[index]
    if "max_loading_percent" in row:
        net[kind].loc[index, "max_loading_percent"] = 100.0
    if kind == "line":
        net.line.loc[index, ["max_i_ka", "df"]] = amps / 1e3 / row.parallel, 1.0
    elif kind == "trafo":
        net.trafo.loc[index, "df"] = amps * ROOT_3 * row.vn_hv_kv / (1e3 * row.sn_mva * row.parallel)
    else:
        chosen = net.switch.index == index
        net.switch["in_ka"] = np.where(chosen, amps / 1e3, numbers(net.switch, "in_ka"))
        net.switch[WATCHED] = chosen | flags(net.switch, WATCHED)
