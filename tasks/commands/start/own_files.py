"""A first catalog for a user's own files."""

import re
from itertools import zip_longest
from operator import attrgetter
from pathlib import Path

import pandas as pd

from models.errors import LmvError, listing
from tasks.commands.start.draft import CatalogDraft, Guess, Hint, settled
from tasks.commands.start.roles import plain, roles_in
from tasks.commands.start.series import Series, add_datasets
from tasks.commands.start.sorting import Files, sort_files
from tasks.commands.start.tables import DISCOUNT_RATE, STATED_KV, add_tables
from tasks.inputs.catalog.equipment import PUBLIC_COSTS
from tasks.inputs.catalog.feeder_tables import Block
from tasks.inputs.catalog.messages import validated
from tasks.inputs.catalog.names import as_folder_name
from tasks.inputs.catalog.schema import BUILT_IN, NetworkTables, Settings, Study
from tasks.inputs.network.formats.plain_tables import read_tables
from tasks.inputs.network.sources import network_at
from tasks.inputs.network.tables import PROFILES, Net, in_service, texts
from tasks.inputs.shipped import shipped

STAND_IN, EQUIPMENT = "synthetic_year.csv", "equipment.csv"
SAYS_NOTHING = re.compile(r"(?i)(master|main|run|net(work)?|model|lines?|branch(es)?)([-_ ].*)?")
FINANCE = {"inflation": 0.025, "life_years": 40, "revenue_requirement": 1.4, "om_share": 0.015}
BATTERY = {"hours": [2, 12], "cost": {"per_kw": 1000, "per_kwh": 250, "life_years": 15}}


def draft_catalog(folder: Path, names: list[str], timezone: str | None) -> CatalogDraft:
    validated(Study, {"timezone": timezone or "UTC"})
    draft = CatalogDraft(folder)
    files = sort_files([name for name in names if not name.startswith(BUILT_IN)], draft.unused)
    models, defaults = _add_models(draft, names, files), draft.sections["defaults"]
    has_costs, first_year = add_tables(draft, files["assets or forecast"])
    if not draft.sections["feeders"]:
        raise LmvError(
            "--from: no network and no table of assets could be read. Give a model (OpenDSS, pandapower, MATPOWER, "
            "CIM), tables of lines and loads, or a table with `feeder`, `rating_mw` and `peak_mw`.",
            *draft.unused,
        )
    for kind, section in (("bids", draft.sections), ("equipment", defaults)):
        section |= {kind: draft.path(files[kind][0].path)} if files[kind] else {}
        draft.unused += [f"{given.path.name}: a study takes one table of {kind}." for given in files[kind][1:]]
    known = {name for net in models.values() for name in _plain_names(net)}
    series = [
        Series(given.path, role, {"path": draft.path(given.path)} | settings, why)
        for given in files["series"]
        for role, settings, why in roles_in(given.path, known)
    ]
    _add_load(draft, add_datasets(draft, series, timezone, first_year), models)
    if not (has_costs or files["equipment"]):
        draft.files[EQUIPMENT] = shipped(PUBLIC_COSTS).read_bytes()
        why = "no costs were given, so these are public ones, each with its source and year. Replace them with yours."
        defaults["equipment"] = Guess(EQUIPMENT, why)
    if not has_costs:
        defaults["project"] = Hint({"cost": 1000000}, "The cost of your own project, in place of a designed one.")
    defaults["finance"] = Hint(
        {"discount_rate": DISCOUNT_RATE} | FINANCE,
        "Your utility's own figures, with the horizon's discount rate if there is one. Give them all: a discount "
        "rate alone leaves out taxes and upkeep, and so about halves what deferral is worth.",
    )
    defaults["resources"] = Hint({"battery": BATTERY}, "What DER costs you. Without it, you get a break-even price.")
    return draft


def _add_models(draft: CatalogDraft, names: list[str], files: Files) -> dict[str, Net]:
    """Return the networks by their names in the catalog."""
    models = dict[str, Net]()

    def add(name: str, network: str | Block, net: Net) -> None:
        models[draft.add("feeders", as_folder_name(name or "feeder"), {"network": network})] = net

    for name in (name for name in names if name.startswith(BUILT_IN)):
        add(name.partition(":")[2], name, network_at(name, Settings(price=0.0)))
    for path, *_ in files["network"]:
        try:
            add(_feeder_name(path), draft.path(path), network_at(str(path), Settings(price=0.0)))
        except LmvError as error:
            draft.unused.append(" ".join(error.problems))
    for lines, loads in zip_longest(*(sorted(files[kind], key=attrgetter("path")) for kind in ("lines", "loads"))):
        if not (lines and lines.table and loads):
            draft.unused.append(f"{(lines or loads).path.name}: a table of lines and one of loads are needed together.")
            continue
        kv = Guess(12.47, "the tables give no voltage. Every current depends on it, so set the true one, line to line.")
        if (stated := STATED_KV.search(" ".join([*lines.table.remarks, lines.path.stem]))) and float(stated[1]):
            kv = Guess(float(stated[1]), f"`{stated[0]}` stands in the name or the title of {lines.path.name}.")
        spec: Block = {"lines": draft.path(lines.path), "loads": draft.path(loads.path), "kv": kv}
        add(_feeder_name(lines.path), spec, read_tables(NetworkTables(**settled(spec)), lines.path, loads.path))
    return models


def _feeder_name(path: Path) -> str:
    """`north/Master.dss` and `north_lines.csv` both give north."""
    return path.parent.name if SAYS_NOTHING.fullmatch(path.stem) else re.sub(r"(?i)[-_ ]lines$", "", path.stem)


def _plain_names(net: Net) -> set[str]:
    """Return all that a meter may be called: the names and the labels of the buses and loads."""
    names = {plain(name) for table in (net.bus, in_service(net.load)) for name in texts(table, "name").tolist()}
    names |= {f"{kind}{index}" for kind in ("bus", "load") for index in net[kind].index}
    return (names | {f"bus{name}" for name in names}) - {"", "bus"}


def _has_profiles(net: Net) -> bool:
    loads, profiles = in_service(net.load), net.get(PROFILES) or {}
    return any(name in profiles for column in loads if "profile" in column for name in set(texts(loads, column)))


def _add_load(draft: CatalogDraft, named: dict[str, Series], models: dict[str, Net]) -> None:
    load, shaped = Block(), [name for name, net in models.items() if _has_profiles(net)]
    shapes = {name: dataset for name, dataset in named.items() if dataset.role == "load"}
    for unit in ("kw", "kvar"):
        meters = [name for name, dataset in named.items() if dataset.role == f"metered_{unit}"]
        if meters and (unit == "kw" or load):  # kVAr are of no use without kW
            load[f"metered_{unit}"] = Guess(meters, f"these are meters in {unit}, by their names.")
    replaces = f" It replaces the load shapes that the model of {listing(shaped)} has. Remove it to keep those."
    if first := shapes.get("load"):
        why = f"{first.file.name} is the load, as {first.why}. Every load follows its shape."
        load["shape"] = Guess("load", why + replaces * bool(shaped))
    elif not load and len(shaped) < len(draft.sections["feeders"]):
        draft.files[STAND_IN] = shipped(f"data/{STAND_IN}").read_bytes()
        draft.add("datasets", "synthetic_load", {"path": STAND_IN, "column": "residential", "from_year": "typical"})
        why = "no load was given, so this is the demo's SYNTHETIC shape. Replace it with yours."
        load["shape"] = Guess("synthetic_load", why + replaces * bool(shaped))
    if "temperature" in named and shapes:
        weather = {"temperature": "temperature", "return_years": 10}
        load["weather"] = Hint(weather, "To study a 1-in-10 year, if the temperatures go back ten years or more.")
    draft.sections["defaults"] |= {"load": load} if load else {}
    for name, net in models.items():
        feeder = draft.sections["feeders"][name]
        namesake = next((key for key in shapes if plain(name) and plain(name) in plain(shapes[key].file.stem)), None)
        if namesake and len(models) > 1:
            feeder["load"] = {"shape": Guess(namesake, f"{shapes[namesake].file.name} has this feeder's name.")}
        if shapes and (namesake or len(models) == 1):
            _add_peak(feeder, net, shapes[namesake or "load"])


def _add_peak(feeder: Block, net: Net, shape: Series) -> None:
    """A shape is scaled to the model's own loads, so a measured peak would go unused without this."""
    if shape.peak_mw and (load_mw := float(pd.to_numeric(in_service(net.load).p_mw, errors="coerce").sum())):
        both = f"{shape.file.name} peaks at {shape.peak_mw:,g} MW, and the model's loads add up to {load_mw:,.4g} MW"
        if 0.3 <= shape.peak_mw / load_mw <= 2.5:
            why = f"{both}, so it is taken to be this feeder's load. Remove this to keep the model's."
            feeder.setdefault("load", {})["peak_mw"] = Guess(shape.peak_mw, why)
        else:
            feeder.setdefault("load", Hint({"peak_mw": round(load_mw, 3)}, f"{both}, which is kept."))
