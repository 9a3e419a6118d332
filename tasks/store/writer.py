"""Writing a cube as a Zarr store, in a folder or in a pack. zarr encodes and writes each chunk.

A feeder has over a hundred arrays, most of them tiny, and `to_zarr` spends more than a millisecond on each. So the
arrays are described here, and zarr is called only for those that hold more than one value. The tests hold the outcome
against `xarray.open_zarr`.
"""

import hashlib
import json
import math
import shutil
from collections.abc import Mapping
from functools import lru_cache
from io import BytesIO
from pathlib import Path
from typing import Any
from zipfile import ZIP_DEFLATED, ZipFile, ZipInfo

import numpy as np
import xarray as xr
from zarr.storage import LocalStore, MemoryStore

from tasks.store.damage import array_files, size_and_checksum
from tasks.store.reader import FACTOR, SECONDS, Metadata, array_variable, zarr_array
from tasks.store.records import (
    BLANK_CHECKSUM,
    METADATA,
    PACK_RECORDS,
    PACK_STORES,
    Record,
    packed_files,
    packed_records,
    with_checksum,
)
from tasks.study.cubes import Layout, Variable
from tasks.study.sparse_hours import SparseHours

CHUNK_NODES = 512  # by 128 hours or more, which serves a read of one hour and a read of one node alike
ONE_CHUNK_CELLS = 2**18  # a larger array goes to disk block by block
SHORT = 128  # cells; fewer are not worth compressing
LITTLE_ENDIAN = {"name": "bytes", "configuration": {"endian": "little"}}
ZSTANDARD = {"cname": "zstd", "clevel": 1, "shuffle": "shuffle", "blocksize": 2**20}  # its own are slower


def _description(dims: Any, shape: Any, dtype: np.dtype, fill: Any, attrs: Any) -> Metadata:
    return {
        "dimension_names": dims,
        "shape": shape,
        "data_type": "string" if dtype.kind == "U" else dtype.name,
        "fill_value": json.dumps(fill) if isinstance(fill, float) and not math.isfinite(fill) else fill,
        "attributes": attrs,
    }


def _encoding(chunks: Any, dtype: np.dtype) -> Metadata:
    is_text = dtype.kind == "U"
    codecs: list[Metadata] = [{"name": "vlen-utf8", "configuration": {}} if is_text else LITTLE_ENDIAN]
    if math.prod(chunks) >= SHORT:
        codecs.append({"name": "blosc", "configuration": ZSTANDARD | {"typesize": 1 if is_text else dtype.itemsize}})
    return {
        "zarr_format": 3,
        "node_type": "array",
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": [max(size, 1) for size in chunks]}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
        "codecs": [*codecs, {"name": "crc32c"}],
    }


def _in_one_chunk(variable: xr.Variable, in_pack: bool) -> tuple[Metadata, bytes | None]:
    """Return an array's metadata and its chunk, if it needs one.

    An array of a single value has that as its fill value. In a pack, which only lmv reads, a short array stands in its
    metadata: a chunk for each would make a table's run about a seventh slower.
    """
    values, attrs = variable.values, variable.attrs
    if values.dtype.kind == "M":
        values, attrs = values.astype("datetime64[s]").astype(np.int64), attrs | SECONDS
    elif values.dtype.hasobject:
        values = np.array(values.tolist(), None if values.size else str)
    zero = values.dtype.type().item()
    first = values.item(0) if values.size else zero
    is_constant = values.size <= 1 or (values == first if first == first else np.isnan(values)).all()
    metadata = _description(variable.dims, values.shape, values.dtype, first if is_constant else zero, attrs)
    if in_pack and (is_constant or values.size < SHORT):
        return metadata if is_constant else metadata | {"values": values.tolist()}, None
    chunk = None if is_constant else _chunk(values.dtype, values.tobytes())
    return metadata | _encoding(values.shape, values.dtype), chunk


@lru_cache(maxsize=64)  # a feeder's stores share their coordinates, and all feeders share the study's hours
def _chunk(dtype: np.dtype, data: bytes) -> bytes:
    """A chunk does not depend on the shape of its array."""
    values, chunks = np.frombuffer(data, dtype), dict[str, Any]()
    metadata = _description(None, values.shape, dtype, dtype.type().item(), {}) | _encoding(values.shape, dtype)
    zarr_array(MemoryStore(chunks), "", metadata)[:] = values
    return chunks["c.0"].to_bytes()


def _encode(
    variables: Mapping[Any, xr.Variable], in_pack: bool = False
) -> tuple[dict[str, Metadata], dict[str, bytes]]:
    """Return the metadata by array, and the chunks by their names within the store."""
    arrays, files = {}, {}
    for name, variable in variables.items():
        arrays[name], chunk = _in_one_chunk(variable, in_pack)
        if chunk is not None:
            files[f"{name}/c{'.0' * variable.ndim}"] = chunk
    return arrays, files


def _listed(files: Mapping[str, bytes]) -> dict[str, list[int]]:
    return {name: size_and_checksum(data) for name, data in files.items()}


def _group_metadata(attributes: Record, coords: Mapping[Any, Any], arrays: dict[str, Metadata]) -> bytes:
    group = {
        "attributes": attributes | {"coordinates": " ".join(coords), "checksum": BLANK_CHECKSUM},
        "zarr_format": 3,
        "node_type": "group",
        "consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": arrays},
    }
    return with_checksum(json.dumps(group).encode())


class _ArrayOnDisk:
    """No two blocks share a chunk, as tasks that wrote to one at once would lose data without an error."""

    def __init__(self, store: Path, name: str, variable: Variable, layout: Layout) -> None:
        dims, self.shape, self._variable = variable.dims, layout.shape(variable), variable
        limits = {"time": layout.block_hours, "study_time": max(self.shape), "node": layout.block_nodes or CHUNK_NODES}
        limits |= {dims[0]: 1} if variable.row_by_row else {}
        chunks = [min(size, limits.get(dim, CHUNK_NODES)) for dim, size in zip(dims, self.shape, strict=True)]
        dtype = np.dtype(variable.dtype)
        self.metadata = _description(dims, self.shape, dtype, variable.blank, variable.attrs) | _encoding(chunks, dtype)
        self._array, self._folder = zarr_array(LocalStore(store), name, self.metadata), store / name

    def __setitem__(self, key: Any, values: Any) -> None:
        values = np.asarray(values, self._variable.dtype)
        self._array[key] = np.broadcast_to(values, np.broadcast_to(0, self.shape)[key].shape)

    def copy(self, values: SparseHours) -> None:
        """Write a sparse array. The blank chunks of some branches are all alike, so only the first is encoded."""
        first_blank: dict[int, Path] = {}  # zarr writes no file if it is all zeros
        if not values.absent.any() and values.is_blank(slice(None), slice(None)):
            return
        for row, column in np.ndindex(self._array.cdata_shape[:2]):
            part = tuple(slice(k * n, (k + 1) * n) for k, n in zip((row, column), self._array.chunks, strict=False))
            file = self._folder / f"c.{row}.{column}{'.0' * (len(self.shape) - 2)}"
            source = first_blank.setdefault(column, file) if values.is_blank(*part) else file
            if source == file:
                self._array[part] = values.read(part)
            elif source.exists():
                shutil.copyfile(source, file)


class Draft:
    """A store that is being filled. Its large arrays go to disk as they come, and the others wait for the commit.

    If it is `shared`, each task that fills a block has a `Draft` of its own, and every array is on disk.
    """

    def __init__(self, path: Path, layout: Layout, shared: bool = False) -> None:
        self.path, self.layout = path, layout
        self._on_disk = {
            name: _ArrayOnDisk(path, name, variable, layout)
            for name, variable in layout.variables.items()
            if math.prod(layout.shape(variable)) > (0 if shared else ONE_CHUNK_CELLS)
        }
        self.arrays: dict[str, Any] = {
            name: self._on_disk[name]
            if name in self._on_disk and not variable.sparse
            else variable.allocate(layout.shape(variable))
            for name, variable in layout.variables.items()
        }

    def _variable(self, name: str) -> xr.Variable:
        if isinstance(array := self.arrays[name], _ArrayOnDisk):
            return array_variable(LocalStore(self.path), name, array.metadata)
        return self.layout.variables[name].holding(self.arrays[name])

    def dataset(self) -> xr.Dataset:
        variables = {name: self._variable(name) for name in self.arrays}
        if "status" in variables and not variables["status"].to_numpy().all():
            raise OSError(f"Some hours of {self.path.name} were never written")
        return xr.Dataset(variables, self.layout.coords)

    def commit(self, record: Record, compact: bool = False) -> None:
        """Finish the store. If it is `compact` and no variable has a chunk, its metadata stand once, at the top."""
        in_memory = {name: self._variable(name) for name in self.arrays if name not in self._on_disk}
        arrays, files = _encode(self.layout.coords | in_memory)
        for name, array in self._on_disk.items():
            arrays[name] = array.metadata
            if isinstance(self.arrays[name], SparseHours):
                array.copy(self.arrays[name])
        arrays = {name: arrays[name] for name in (*self.layout.coords, *self.arrays)}
        written = array_files(self.path, self._on_disk)
        if not compact or written or any(name.partition("/")[0] in in_memory for name in files):
            files |= {f"{name}/{METADATA}": json.dumps(metadata).encode() for name, metadata in arrays.items()}
        listed = {name: size_and_checksum(Path(file).read_bytes()) for name, file in written.items()} | _listed(files)
        files[METADATA] = _group_metadata(
            record | {"arrays": list(arrays), "files": listed}, self.layout.coords, arrays
        )
        for name, data in files.items():
            (self.path / name).parent.mkdir(parents=True, exist_ok=True)
            (self.path / name).write_bytes(data)


def _as_multiple(variable: xr.Variable, shape: np.ndarray) -> xr.Variable:
    """Return what is left of an array once a multiple of the shape is taken off, or the array if it is no multiple.

    That is the rounding of each number, in steps of its last binary digit, so the array reads back exactly.
    """
    is_alike = variable.shape == shape.shape and variable.dtype == float and shape.any()
    if not (is_alike and np.isfinite(values := variable.to_numpy()).all() and np.ptp(values)):
        return variable
    factor = float(np.median(values[shape != 0] / shape[shape != 0]))
    roundings = values.view(np.int64) - (factor * shape).view(np.int64)
    if (roundings.astype(np.int8) != roundings).any():
        return variable
    return xr.Variable(variable.dims, roundings.astype(np.int8), variable.attrs | {FACTOR: factor})


def write_pack(
    draft: Path, old: Path, records: Mapping[str, Record], cubes: Mapping[str, xr.Dataset], shape: np.ndarray
) -> None:
    """Draft a pack with these records and cubes, by result, and with the other results of the old pack.

    An asset's hourly import and loading are mostly its load `shape` times a number, and would be most of the pack. So
    the shape is drafted beside it, under its SHA-256, to be stored once for all the rows that follow it.
    """
    files = (packed_records(old) and packed_files(old)) or {}
    packed = dict(packed_records(old) if files else {})
    files = {name: data for name, data in files.items() if name.partition("/")[0] not in records}
    draft.parent.mkdir(parents=True, exist_ok=True)
    for result, record in records.items():
        # The settings are most of a record, and every command reads all records. So they stay with the cube.
        packed[result] = record = dict(record)
        settings = {"settings": record.pop("settings")} if "settings" in record else {}
        if (cube := cubes.get(result)) is None:
            continue
        variables = {name: _as_multiple(variable, shape) for name, variable in cube.variables.items()}
        if any(FACTOR in variable.attrs for variable in variables.values()):
            np.save(saved := BytesIO(), shape)
            record["load_shape"] = sha256 = hashlib.sha256(saved.getvalue()).hexdigest()
            draft.with_name(f"{sha256}.npy").write_bytes(saved.getvalue())
        arrays, chunks = _encode(variables, in_pack=True)
        chunks[METADATA] = _group_metadata(settings, cube.coords, arrays)
        record["files"] = _listed(chunks)
        files |= {f"{result}/{name}": data for name, data in chunks.items()}
    with ZipFile(stores := BytesIO(), "w") as archive:
        for name in sorted(files, key=lambda name: name.endswith(METADATA)):  # like files together compress better
            archive.writestr(ZipInfo(name), files[name])
    with ZipFile(draft, "w", ZIP_DEFLATED) as archive:
        archive.writestr(PACK_STORES, stores.getvalue())
        archive.writestr(PACK_RECORDS, json.dumps(packed))
