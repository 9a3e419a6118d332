"""Running small studies, in memory and through the command."""

import csv
import os
import signal
import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import xarray as xr
import yaml
from zarr.storage import LocalStore

import lmv
from tests.support import networks

ROOT = Path(__file__).parents[2]
LMV = str(Path(sys.executable).with_name("lmv"))
STORES = ("scan", "mcc", "lmv", "procurement", "value", "decision")


def hourly(*values):
    return pd.Series(values, pd.date_range("2021-07-01", periods=len(values), freq="h"), dtype=float)


def evaluate(net, load=(1.0,), price=40.0, project=None, **settings):
    """`lmv.evaluate` on a few hours. Its warnings stay in the result."""
    price = hourly(*price) if isinstance(price, tuple | list) else price
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lmv.LmvWarning)
        project = {"cost": 1000} if project is None else project
        return lmv.evaluate(net, None if load is None else hourly(*load), price, project, **settings)


ALL_YEAR = {"shape": "constant"}
as_in_paper = partial(evaluate, root_voltage="highest", generation=ALL_YEAR)  # its Opt1, with sgens always running


def said(result, *words):
    """Whether one warning has all these words."""
    return any(all(word in warning for word in words) for warning in result.warnings)


class Study:
    """A folder with two days of data and two feeders: `hot` overloads and `cool` does not."""

    def __init__(self, folder):
        self.folder, self.results = Path(folder), Path(folder) / "results"

    def create(self):
        self.folder.mkdir(parents=True, exist_ok=True)
        clock = np.arange(48)
        table = {"load": 0.7 + 0.3 * np.sin(np.pi * clock / 24) ** 2, "lmp": 30.0 + clock}
        for name, values in table.items():
            hourly(*values).rename(name).rename_axis("time").to_csv(self.folder / f"{name}.csv")
        self.save_network("hot", networks.chain())
        self.save_network("cool", networks.chain(amps=(400, 400, 400)))
        self.write(
            {
                "study": {"start": "2021-07-01", "end": "2021-07-02"},
                "datasets": {name: {"path": f"{name}.csv", "column": name} for name in table},
                "defaults": {"price": "lmp", "load": {"shape": "load"}},
                "feeders": {name: {"network": f"{name}.json", "project": {"cost": 20000}} for name in ("hot", "cool")},
            }
        )
        return self

    def save_network(self, name, net):
        pp.to_json(net, str(self.folder / f"{name}.json"))

    @property
    def catalog(self):
        return self.folder / "data_catalog.yaml"

    def write(self, document):
        self.catalog.write_text(yaml.safe_dump(document, sort_keys=False))

    def set(self, key, value):
        """Set a key such as `feeders/hot/project`. None removes it."""
        document = section = yaml.safe_load(self.catalog.read_text())
        *parents, last = key.split("/")
        for parent in parents:
            section = section.setdefault(parent, {})
        section[last] = value
        if value is None:
            del section[last]
        self.write(document)

    def lmv(self, *arguments, code=0, env=None):
        """What the command printed."""
        done = subprocess.run(
            [LMV, *map(str, arguments)], cwd=self.folder, text=True, capture_output=True, env=os.environ | (env or {})
        )
        assert done.returncode == code, done.stdout + done.stderr
        return done.stdout + done.stderr

    def start(self, *arguments, env=None):
        return subprocess.Popen(
            [LMV, *arguments], cwd=self.folder, text=True, stdout=subprocess.PIPE, stderr=subprocess.STDOUT,
            env=os.environ | (env or {}), start_new_session=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job ignores it
        )  # fmt: skip

    def open(self, feeder, store):
        return xr.open_zarr(LocalStore(self.results / feeder / f"{store}.zarr", read_only=True)).load()

    def summary(self):
        """By feeder, the row of its last scenario."""
        with (self.results / "summary.csv").open() as file:
            return {row["feeder"]: row for row in csv.DictReader(file)}

    def assert_same_numbers(self, other, feeders=("hot", "cool")):
        for feeder in feeders:
            for store in STORES:
                xr.testing.assert_equal(self.open(feeder, store), other.open(feeder, store))
