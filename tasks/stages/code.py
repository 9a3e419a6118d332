"""The code of each stage that writes a store."""

from typing import Protocol

import xarray as xr

from tasks.stages import decide, mcc, price, procure, scan, value
from tasks.study.context import Context
from tasks.study.cubes import Arrays, Layout
from tasks.study.figures import Figures


class StageCode(Protocol):
    def layout(self, context: Context) -> Layout:
        """What the store holds."""

    def fill(self, context: Context, plan: Layout, out: Arrays, rows: slice) -> None:
        """Compute one block of it, or all of it if the stage is not mapped."""

    def describe(self, context: Context, result: xr.Dataset, /) -> Figures:
        """Sum it up."""


CODE: dict[str, StageCode] = {
    "scan": scan,
    "mcc": mcc,
    "price": price,
    "procure": procure,
    "value": value,
    "decide": decide,
}
