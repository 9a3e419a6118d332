"""The catalog's lines for a network."""

import re
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from tasks.commands.start.draft import Block, CatalogDraft, Guess
from tasks.commands.start.headers import key
from tasks.commands.start.sorting import InputFile
from tasks.inputs.catalog.names import as_folder_name
from tasks.inputs.catalog.schema import BUILT_IN, NetworkTables, Settings
from tasks.inputs.network.formats.plain_tables import read_tables
from tasks.inputs.network.sources import network_at
from tasks.inputs.network.tables import PROFILES, Net, in_service, texts

USUAL_KV = 12.47
STATED_KV = re.compile(r"(?i)(\d+(?:\.\d+)?) ?kv(?![a-z])")
SAYS_NOTHING = re.compile(r"(?i)(master|main|run|net(work)?|model|lines?|branch(es)?)([-_ ].*)?")


class Model(NamedTuple):
    """What the other guesses need to know of a network."""

    name: str  # in the catalog
    names: frozenset[str]  # of its buses and loads, as keys
    load_mw: float
    has_profiles: bool


def add_network(draft: CatalogDraft, source: str) -> Model:
    net, built_in = network_at(source, Settings(price=0.0)), source.startswith(BUILT_IN)
    name = source.partition(":")[2] if built_in else feeder_name(Path(source))
    return _added(draft, name, {"network": source if built_in else draft.path(Path(source))}, net)


def add_lines_and_loads(draft: CatalogDraft, lines: InputFile, loads: InputFile) -> Model:
    assert lines.table
    stated = STATED_KV.search(" ".join([*lines.table.titles, lines.path.stem]))
    kv = Guess(USUAL_KV, "the tables give no voltage. Every current depends on it, so set the true one, line to line.")
    if stated and float(stated[1]):
        kv = Guess(float(stated[1]), f"`{stated[0]}` stands in the name or the title of {lines.path.name}.")
    paths = {"lines": draft.path(lines.path), "loads": draft.path(loads.path)}
    net = read_tables(NetworkTables.model_validate(paths | {"kv": kv.value}), lines.path, loads.path)
    return _added(draft, feeder_name(lines.path), {"network": paths | {"kv": kv}}, net)


def feeder_name(path: Path) -> str:
    """`north/Master.dss` and `north_lines.csv` both give north."""
    return path.parent.name if SAYS_NOTHING.fullmatch(path.stem) else re.sub(r"(?i)[-_ ]lines$", "", path.stem)


def _added(draft: CatalogDraft, name: str, feeder: Block, net: Net) -> Model:
    feeder_key = draft.add("feeders", as_folder_name(name or "feeder"), feeder)
    loads = in_service(net.load)
    load_mw = float(pd.to_numeric(loads.p_mw, errors="coerce").sum())
    names = {key(name) for table in (net.bus, loads) for name in texts(table, "name").tolist()}
    names |= {f"{kind}{index}" for kind in ("bus", "load") for index in net[kind].index}
    profiles = net.get(PROFILES) or {}
    followed = any(name in profiles for column in loads if "profile" in column for name in set(texts(loads, column)))
    return Model(feeder_key, frozenset(names | {f"bus{name}" for name in names}) - {"", "bus"}, load_mw, followed)
