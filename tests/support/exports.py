"""Exported files, read back and set against the stores that they came from."""

import json

import numpy as np
import pandas as pd
import xarray as xr

import lmv


def assert_exports_equal_stores(study, folder, kind):
    """Every variable of every cube is in exactly one file, with its labels and numbers."""
    for feeder, cubes in lmv.open_results(study.results).children.items():
        for cube, node in cubes.children.items():
            stored = node.to_dataset().load()
            if kind == "netcdf":
                exported = _assert_netcdf(folder / feeder / f"{cube}.nc", stored) if stored.data_vars else []
            else:
                paths = [*(folder / feeder).glob(f"{cube}_by_*.{kind}"), *(folder / feeder).glob(f"{cube}.{kind}")]
                exported = [name for path in paths for name in _assert_table(path, stored)]
            assert sorted(exported) == sorted(stored.data_vars), (feeder, cube)


def _assert_netcdf(path, stored):
    with xr.open_dataset(path) as exported:
        for name, values in stored[list(stored.data_vars)].variables.items():
            assert exported[name].dims == values.dims
            np.testing.assert_array_equal(exported[name].values.tolist(), values.values.tolist(), f"{path}: {name}")
        for key, value in stored.attrs.items():
            assert exported.attrs[key] in (value, json.dumps(value)) or value != value, (path, key)
        return list(exported.data_vars)


def _assert_table(path, stored):
    is_csv = path.suffix == ".csv"
    table = pd.read_csv(path, dtype=str, keep_default_na=False) if is_csv else pd.read_parquet(path)
    names = [name for name in table if name in stored.data_vars]
    like = stored[names[0]]
    assert set(like.dims) <= set(table)
    for name in table:
        values, column = stored[name].broadcast_like(like).transpose(*like.dims), table[name]
        expected = values.values.ravel()
        if "flag_meanings" in values.attrs:
            meanings = values.attrs["flag_meanings"].split()
            expected = [meanings[values.attrs["flag_values"].index(code)] for code in expected]
        elif expected.dtype.kind == "M":
            column = pd.to_datetime(column, utc=True).dt.tz_localize(None)
        elif is_csv and expected.dtype.kind in "iufb":
            column = [float({"": "nan", "True": 1, "False": 0}.get(cell, cell)) for cell in column]
        np.testing.assert_array_equal(np.array(list(column), np.asarray(expected).dtype), expected, f"{path}: {name}")
    return names
