"""Our own writing and reading of Zarr, against the library's."""

import os

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from zarr.storage import LocalStore

from tasks.store import zarr_store
from tasks.store.damage import Damaged
from tasks.study.cubes import Layout, Variable, label_coord, time_coords

RECORD = {"fingerprint": "0"}


def layout(hours):
    coords = time_coords(pd.date_range("2018-01-01", periods=hours, freq="h"))
    coords["scenario"] = label_coord("scenario", ["any", "små"], "scenario")
    coords["node"] = label_coord("node", np.arange(600) * 3, "bus")
    coords["node_name"] = label_coord("node", [f"bus {number}" * (number > 0) for number in range(600)], "name")
    variables = {
        "kw": Variable(("scenario", "time", "node"), "kW", "power"),
        "count": Variable(("scenario", "node"), "1", "count", "int32", row_by_row=True),
        "status": Variable(("time",), "1", "outcome", "int8"),
        "rating": Variable(("node",), "A", "rating"),
    }
    return Layout(coords, variables, 16, np.arange(hours))


def stored(path, plan, write, quiet=False):
    """What was written, once every reader is seen to agree with numpy."""
    zarr_store.create(path, plan)
    write(zarr_store.arrays(path, plan))
    write(arrays := plan.allocate())
    expected = plan.dataset(arrays)
    xr.testing.assert_identical(zarr_store.open_draft(path, plan), expected)
    zarr_store.seal(path, plan, RECORD, quiet)
    plain = xr.open_zarr(LocalStore(path)).load()
    xr.testing.assert_equal(plain, expected)
    xr.testing.assert_identical(zarr_store.open_result(path), plain)
    assert {name: one.dtype for name, one in plain.items()} == {name: one.dtype for name, one in expected.items()}
    return expected


def files(path):
    return sorted(str(file.relative_to(path)) for file in path.rglob("*") if file.is_file())


def scattered(out):
    rng = np.random.default_rng(0)
    out["kw"][:, :32] = rng.normal(size=(2, 32, 600))
    out["kw"][1, 30:37, 500:520] = np.inf
    out["kw"][0, -1] = rng.normal(size=600)
    out["count"][1], out["status"][:] = np.arange(600), 1


def test_the_library_reads_what_was_written_in_any_pieces(tmp_path):
    expected = stored(path := tmp_path / "a.zarr", layout(40), scattered)
    xr.testing.assert_equal(xr.open_zarr(LocalStore(path), consolidated=False).load(), expected)
    np.testing.assert_array_equal(zarr.open_array(LocalStore(path / "count"))[:], expected["count"])
    for part in ({"node": 513}, {"time": [39, 2, 17], "scenario": 1}, {"node": slice(590, 5, -7)}, {"time": []}):
        xr.testing.assert_equal(zarr_store.open_result(path).kw.isel(part), expected.kw.isel(part))


def test_a_quiet_feeder_keeps_no_chunk_of_one_number(tmp_path):
    def write(out):
        out["kw"][:], out["status"][:], out["rating"][:], out["count"][0] = 0.0, 1, np.inf, 7

    stored(path := tmp_path / "a.zarr", layout(40), write, quiet=True)
    assert {name.split("/")[0] for name in files(path) if "/c." in name} == {"count", *layout(0).coords}
    assert "kw/zarr.json" in files(path)


def test_a_quiet_store_with_no_numbers_has_its_metadata_once(tmp_path):
    stored(path := tmp_path / "a.zarr", layout(0), lambda out: None, quiet=True)
    assert files(path) == ["node/c.0", "node_name/c.0", "scenario/c.0", "zarr.json"]


def test_a_flipped_bit_is_refused_when_it_is_read(tmp_path):
    stored(path := tmp_path / "a.zarr", layout(40), scattered)
    data = bytearray((chunk := path / "kw/c.0.1.0").read_bytes())
    data[len(data) // 2] ^= 1
    before = chunk.stat()
    chunk.write_bytes(data)
    os.utime(chunk, ns=(before.st_atime_ns, before.st_mtime_ns))
    with pytest.raises(Damaged, match=r"a.zarr is damaged, in kw/c\.0\.1\.0"):
        zarr_store.open_result(path).kw.to_numpy()
