"""The output of `ingest`: a zip of numpy arrays, the island as pandapower JSON, and the record. No pickles."""

import json
import zipfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from models.network.assets.network import AssetNetwork
from models.network.balanced.model import BalancedNetwork
from models.network.demand import Demand
from tasks.inputs.network import lazy_pandapower as pandapower
from tasks.inputs.network.formats.pandapower_json import read_json
from tasks.inputs.network.links import TAP_TABLE
from tasks.inputs.network.tables import BUS_COLUMNS, Net
from tasks.store.damage import record_to_read, replaced, require_sound
from tasks.store.network_arrays import Reader, as_arrays, network_arrays, root_v
from tasks.store.records import RECORD_MEMBER, Record
from tasks.study.case import Case
from tasks.study.figures import InputFigures
from tasks.study.variant import Rewiring, Variant

NETWORK_MEMBER = "network.json"


def save_case(path: Path, case: Case, record: Record) -> Record:
    """Write a case, and return its whole record.

    Each season has its own network, under a prefix. They share the demand, but for the nodes that it is at.
    """
    arrays = as_arrays(case.demand)
    arrays |= {"time": case.time.to_numpy(), "foreign": np.array(sorted(case.foreign), dtype=str)}
    networks = {"": case} | {f"season{number}.": case.varied(season) for number, season in enumerate(case.seasons)}
    for prefix, variant in networks.items():
        arrays |= network_arrays(variant.network, prefix) | {f"{prefix}Demand.node": variant.demand.node}
    arrays |= {} if case.nameplate is None else {"nameplate": case.nameplate}
    arrays |= {f"season{number}.hours": season.hours for number, season in enumerate(case.seasons)}
    figures = case.figures.attributes()
    record = record | {"root_v": root_v(case.network), "islands": case.islands, "warnings": figures.pop("warnings")}
    record |= {"figures": figures, "seasons": [season.name for season in case.seasons]}
    path.parent.mkdir(parents=True, exist_ok=True)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:  # numpy's own level is slow
        for name, values in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, values, allow_pickle=False)
        for prefix, variant in networks.items():
            archive.writestr(prefix + NETWORK_MEMBER, _as_json(variant.net))
        archive.writestr(RECORD_MEMBER, json.dumps(record | {"files": archive.namelist()}))
    return record


def _as_json(net: Net) -> str:
    kept = {
        key: net[key] for key in ("bus", *BUS_COLUMNS, "f_hz", "sn_mva", "user_pf_options", "version", "format_version")
    }
    if TAP_TABLE in net:
        kept[TAP_TABLE] = net[TAP_TABLE]
    return pandapower.to_json(pandapower.pandapowerNet(kept))


def load_case(path: Path, fingerprint: str | None = None) -> Case:
    """Check every byte first, as numpy may stop reading a member short of its checksum."""
    require_sound(path, record := record_to_read(path, fingerprint), deep=True)
    with np.load(path, allow_pickle=False) as stored:
        if json.loads(stored[RECORD_MEMBER])["fingerprint"] != record["fingerprint"]:
            raise replaced(path)
        reader = Reader(stored)
        balanced = AssetNetwork if record["figures"].get("no_network") else BalancedNetwork

        def wiring(prefix: str) -> Rewiring:
            network = reader.network(prefix, record["root_v"], balanced)
            text = stored[prefix + NETWORK_MEMBER].decode()
            return Rewiring(network, stored[f"{prefix}Demand.node"], partial(read_json, text))

        network, _, load_net = wiring("")
        return Case(
            network=network,
            demand=reader.part(Demand),
            time=pd.DatetimeIndex(stored["time"]),
            figures=InputFigures.of(record["figures"] | {"warnings": record["warnings"]}),
            islands=record["islands"],
            foreign=frozenset(stored["foreign"].tolist()),
            load_net=load_net,
            nameplate=stored.get("nameplate"),
            seasons=tuple(
                Variant(name, stored[f"season{number}.hours"], wiring(f"season{number}."))
                for number, name in enumerate(record["seasons"])
            ),
        )
