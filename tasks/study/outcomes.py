"""What a result's `status` says of its hours."""

import numpy as np
import xarray as xr

from models.errors import counted
from models.status import NO_ANSWER, HourStatus
from tasks.inputs.series.period import hour_ranges


def unanswered(status: xr.DataArray) -> int:
    return int(np.isin(status.to_numpy(), np.array(NO_ANSWER, np.int8), kind="sort").sum())


def status_warnings(status: xr.DataArray, words: dict[HourStatus, str]) -> list[str]:
    """Return a warning for each of these statuses that some hour has."""
    hours = {what: status.indexes["time"][status.to_numpy() == code] for code, what in words.items()}
    return [
        f"In {counted(len(times), 'hour')} {what} ({hour_ranges(times, most=3)} UTC)."
        for what, times in hours.items()
        if len(times)
    ]
