"""Opening what releases 0.1.0 and 0.2.0 stored, in format 1. Such results are stale, so only `open_results` reads them.

Their stores are Zarr too, but keep a count of their files and no list. Their packs describe each cube in a `cube.json`,
which holds an array's values, its runs of hours, or the name of a `.npy` member.
"""

import io
import json
import zlib
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tasks.store.atomic import readable
from tasks.store.damage import LOST, array_files, replaced, size_and_checksum, unreadable
from tasks.store.reader import StoreFiles, lazy_variable, with_coords
from tasks.store.records import PACK, Record, location, zip_members


def open_format_1(path: Path, record: Record) -> xr.Dataset:
    cube = _packed(path, record) if location(path).name == PACK else _store(path, record)
    cube.attrs = {key: value for key, value in record.items() if key != "coordinates"}
    return cube


def _store(path: Path, record: Record) -> xr.Dataset:
    """Read every file once, to make the list."""
    listed, checksum = {}, 0
    for name, file in sorted(array_files(readable(path), record["arrays"]).items()):
        listed[name] = size_and_checksum(data := Path(file).read_bytes())
        checksum = zlib.crc32(data, zlib.crc32(name.encode(), checksum))
    if len(listed) != record["files"]:
        raise unreadable(path, record, LOST)
    if record.get("chunk_checksum") not in (None, f"{checksum:08x}"):
        raise unreadable(path, record)
    return StoreFiles(path, record, listed).dataset()


def _packed(path: Path, record: Record) -> xr.Dataset:
    cube, variables = json.loads(_member(path, record, "cube.json")), dict[str, xr.Variable]()
    for name, about in cube["variables"].items():
        if "runs" in about:
            variables[name] = xr.IndexVariable(name, _hours(json.dumps(about["runs"])), about["attrs"])
        else:
            load = partial(_values, path, record, name, about)
            variables[name] = lazy_variable(
                about["dims"], about["shape"], np.dtype(about["dtype"]), about["attrs"], load
            )
    return with_coords(variables, cube["coords"])


def _member(path: Path, record: Record, name: str) -> bytes:
    pack = path.with_name(PACK)
    if not (members := pack.is_file() and zip_members(pack, [f"{path.name}/{name}"])):
        raise unreadable(path, record, f"is damaged, in {name}")
    return members[0]


def _values(path: Path, record: Record, name: str, about: dict[str, Any]) -> np.ndarray:
    if "values" in about:
        return np.resize(np.array(about["values"], about["dtype"]), about["shape"])
    if zlib.crc32(data := _member(path, record, f"{name}.npy")) != about["crc"]:
        raise replaced(path)
    return np.load(io.BytesIO(data), allow_pickle=False)


@lru_cache(maxsize=8)
def _hours(runs: str) -> pd.Index:
    seconds = [start + 3600 * hour for start, hours in json.loads(runs) for hour in range(hours)]
    return pd.Index(np.array(seconds, "datetime64[s]").astype("datetime64[ns]"))
