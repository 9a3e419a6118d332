"""The one driver that runs a stage: from a feeder's context to a dataset, in memory or in a draft store."""

from collections.abc import Iterable
from functools import partial
from importlib import import_module
from typing import Protocol, cast

import xarray as xr

from tasks.study.context import Context
from tasks.study.cubes import Arrays, Layout
from tasks.study.figures import Figures
from tasks.study.stages import STAGES


class StageModule(Protocol):
    """It may also have `finish(context, result)`, which returns by name the variables that derive from all blocks."""

    def layout(self, context: Context) -> Layout:
        """Return the coordinates and variables of the result."""

    def fill(self, context: Context, plan: Layout, out: Arrays, rows: slice) -> None:
        """Compute one block of the result, or all of it if the stage is not mapped."""

    def describe(self, context: Context, result: xr.Dataset, /) -> Figures:
        """Return the summary of the result."""


class Destination(Protocol):
    """Where a result is written while it is computed, if it may be too large for memory."""

    @property
    def arrays(self) -> Arrays: ...

    def dataset(self) -> xr.Dataset: ...


class StageDriver:
    def __init__(self, context: Context, stage: str) -> None:
        self.context, self.stage = context, stage
        self._module = cast(StageModule, import_module(f"tasks.stages.{stage}"))
        self.layout = self._module.layout(context)
        self.blocks = self.layout.blocks() if STAGES[stage].mapped else [slice(None)]

    def fill(self, arrays: Arrays, blocks: Iterable[slice]) -> None:
        for block in blocks:
            self._module.fill(self.context, self.layout, arrays, block)

    def run(self, destination: Destination | None = None, filled: bool = False) -> tuple[xr.Dataset, Figures]:
        """Return the result and its summary. `filled` says that other tasks have written every block already."""
        arrays = destination.arrays if destination else self.layout.allocate()
        self.fill(arrays, [] if filled else self.blocks)
        dataset = destination.dataset if destination else partial(self.layout.dataset, arrays)
        result = dataset()
        if (finish := getattr(self._module, "finish", None)) and (derived := finish(self.context, result)):
            for name, values in derived.items():
                arrays[name][...] = values
            result = dataset()
        return result, self._module.describe(self.context, result)
