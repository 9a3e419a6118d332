"""Writing a cube block by block, and opening it again.

zarr takes a path for a URL, cuts it at `::`, `#` or `?`, and then works in whatever folder is left. It takes a
`LocalStore` whole, so it is never given anything else, nor a mode that lets it delete.
"""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.storage import LocalStore

from tasks.store.atomic import readable
from tasks.store.damage import METADATA, damaged, has_checksums, inventory, is_array_file, is_sound, signed
from tasks.store.packed_cubes import open_packed
from tasks.store.packs import is_packed
from tasks.store.records import Record, whole_record
from tasks.study.cubes import Arrays, Layout

CHUNK_NODES = 512  # by 128 hours or more, which serves a read of one hour and a read of one node alike
FLAT_KEYS = {"name": "default", "separator": "."}
PACKING: dict[str, Any] = {"chunk_key_encoding": FLAT_KEYS, "compressors": (ZstdCodec(), Crc32cCodec())}


def create(draft: Path, layout: Layout) -> None:
    """An empty store, in which no two blocks of hours share a chunk. The folder must not exist."""
    draft.mkdir(parents=True)
    store = LocalStore(draft)
    encoding = {name: coord.encoding | PACKING for name, coord in layout.coords.items()}
    xr.Dataset(coords=layout.coords).to_zarr(store, mode="w-", zarr_format=3, consolidated=False, encoding=encoding)
    group = zarr.open_group(store, mode="r+", use_consolidated=False)
    for name, variable in layout.variables.items():
        shape = layout.shape(variable)
        limits = {"time": max(shape) if variable.at_once else layout.block_hours, "study_time": max(shape)}
        if variable.row_by_row:
            limits[variable.dims[0]] = 1
        names = [
            coord
            for coord, values in layout.coords.items()
            if coord not in values.dims and values.dims[0] in variable.dims
        ]
        group.create_array(
            name,
            shape=shape,
            chunks=tuple(
                max(1, min(size, limits.get(dim, CHUNK_NODES))) for dim, size in zip(variable.dims, shape, strict=True)
            ),
            dtype=variable.dtype,
            fill_value=variable.blank,
            dimension_names=variable.dims,
            attributes=variable.attrs | ({"coordinates": " ".join(names)} if names else {}),
            **PACKING,
        )


def arrays(draft: Path, layout: Layout) -> Arrays:
    """Blank chunks are written too: looking for them takes longer."""
    store = LocalStore(draft)
    return {
        name: zarr.open_array(store, path=name, mode="r+", zarr_format=3).with_config({"write_empty_chunks": True})
        for name in layout.variables
    }


def open_draft(draft: Path) -> xr.Dataset:
    dataset = xr.open_zarr(LocalStore(draft, read_only=True), consolidated=False, chunks=None, zarr_format=3)
    if "status" in dataset and not np.all(dataset.status):
        raise OSError(f"Some hours of {draft.name} were never written")
    return dataset


def seal(draft: Path, layout: Layout, record: Record) -> None:
    names = [*layout.coords, *layout.variables]
    group = zarr.open_group(LocalStore(draft), mode="r+", use_consolidated=False)
    if not layout.variables:  # with none to name them, xarray would take the names for data
        record = record | {"coordinates": " ".join(layout.coords)}
    group.attrs.put(record | inventory(draft, names))
    # xarray warns if consolidated metadata is absent, and zarr warns when it is written.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Consolidated metadata is currently not part")
        zarr.consolidate_metadata(LocalStore(draft))
    (draft / METADATA).write_bytes(signed((draft / METADATA).read_bytes()))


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
