"""Opening a stored cube lazily, from a folder or from a pack. zarr decodes each chunk.

Every chunk is checked against the list of files that the store had when it was opened. So an open cube gives the
numbers of that run or an error, and never those of a later run, nor a blank in place of a lost chunk.
"""

import hashlib
import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import cached_property, lru_cache, partial
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
import zarr
from xarray.backends import BackendArray
from xarray.core import indexing
from zarr.buffer import cpu
from zarr.storage import LocalStore, MemoryStore, StorePath

from tasks.store.atomic import readable
from tasks.store.damage import record_to_read, require_sound, size_and_checksum, unreadable
from tasks.store.records import METADATA, PACK, Record, location, packed_files, shape_path

Metadata = dict[str, Any]  # of one array, as in its zarr.json

SECONDS = {"units": "seconds since 1970-01-01", "calendar": "proleptic_gregorian"}
BOOKKEEPING = ("arrays", "files", "checksum", "coordinates", "load_shape")  # they describe the store, not the result
FACTOR = "multiple_of_load_shape"  # the attribute of an array that a pack holds as such a multiple


def open_store(path: Path, fingerprint: str | None = None, checked: bool = False) -> xr.Dataset:
    """Open a cube, and read only its indexes. With a fingerprint, refuse any other result.

    Its files are compared with their list first, unless the caller has `checked` them.
    """
    record = record_to_read(path, fingerprint)
    if not checked:
        require_sound(path, record)
    cube = StoreFiles(path, record, record["files"]).dataset()
    cube.attrs = {key: value for key, value in (cube.attrs | record).items() if key not in BOOKKEEPING}
    return cube


class StoreFiles(Mapping[str, Any]):
    """The listed files of a store, as zarr takes them. One that has changed or is gone raises an error."""

    def __init__(self, path: Path, record: Record, listed: Mapping[str, list[int]]) -> None:
        self._path, self._record, self._listed, self._packed = path, record, listed, location(path).name == PACK

    def __iter__(self) -> Iterator[str]:
        return iter(self._listed)

    def __len__(self) -> int:
        return len(self._listed)

    def __getitem__(self, name: str) -> Any:
        if name not in self._listed:  # zarr then takes the fill value
            raise KeyError(name)
        return cpu.Buffer.from_bytes(self.read(name))

    def read(self, name: str) -> bytes:
        with suppress(FileNotFoundError, NotADirectoryError):
            if self._packed:
                data = (packed_files(self._path.with_name(PACK)) or {}).get(f"{self._path.name}/{name}")
            else:
                data = (readable(self._path) / name).read_bytes()
            if data is not None and (name not in self._listed or self._listed[name] == size_and_checksum(data)):
                return data
        raise unreadable(self._path, self._record, f"is damaged, in {name}")

    def _multiple(self, roundings: xr.Variable, factor: float) -> np.ndarray:
        """Return the load shape times a factor, with each number moved by so many steps of its last binary digit."""
        path = shape_path(self._path, self._record["load_shape"])
        if not path.is_file() or hashlib.sha256(data := path.read_bytes()).hexdigest() != path.stem:
            raise unreadable(self._path, self._record, f"needs {path}, which is lost or damaged")
        return ((factor * np.load(BytesIO(data))).view(np.int64) + roundings.to_numpy()).view(float)

    def dataset(self) -> xr.Dataset:
        group = json.loads(self.read(METADATA))
        if group["attributes"].get("checksum") != self._record.get("checksum") and not self._packed:
            raise unreadable(self._path, self._record)
        arrays: dict[str, Metadata] = group["consolidated_metadata"]["metadata"]
        with_chunks = {name.partition("/")[0] for name in self._listed if not name.endswith(METADATA)}
        variables: dict[str, xr.Variable] = {}
        for name, metadata in arrays.items():
            if metadata["dimension_names"] == [name]:
                labels = _index(json.dumps(metadata), self.read(f"{name}/c.0") if name in with_chunks else None)
                variables[name] = xr.IndexVariable(name, labels, _attributes(metadata))
            else:
                variables[name] = array_variable(MemoryStore(self) if name in with_chunks else None, name, metadata)  # type: ignore[arg-type]
            if (factor := (stored := variables[name]).attrs.pop(FACTOR, None)) is not None:
                load = partial(self._multiple, stored, factor)
                variables[name] = lazy_variable(stored.dims, stored.shape, np.dtype(float), stored.attrs, load)
        named = [node["attributes"].get("coordinates", "") for node in (group, *arrays.values())]
        return with_coords(variables, " ".join(named).split()).assign_attrs(group["attributes"])


def with_coords(variables: dict[str, xr.Variable], names: Iterable[str]) -> xr.Dataset:
    coords = {name: variables.pop(name) for name in dict.fromkeys(names)}
    return xr.Dataset(variables, coords)


def zarr_array(store: LocalStore | MemoryStore, name: str, metadata: Metadata) -> zarr.Array:
    """zarr is never given a path as text, which it would cut at `::`, `#` or `?`."""
    return zarr.Array.from_dict(StorePath(store, name), metadata)


def array_variable(store: LocalStore | MemoryStore | None, name: str, metadata: Metadata) -> xr.Variable:
    """Return a lazy variable. An array with no chunks needs no store."""
    load = partial(_values, store, name, metadata)
    return lazy_variable(metadata["dimension_names"], metadata["shape"], _dtype(metadata), _attributes(metadata), load)


def _dtype(metadata: Metadata) -> np.dtype:
    return np.dtype(object if metadata["data_type"] == "string" else metadata["data_type"])


def _attributes(metadata: Metadata) -> dict[str, Any]:
    encoding = ("coordinates", *(SECONDS if "calendar" in metadata["attributes"] else ()))
    return {key: value for key, value in metadata["attributes"].items() if key not in encoding}


def _values(store: LocalStore | MemoryStore | None, name: str, metadata: Metadata) -> np.ndarray | zarr.Array:
    """An array of one chunk is read once and kept."""
    if store is None:
        values = metadata.get("values", metadata["fill_value"])
        return np.broadcast_to(np.array(values, _dtype(metadata)), metadata["shape"])
    array = zarr_array(store, name, metadata)
    return np.asarray(array[...]) if array.nchunks == 1 else array


@lru_cache(maxsize=64)  # a feeder's stores share their indexes, and all feeders share the study's hours
def _index(described: str, chunk: bytes | None) -> pd.Index:
    metadata = json.loads(described)
    store = MemoryStore({"c.0": cpu.Buffer.from_bytes(chunk)}) if chunk is not None else None
    labels = np.array(_values(store, "", metadata), _dtype(metadata))
    is_time = "calendar" in metadata["attributes"]
    return pd.Index(labels.astype("datetime64[s]").astype("datetime64[ns]") if is_time else labels)


def lazy_variable(
    dims: Any, shape: Any, dtype: np.dtype, attrs: dict[str, Any], load: Callable[[], Any]
) -> xr.Variable:
    """`load` is called at the first read, and returns an array that takes slices."""
    lazy: Any = indexing.LazilyIndexedArray(_LazyArray(tuple(shape), dtype, load))
    return xr.Variable(dims, indexing.MemoryCachedArray(indexing.CopyOnWriteArray(lazy)), attrs)


class _LazyArray(BackendArray):
    def __init__(self, shape: tuple[int, ...], dtype: np.dtype, load: Callable[[], Any]) -> None:
        self.shape, self.dtype, self._load = shape, dtype, load

    @cached_property
    def _array(self) -> Any:
        return self._load()

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._read)

    def _read(self, slices: tuple[Any, ...]) -> np.ndarray:
        return np.array(self._array[slices], self.dtype)
