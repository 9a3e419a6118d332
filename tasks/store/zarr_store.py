"""Writing a cube block by block, and opening it again.

zarr takes a path for a URL, cuts it at `::`, `#` or `?`, and then works in whatever folder is left. It takes a
`LocalStore` whole, so it is never given anything else, nor a mode that lets it delete.
"""

import warnings
from pathlib import Path

import numpy as np
import xarray as xr
import zarr
from zarr.storage import LocalStore

from models.errors import LmvError
from tasks.store.atomic import readable
from tasks.store.records import Record, count_files, is_whole, read_record
from tasks.study.cubes import Arrays, Layout

CHUNK_NODES = 512  # by 128 hours or more, which serves a read of one hour and a read of one node alike
FLAT_KEYS = {"name": "default", "separator": "."}


def create(draft: Path, layout: Layout) -> None:
    """An empty store, in which no two blocks of hours share a chunk. The folder must not exist."""
    draft.mkdir(parents=True)
    store = LocalStore(draft)
    encoding = {name: coord.encoding | {"chunk_key_encoding": FLAT_KEYS} for name, coord in layout.coords.items()}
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
            chunk_key_encoding=FLAT_KEYS,  # type: ignore[arg-type]
            attributes=variable.attrs | ({"coordinates": " ".join(names)} if names else {}),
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
    group.attrs.put(record | {"arrays": names, "files": count_files(draft, names)})
    # xarray warns if consolidated metadata is absent, and zarr warns when it is written.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Consolidated metadata is currently not part")
        zarr.consolidate_metadata(LocalStore(draft))


def open_store(path: Path) -> xr.Dataset:
    """Nothing but the coordinates is read until it is used."""
    record = read_record(path)
    if record is None or not is_whole(path, record):
        raise LmvError(f"{path} is missing or has lost files. `lmv run` makes it again.")
    return xr.open_zarr(LocalStore(readable(path), read_only=True), consolidated=True, chunks=None, zarr_format=3)
