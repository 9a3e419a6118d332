"""An exported CSV file against what pandas writes of the same table."""

import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tasks.commands.export import _csv


def written(dataset):
    _csv(dataset, file := io.BytesIO())
    return file.getvalue().decode()


@pytest.mark.parametrize("hours", [0, 2])
def test_awkward_cells_are_written_as_pandas_writes_them(hours):
    names = np.array(["a,b", 'say "hi"', "två\nrader", ""], object)
    kw = np.array([[0.0, np.nan, -3.0, 0.1 + 0.2], [np.inf, 1e22, 12345.678, 2.0]])[:hours]
    table = xr.Dataset(
        {"kw": (("time", "name"), kw), "count": (("time", "name"), np.ones(kw.shape, int))},
        {"time": pd.date_range("2018", periods=hours, freq="h"), "name": names},
    )
    frame = table.to_dataframe(["time", "name"]).reset_index()
    assert written(table) == frame.assign(time=frame.time.dt.tz_localize("UTC")).to_csv(index=False)


def test_a_lone_missing_value_keeps_its_row():
    assert written(xr.Dataset({"gap": np.nan})) == 'gap\n""\n'
