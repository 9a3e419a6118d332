"""The distinct hourly profiles of one feeder."""

from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from models.arrays import FloatArray, IntArray
from models.errors import LmvError
from tasks.inputs.network.tables import PROFILES, Net, texts
from tasks.inputs.series.alignment import same_dates
from tasks.inputs.series.dates import LEAP_YEAR
from tasks.inputs.series.period import COMMON_YEAR, HOUR
from tasks.inputs.series.provider import Provider

CONSTANT = 0
NONE = -1


class Profiles:
    def __init__(self, series: Provider) -> None:
        self.series = series
        self.rows = [np.ones(len(series.time))]

    def add(self, values: FloatArray) -> int:
        self.rows.append(values)
        return len(self.rows) - 1

    def of_shape(self, shape: str | None) -> int:
        """The dataset over its peak; a constant without one."""
        values = self.series.values(shape) if shape else self.rows[CONSTANT]
        if values.max() <= 0:
            remedy = (
                "If it is metered as an outflow, set the dataset's `scale: -1`" if values.any() else "Check its column"
            )
            raise LmvError(f"The shape `{shape}` is never above 0 in the study, so it has no peak. {remedy}.")
        return self.add(values / values.max())

    def of_network(self, net: Net, kind: str, column: str) -> IntArray:
        """By element, the profile that came with the network, or NONE. These are typical years."""
        names, shipped = texts(net[kind], column), net.get(PROFILES) or {}
        followed = np.full(len(names), NONE)
        rows: dict[int, IntArray] = {}
        for name in sorted(shipped.keys() & set(names.tolist())):
            if (hours := len(shipped[name])) not in rows:
                year = LEAP_YEAR if hours == 8784 else COMMON_YEAR
                dates = same_dates(self.series.time, ZoneInfo(self.series.study.timezone), year)
                rows[hours] = ((dates - pd.Timestamp(year, 1, 1)) // HOUR).to_numpy()
            followed[names == name] = self.add(shipped[name][rows[hours]])
        return followed

    def scaled(self, profile: IntArray, factor: float) -> IntArray:
        """New profiles, as the old ones may be shared with elements that are not scaled."""
        if factor == 1:
            return profile
        distinct, position = np.unique(profile, return_inverse=True)
        return np.array([self.add(factor * self.rows[row]) for row in distinct], np.int64)[position]
