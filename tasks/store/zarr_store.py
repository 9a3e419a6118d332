"""Writing a cube block by block, and opening it again.

zarr takes a path for a URL, cuts it at `::`, `#` or `?`, and then works in whatever folder is left. It takes a
`LocalStore` whole, so it is never given anything else, nor a mode that lets it delete.
"""

import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing
from zarr.storage import LocalStore

from tasks.store.atomic import readable
from tasks.store.chunks import Chunks, Metadata, array_metadata
from tasks.store.damage import METADATA, damaged, has_checksums, inventory, is_array_file, is_sound, signed
from tasks.store.packed_cubes import open_packed
from tasks.store.packs import is_packed
from tasks.store.records import Record, whole_record
from tasks.study.cubes import Layout

CHUNK_NODES = 512  # by 128 hours or more, which serves a read of one hour and a read of one node alike
READ_AT_ONCE = 2**15  # cells; a larger array is read when it is used
SECONDS = {"units": "seconds since 1970-01-01", "calendar": "proleptic_gregorian"}


def create(draft: Path, layout: Layout) -> None:
    """An empty draft. The folder must not exist."""
    draft.mkdir(parents=True)


def _lost(draft: Path) -> Callable[[str], Exception]:
    return lambda key: OSError(f"{key} of {draft.name} was not written whole")


def arrays(draft: Path, layout: Layout) -> dict[str, Chunks]:
    """Its variables, in which no two blocks of hours share a chunk."""
    found, labels = {}, {name: one.dims[0] for name, one in layout.coords.items() if name not in one.dims}
    for name, variable in layout.variables.items():
        shape, dims = layout.shape(variable), variable.dims
        limits = {"time": max(shape) if variable.at_once else layout.block_hours, "study_time": max(shape)}
        if variable.row_by_row:
            limits[dims[0]] = 1
        chunks = tuple(max(1, min(size, limits.get(dim, CHUNK_NODES))) for dim, size in zip(dims, shape, strict=True))
        names = " ".join(label for label, dim in labels.items() if dim in dims)
        attrs = variable.attrs | ({"coordinates": names} if names else {})
        metadata = array_metadata(shape, chunks, np.dtype(variable.dtype), variable.blank, dims, attrs)
        found[name] = Chunks(draft / name, metadata, _lost(draft))
    return found


def _written(draft: Path, name: str, coord: xr.Variable) -> Chunks:
    values, attrs = coord.to_numpy(), coord.attrs
    if values.dtype.kind == "M":
        values, attrs = values.astype("datetime64[s]").astype(np.int64), attrs | SECONDS
    elif values.dtype.hasobject and not all(isinstance(label, str) for label in values):
        values = np.array(values.tolist())
    blank = "" if values.dtype.hasobject else values.dtype.type().item()
    metadata = array_metadata(values.shape, (max(len(values), 1),), values.dtype, blank, coord.dims, attrs)
    array = Chunks(draft / name, metadata, _lost(draft))
    array[:] = values
    return array


def open_draft(draft: Path, layout: Layout) -> xr.Dataset:
    variables = {name: _variable(array) for name, array in arrays(draft, layout).items()}
    if "status" in variables and not variables["status"].to_numpy().all():
        raise OSError(f"Some hours of {draft.name} were never written")
    return xr.Dataset(variables, layout.coords)


def seal(draft: Path, layout: Layout, record: Record, quiet: bool = False) -> None:
    """Most of a fleet is `quiet`, with no need, so its stores are kept in few files.

    An array of one number then has no chunk, and a store with only such arrays has its metadata once, at the top.
    """
    variables = arrays(draft, layout)
    hollow = quiet and all([array.fold() for array in variables.values()])  # noqa: C419, as each is to be folded
    every = {name: _written(draft, name, coord) for name, coord in layout.coords.items()} | variables
    for array in () if hollow else every.values():
        array.folder.mkdir(exist_ok=True)
        (array.folder / METADATA).write_text(json.dumps(array.metadata))
    if not variables:  # with none to name them, xarray would take the names for data
        record = record | {"coordinates": " ".join(layout.coords)}
    inline = {name: every[name].metadata for name in sorted(every)}
    group = {
        "attributes": record | inventory(draft, list(every)),
        "zarr_format": 3,
        "consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": inline},
        "node_type": "group",
    }
    (draft / METADATA).write_bytes(signed(json.dumps(group).encode()))


class _Lazy(BackendArray):
    def __init__(self, array: Chunks) -> None:
        self.array, self.shape, self.dtype = array, array.shape, array.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self.array.__getitem__)


def _variable(array: Chunks) -> xr.Variable:
    attrs = {key: value for key, value in array.metadata["attributes"].items() if key != "coordinates"}
    if SECONDS.items() <= attrs.items():
        values = array[:].astype("datetime64[s]").astype("datetime64[ns]")
        return xr.Variable(array.metadata["dimension_names"], values, {"long_name": attrs["long_name"]})
    lazy = math.prod(array.shape) > READ_AT_ONCE and len(array.shape) > 1
    data = indexing.MemoryCachedArray(indexing.LazilyIndexedArray(_Lazy(array))) if lazy else array[:]
    return xr.Variable(array.metadata["dimension_names"], data, attrs)


def open_result(path: Path) -> xr.Dataset:
    """What `open_store` gives, in a tenth of the time, for the stages that build on it."""
    record = whole_record(path)
    if is_packed(path) or "chunk_checksum" not in record:
        return open_store(path)
    store = readable(path)
    inline: dict[str, Metadata] = json.loads((store / METADATA).read_bytes())["consolidated_metadata"]["metadata"]
    found = {
        name: _variable(Chunks(store / name, metadata, lambda key: damaged(path, f"is damaged, in {key}")))
        for name, metadata in inline.items()
    }
    named = (attrs.get("coordinates", "") for attrs in (record, *(one["attributes"] for one in inline.values())))
    coords = {name: found.pop(name) for name in dict.fromkeys(" ".join(named).split())}
    return xr.Dataset(found, coords, {key: value for key, value in record.items() if key != "coordinates"})


def _is_chunk(key: str) -> bool:
    return key.rpartition("/")[2].startswith("c") and is_array_file(key.rpartition("/")[2])


class _Checked(LocalStore):
    """zarr refuses a damaged chunk too, but does not say of which store."""

    result: Path
    checksummed: bool

    async def get(self, key: str, *arguments: Any, **options: Any) -> Any:
        found = await super().get(key, *arguments, **options)
        if found is not None and _is_chunk(key) and not is_sound(found.to_bytes(), self.checksummed):
            raise damaged(self.result, f"is damaged, in {key}")
        return found


def open_store(path: Path) -> xr.Dataset:
    """Nothing but the coordinates is read until it is used."""
    if is_packed(path):
        return open_packed(path, whole_record(path))
    store = _Checked(readable(path), read_only=True)
    store.result, store.checksummed = path, has_checksums(whole_record(path))
    try:
        return xr.open_zarr(store, consolidated=True, chunks=None, zarr_format=3)
    except (ValueError, KeyError, TypeError) as error:  # metadata that has no checksum
        raise damaged(path) from error
