"""The distinct hourly profiles of one feeder."""

from functools import cache, partial

import numpy as np

from models.arrays import FloatArray, IntArray
from models.errors import LmvError
from tasks.inputs.network.tables import PROFILES, Net, texts
from tasks.inputs.series.period import typical_hours
from tasks.inputs.series.provider import Provider

CONSTANT = 0
NONE = -1


class Profiles:
    def __init__(self, series: Provider) -> None:
        self.series = series
        self.rows = [np.ones(len(series.time))]
        self.typical_hours = cache(partial(typical_hours, series.time, series.study.timezone))

    def add(self, values: FloatArray) -> int:
        self.rows.append(values)
        return len(self.rows) - 1

    def of_shape(self, shape: str | None) -> int:
        """Add a dataset divided by its peak, or a constant if none is named."""
        values = self.series.values(shape) if shape else self.rows[CONSTANT]
        if values.max() <= 0:
            as_outflow = "If it is metered as an outflow, set the dataset's `scale: -1`"
            remedy = as_outflow if values.any() else "Check its column"
            raise LmvError(f"The shape `{shape}` is never above 0 in the study, so it has no peak. {remedy}.")
        return self.add(values / values.max())

    def of_network(self, net: Net, kind: str, column: str) -> IntArray:
        """Return for each element the profile that came with the network, or NONE. These are typical years."""
        names, shipped = texts(net[kind], column), net.get(PROFILES) or {}
        followed = np.full(len(names), NONE)
        for name in sorted(shipped.keys() & set(names.tolist())):
            followed[names == name] = self.add(shipped[name][self.typical_hours(len(shipped[name]))])
        return followed

    def scaled(self, profile: IntArray, factor: float) -> IntArray:
        """Return scaled copies of these profiles, as they may be shared with elements that are not scaled."""
        if factor == 1:
            return profile
        distinct, position = np.unique(profile, return_inverse=True)
        return np.array([self.add(factor * self.rows[row]) for row in distinct], np.int64)[position]
