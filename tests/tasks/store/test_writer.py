"""What is written reads the same through plain xarray, through zarr and through lmv."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from zarr.storage import LocalStore

from tasks.store.commit import publish_pack
from tasks.store.reader import open_store
from tasks.store.writer import Draft, write_pack
from tasks.study.cubes import Layout, Variable, label_coord, time_coords

RECORD = {"fingerprint": "0", "format_version": 2}


def layout(hours):
    coords = time_coords(pd.date_range("2018-01-01", periods=hours, freq="h"))
    coords["scenario"] = label_coord("scenario", ["any", "små"], "scenario")
    coords["case"] = label_coord("case", ["base"], "case")
    coords["node"] = label_coord("node", np.arange(600) * 3, "bus")
    coords["node_name"] = label_coord("node", [f"bus {number}" * (number > 0) for number in range(600)], "name")
    variables = {
        "kw": Variable(("scenario", "time", "node"), "kW", "power"),
        "overload": Variable(("time", "node"), "A", "overload", sparse=True),
        "count": Variable(("scenario", "node"), "1", "count", "int32", row_by_row=True),
        "status": Variable(("time",), "1", "outcome", "int8"),
        "rating": Variable(("case", "node"), "A", "rating"),
    }
    return Layout(coords, variables, 16, np.arange(hours))


def in_memory(plan, write):
    write(arrays := plan.allocate())
    return plan.dataset(arrays).assign_attrs(RECORD)


def stored(path, plan, write, shared=False, compact=False):
    """What was written, once every reader is seen to agree with numpy."""
    draft, expected = Draft(path, plan, shared), in_memory(plan, write)
    write(Draft(path, plan, shared).arrays | {"overload": draft.arrays["overload"]} if shared else draft.arrays)
    xr.testing.assert_equal(draft.dataset(), expected)
    draft.commit(RECORD, compact)
    plain = xr.open_zarr(LocalStore(path)).load()
    xr.testing.assert_identical(plain.drop_attrs(deep=False).assign_attrs(RECORD), expected)
    xr.testing.assert_identical(open_store(path), expected)
    for cube in (plain, open_store(path)):
        assert {name: cube[name].dtype for name in cube} == {name: expected[name].dtype for name in expected}
    return expected


def files(path):
    return sorted(str(file.relative_to(path)) for file in path.rglob("*") if file.is_file())


def scattered(out):
    rng = np.random.default_rng(0)
    out["kw"][:, :32] = rng.normal(size=(2, 32, 600))
    out["kw"][1, 30:37, 500:520] = np.inf
    out["kw"][0, -1] = rng.normal(size=600)
    out["overload"].add(np.arange(16, 32), np.array([5]), np.full((1, 16), 2.5), np.ones(16, bool))
    out["count"][1], out["status"][:], out["rating"][:] = np.arange(600), 1, -np.inf


@pytest.mark.parametrize(("hours", "shared"), [(40, True), (40, False), (440, False)])
def test_the_libraries_read_what_was_written_in_any_pieces(tmp_path, hours, shared):
    expected = stored(path := tmp_path / "a.zarr", layout(hours), scattered, shared)
    xr.testing.assert_equal(xr.open_zarr(LocalStore(path), consolidated=False).load(), expected)
    np.testing.assert_array_equal(zarr.open_array(LocalStore(path / "count"))[:], expected["count"])
    cube = pickle.loads(pickle.dumps(open_store(path)))
    for part in ({"node": 513}, {"time": [39, 2, 17], "scenario": 1}, {"node": slice(590, 5, -7)}, {"time": []}):
        xr.testing.assert_equal(cube.kw.isel(part), expected.kw.isel(part))


def test_blocks_of_zeros_and_arrays_of_one_number_take_no_chunk(tmp_path):
    stored(path := tmp_path / "a.zarr", layout(440), scattered, compact=True)
    chunks = [name for name in files(path) if name.startswith(("overload/c", "status/c", "rating/c", "case/c"))]
    assert chunks == ["overload/c.1.0"]
    assert "status/zarr.json" in files(path)


def test_a_sparse_array_reads_as_a_dense_one_with_blanks_for_absent_cells_and_unsolved_hours(tmp_path):
    plan, dense = layout(440), np.zeros((440, 600))
    dense[[40, 42, 439], 550], dense[:, 3], dense[41] = [1.0, 3.0, 4.0], np.nan, np.nan

    def write(out):
        out["status"][:], out["overload"].absent = 1, np.arange(600) == 3
        out["overload"].add(np.array([40, 41, 42, 439]), np.array([550]), np.array([[1.0, 2, 3, 4]]), np.arange(4) != 1)

    np.testing.assert_array_equal(stored(tmp_path / "a.zarr", plan, write).overload, dense)
    lazy = pickle.loads(pickle.dumps(in_memory(plan, write))).overload
    np.testing.assert_array_equal(lazy.isel(time=[42, 40], node=slice(550, 2, -1)), dense[[42, 40], 550:2:-1])
    assert lazy[42, 550] == 3 and lazy[:0].to_numpy().shape == (0, 600)


def test_a_compact_store_with_no_numbers_has_its_metadata_once(tmp_path):
    stored(path := tmp_path / "a.zarr", layout(0), lambda out: None, compact=True)
    assert files(path) == ["node/c.0", "node_name/c.0", "scenario/c.0", "zarr.json"]


def test_a_draft_with_a_block_missing_is_refused(tmp_path):
    Draft(tmp_path, layout(40), shared=True).arrays["status"][:32] = 1
    with pytest.raises(OSError, match="never written"):
        Draft(tmp_path, layout(40), shared=True).dataset()


def test_a_pack_keeps_the_results_that_are_not_made_again(tmp_path):
    pack, cube = tmp_path / "elm/results.npz", in_memory(layout(40), scattered)
    write_pack(pack, pack, dict.fromkeys(("a.zarr", "b.zarr"), RECORD), {"a.zarr": cube, "b.zarr": cube}, np.empty(0))
    write_pack(tmp_path / "draft", pack, {"b.zarr": RECORD}, {"b.zarr": cube.isel(time=[3])}, np.empty(0))
    (tmp_path / "draft").replace(pack)
    xr.testing.assert_identical(open_store(pack.with_name("a.zarr")), cube)
    xr.testing.assert_identical(open_store(pack.with_name("b.zarr")), cube.isel(time=[3]))


def test_multiples_of_the_load_shape_take_little_room_and_read_back_exactly(tmp_path):
    shape = np.random.default_rng(0).normal(size=8760).clip(-1) * (np.arange(8760) % 24 > 0)
    hourly = {"kw": shape / 7 * 1234.5 * 1e3, "export_kw": -3 * shape, "other": np.sqrt(np.abs(shape)).round(1)}
    hourly["unsolved"] = np.where(np.arange(8760) == 5, np.nan, hourly["other"])
    cube = xr.Dataset({name: ("time", values, {"units": "kW"}) for name, values in hourly.items()}, attrs=RECORD)
    pack = tmp_path / "elm/results.npz"
    write_pack(draft := tmp_path / "drafts/results.npz", pack, {"scan.zarr": RECORD}, {"scan.zarr": cube}, shape)
    publish_pack(draft, pack)
    assert pack.stat().st_size < shape.nbytes
    xr.testing.assert_identical(pickle.loads(pickle.dumps(open_store(pack.with_name("scan.zarr")))), cube)
