"""Writing cubes into a pack, and opening them lazily.

Each has a `cube.json` that describes its variables. One whose values are all alike holds that value there, and so does
text; any other is a `.npy` member. Times are kept as runs of hours.
"""

import io
import json
import zipfile
import zlib
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from models.errors import LmvError
from tasks.store.packs import PACK, RECORDS, packed_records
from tasks.store.records import Record
from tasks.store.zips import UNREADABLE, members

CUBE = "cube.json"
HOUR_S = 3600
SAMPLE = 4096  # bytes


def write_pack(draft: Path, old: Path, records: Mapping[str, Record], cubes: Mapping[str, xr.Dataset]) -> None:
    """`records` and `cubes` are by result. The other results of the old pack stay as they are."""
    kept = {name: record for name, record in (packed_records(old) or {}).items() if name not in records}
    draft.parent.mkdir(parents=True, exist_ok=True)
    with zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for result in list(kept):
            try:
                own = members(old, f"{result}/")
            except UNREADABLE:
                del kept[result]
                continue
            for name, data in own.items():
                _write(archive, name, data)
        for result, cube in cubes.items():
            variables = {
                str(name): _described(archive, f"{result}/{name}.npy", one) for name, one in cube.variables.items()
            }
            archive.writestr(f"{result}/{CUBE}", json.dumps({"coords": list(cube.coords), "variables": variables}))
        archive.writestr(RECORDS, json.dumps(kept | dict(records)))


def _write(archive: zipfile.ZipFile, name: str, data: bytes) -> None:
    """Measured load hardly shrinks, and trying takes longer than all the rest."""
    noisy = len(data) > 2 * SAMPLE and all(
        len(zlib.compress(data[at : at + SAMPLE], 1)) > 0.8 * SAMPLE for at in (SAMPLE, len(data) - SAMPLE)
    )
    archive.writestr(name, data, zipfile.ZIP_STORED if noisy else zipfile.ZIP_DEFLATED)


def _described(archive: zipfile.ZipFile, member: str, variable: xr.Variable) -> dict[str, Any]:
    values = variable.to_numpy()
    about = {"dims": variable.dims, "shape": values.shape, "dtype": str(values.dtype), "attrs": variable.attrs}
    if values.dtype.kind == "M":
        seconds = values.astype("datetime64[s]").astype(np.int64)
        starts = np.flatnonzero(np.diff(seconds, prepend=seconds[:1]) != HOUR_S)
        return about | {"runs": np.column_stack([seconds[starts], np.diff(starts, append=len(seconds))]).tolist()}
    if values.dtype.kind in "OUT" or values.size <= 16:
        return about | {"values": values.ravel().tolist()}
    if ((first := values.flat[0]) != first and np.isnan(values).all()) or (values == first).all():
        return about | {"values": [first.item()]}
    np.save(file := io.BytesIO(), values, allow_pickle=False)
    _write(archive, member, file.getvalue())
    return about | {"member": member, "crc": archive.getinfo(member).CRC}


def open_packed(result: Path, record: Record) -> xr.Dataset:
    """`result` is the path that the cube would have on its own."""
    pack = result.with_name(PACK)
    try:
        with zipfile.ZipFile(pack) as archive:
            cube = json.loads(archive.read(f"{result.name}/{CUBE}"))
    except UNREADABLE:
        raise _damaged(pack) from None
    found = {name: _variable(pack, about, name in cube["coords"]) for name, about in cube["variables"].items()}
    coords = {name: found.pop(name) for name in cube["coords"]}
    return xr.Dataset(found, coords, dict(record))


def _variable(pack: Path, about: dict[str, Any], is_coord: bool) -> xr.Variable:
    if "runs" in about:
        return xr.IndexVariable(about["dims"], _hours(tuple(map(tuple, about["runs"]))), about["attrs"])
    array = _Packed(pack, about)
    return xr.Variable(about["dims"], array.whole() if is_coord else indexing.LazilyIndexedArray(array), about["attrs"])


@lru_cache(maxsize=8)  # thousands of feeders share the study's hours
def _hours(runs: tuple[tuple[int, int], ...]) -> pd.DatetimeIndex:
    start, length = np.array(runs, np.int64).reshape(-1, 2).T
    seconds = np.repeat(start - HOUR_S * (np.cumsum(length) - length), length) + HOUR_S * np.arange(length.sum())
    return pd.DatetimeIndex(seconds.astype("datetime64[s]").astype("datetime64[ns]"))


def _damaged(pack: Path) -> LmvError:
    return LmvError(f"{pack} is damaged, or has been replaced since it was opened. `lmv status --deep` tells which.")


class _Packed(BackendArray):
    def __init__(self, pack: Path, about: dict[str, Any]) -> None:
        self.pack, self.shape, self.dtype = pack, tuple(about["shape"]), np.dtype(about["dtype"])
        self.values, self.member, self.crc = about.get("values"), about.get("member", ""), about.get("crc")

    def whole(self) -> np.ndarray:
        if self.values is not None:
            values = np.array(self.values, self.dtype)
            return np.full(self.shape, values[0], self.dtype) if len(values) == 1 else values.reshape(self.shape)
        try:
            with zipfile.ZipFile(self.pack) as archive:
                if self.crc == archive.getinfo(self.member).CRC:
                    return np.load(io.BytesIO(archive.read(self.member)), allow_pickle=False)
        except UNREADABLE:
            pass
        raise _damaged(self.pack)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, lambda basic: self.whole()[basic])
