"""The catalog's changes to a network, and finding elements by the names that the catalog uses."""

import copy
import re

import numpy as np

from models.errors import LmvError, listing, suggestion
from tasks.catalog.schema import Settings
from tasks.network.links import ROOT_3, rating_a
from tasks.network.tables import Net, labels, numbers, texts

BRANCH_KINDS = ("line", "trafo", "switch")
DEFAULT = "default"


def match(reference: str | int, known: np.ndarray, names: np.ndarray, setting: str) -> int | None:
    """The position of the element with this label, or else this name in any case, with or without OpenDSS's class."""
    text = str(reference).strip()
    tries = [known == text, names == text]
    tries += [np.char.lower(names) == one for one in (text.lower(), re.sub(r"^(line|transformer)\.", "", text.lower()))]
    found = next((np.flatnonzero(one) for one in tries if one.any()), np.empty(0, int))
    if len(found) > 1:
        raise LmvError(f"{setting}: `{text}` is the name of {listing(known[found])}. Write one of those.")
    return int(found[0]) if len(found) else None


def _find(net: Net, kinds: tuple[str, ...], reference: str | int, setting: str) -> tuple[str, int]:
    known = np.concatenate([labels(kind, net[kind].index) for kind in kinds])
    names = np.concatenate([texts(net[kind], "name") for kind in kinds])
    position = match(f"switch:{reference}" if isinstance(reference, int) else reference, known, names, setting)
    if position is None:
        raise LmvError(
            f"{setting}: the network has no `{reference}`. {suggestion(str(reference), [*filter(None, names), *known])}"
        )
    kind, index = known[position].split(":")
    return kind, int(index)


def with_overrides(net: Net, settings: Settings) -> Net:
    """A copy, if anything is changed."""
    ratings = settings.ampacity_a if isinstance(settings.ampacity_a, dict) else {DEFAULT: settings.ampacity_a}
    if not ratings and not settings.open_switches:
        return net
    net = copy.copy(net)
    for kind in BRANCH_KINDS:
        net[kind] = net[kind].copy()
    for reference in settings.open_switches:
        kind, index = _find(net, BRANCH_KINDS, reference, "open_switches")
        net[kind].loc[index, "closed" if kind == "switch" else "in_service"] = False
    if DEFAULT in ratings:
        unrated = np.isinf(rating_a(numbers(net.line, "max_i_ka")))
        net.line["max_i_ka"] = np.where(unrated, ratings[DEFAULT] / 1e3, numbers(net.line, "max_i_ka"))
    for reference, amps in ratings.items():
        if reference != DEFAULT:
            _rate(net, *_find(net, ("line", "trafo"), reference, "ampacity_a"), amps)
    return net


def _rate(net: Net, kind: str, index: int, amps: float) -> None:
    """The whole branch gets this ampacity, whatever its `parallel` and `df` were."""
    row = net[kind].loc[index]
    if kind == "line":
        net.line.loc[index, ["max_i_ka", "df"]] = amps / 1e3 / row.parallel, 1.0
    else:
        net.trafo.loc[index, "df"] = amps * ROOT_3 * row.vn_hv_kv / (1e3 * row.sn_mva * row.parallel)
