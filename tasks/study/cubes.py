"""The shape of a stored result: its coordinates and variables, before any number is in it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from models.arrays import IntArray
from models.network.interface import Network
from models.status import HourStatus, SolvedBy
from tasks.study.sparse_hours import SparseHours

Arrays = Mapping[str, Any]  # numpy or zarr arrays, by variable


class Variable(NamedTuple):
    dims: tuple[str, ...]
    units: str
    long_name: str
    dtype: str = "float64"
    codes: type[IntEnum] | None = None
    sparse: bool = False  # it is mostly zeros, so one task fills it as `SparseHours`
    row_by_row: bool = False  # each index of its first dimension is written by another task

    @property
    def blank(self) -> float:
        """Return what an hour holds until it is solved."""
        return np.nan if self.dtype == "float64" and not self.sparse else 0

    @property
    def attrs(self) -> dict[str, Any]:
        attrs: dict[str, Any] = {"units": self.units, "long_name": self.long_name}
        if self.codes:
            attrs["flag_values"] = [code.value for code in self.codes]
            attrs["flag_meanings"] = " ".join(code.name.lower() for code in self.codes)
        return attrs

    def allocate(self, shape: tuple[int, ...]) -> np.ndarray | SparseHours:
        return SparseHours(shape) if self.sparse else np.full(shape, self.blank, self.dtype)

    def holding(self, values: np.ndarray | SparseHours) -> xr.Variable:
        data = values.lazily() if isinstance(values, SparseHours) else values
        return xr.Variable(self.dims, data, self.attrs, fastpath=True)  # its checks would double the time


def in_currency(variables: dict[str, Variable], label: str) -> dict[str, Variable]:
    return {name: spec._replace(units=spec.units.replace("$", label)) for name, spec in variables.items()}


def outcome_variables(*dims: str) -> dict[str, Variable]:
    return {
        "status": Variable(dims, "1", "outcome of the hour", "int8", HourStatus),
        "solved_by": Variable(dims, "1", "method that gave the numbers of the hour", "int8", SolvedBy),
    }


@dataclass(frozen=True)
class Layout:
    coords: dict[str, xr.Variable]
    variables: dict[str, Variable]
    block_hours: int = 1  # the length of a chunk, so that tasks which each fill a block never share one
    hours: IntArray = field(default_factory=lambda: np.empty(0, np.int64))  # positions in the study's time
    parts: int = 0  # for a stage that is divided by its pieces of work, and not by hours
    block_nodes: int = 0  # the length of a chunk along `node`, if each of those pieces fills a run of nodes

    def shape(self, variable: Variable) -> tuple[int, ...]:
        return tuple(len(self.coords[dim]) for dim in variable.dims)

    def blocks(self) -> list[slice]:
        if self.parts:
            return [slice(part, part + 1) for part in range(self.parts)]
        count = len(self.hours)
        return [slice(start, min(start + self.block_hours, count)) for start in range(0, count, self.block_hours)]

    def of_block(self, rows: slice) -> "Layout":
        return Layout(self.coords | {"time": self.coords["time"][rows]}, self.variables)

    def allocate(self) -> Arrays:
        return {name: spec.allocate(self.shape(spec)) for name, spec in self.variables.items()}

    def dataset(self, arrays: Arrays) -> xr.Dataset:
        return xr.Dataset({name: spec.holding(arrays[name]) for name, spec in self.variables.items()}, self.coords)


def block_hours(nodes: int, cells: int, fewest: int, most: int) -> int:
    """Return the hours in a block of about `cells` node-hours."""
    return int(np.clip(cells // nodes // fewest * fewest, fewest, most))


def label_coord(dim: str, values: Any, long_name: str) -> xr.Variable:
    values = np.asarray(values)
    values = values if values.dtype.kind == "i" else values.astype(object)
    return xr.Variable(dim, values, {"units": "1", "long_name": long_name}, fastpath=True)  # or pandas looks for dates


def time_coords(time: pd.DatetimeIndex, dim: str = "time") -> dict[str, xr.Variable]:
    encoding = {"units": "seconds since 1970-01-01", "calendar": "proleptic_gregorian", "dtype": "int64"}
    hours = time.to_numpy("datetime64[ns]")
    return {dim: xr.Variable(dim, hours, {"long_name": "hour beginning, UTC"}, encoding, fastpath=True)}


def node_coords(network: Network, chosen: IntArray | slice = slice(None)) -> dict[str, xr.Variable]:
    return {
        "node": label_coord("node", network.buses.label[chosen], "pandapower bus index"),
        "node_name": label_coord("node", network.buses.name[chosen], "bus name"),
    }


def branch_coords(network: Network, chosen: IntArray | slice = slice(None)) -> dict[str, xr.Variable]:
    return {
        "branch": label_coord("branch", network.branches.label[chosen], "pandapower table and index"),
        "branch_name": label_coord("branch", network.branches.name[chosen], "branch name"),
    }
