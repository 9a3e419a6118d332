"""From the hours of a study to a year."""

import numpy as np
import pandas as pd

from models.arrays import FloatArray


def yearly_weights(time: pd.DatetimeIndex) -> FloatArray:
    """Return each hour's weight in an average year: one over the times that the study holds its date and hour.

    From July 2018 to August 2019 there are two Julys, which count a half each, and one June. 29 February counts
    as the 28th does.
    """
    if time[-1] - time[0] < pd.Timedelta(days=365):
        return np.ones(len(time))
    month, day = time.month.to_numpy(), time.day.to_numpy()
    leap = (month == 2) & (day == 29)
    place = (month * 32 + day - leap) * 24 + time.hour.to_numpy()
    return 1 / np.maximum(np.bincount(place, ~leap), 1)[place]
