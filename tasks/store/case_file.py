"""The output of `ingest`: a zip of numpy arrays, the island as pandapower JSON, and the record. No pickles."""

import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import pandapower
import pandas as pd

from models.demand import Demand
from models.feeder import Branches, Buses, Ends, Feeder, Tree
from tasks.ingest import Case
from tasks.network.formats.pandapower_json import read_json
from tasks.network.links import TAP_TABLE
from tasks.network.tables import BUS_COLUMNS, Net
from tasks.store.records import RECORD_MEMBER, Record

NETWORK_MEMBER = "network.json"


def save_case(path: Path, case: Case, record: Record) -> None:
    feeder = case.feeder
    arrays: dict[str, Any] = {
        f"{type(part).__name__}.{field}": values
        for part in (feeder.tree, feeder.buses, feeder.branches, feeder.ends, case.demand)
        for field, values in part._asdict().items()
    }
    arrays |= {"time": case.time.to_numpy(), "foreign": np.array(sorted(case.foreign), dtype=str)}
    with path.open("wb") as file:
        np.savez_compressed(file, allow_pickle=False, **arrays)
    facts = {"root_v": feeder.root_v, "islands": case.islands, "figures": case.figures, "warnings": case.warnings}
    kept = {
        key: case.net[key]
        for key in ("bus", *BUS_COLUMNS, "f_hz", "sn_mva", "user_pf_options", "version", "format_version")
    }
    if TAP_TABLE in case.net:
        kept[TAP_TABLE] = case.net[TAP_TABLE]
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(NETWORK_MEMBER, pandapower.to_json(pandapower.pandapowerNet(kept)))
        archive.writestr(RECORD_MEMBER, json.dumps(record | facts))


def load_case(path: Path) -> Case:
    with np.load(path, allow_pickle=False) as stored:

        def part(kind: Any) -> Any:
            return kind(*(stored[f"{kind.__name__}.{field}"] for field in kind._fields))

        record, network = json.loads(stored[RECORD_MEMBER]), stored[NETWORK_MEMBER]

        def load_net() -> Net:
            return read_json(network.decode())

        return Case(
            feeder=Feeder(part(Tree), part(Buses), part(Branches), part(Ends), record["root_v"]),
            demand=part(Demand),
            time=pd.DatetimeIndex(stored["time"]),
            warnings=record["warnings"],
            islands=record["islands"],
            figures=record.get("figures", {}),
            foreign=frozenset(stored["foreign"].tolist()),
            load_net=load_net,
        )
