"""A synthetic year for a Midwestern city: weather first, then the loads, prices and sun that follow from it."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from models.arrays import FloatArray

SEED = 2018
ZONE = "America/Chicago"
LATITUDE = np.radians(41.9)
HEAT_WAVES = ((168, 3.0, 4.5), (199, 3.5, 5.0), (222, 2.5, 4.0), (246, 2.2, 10.5))  # day of year, days, °C


def _bump(x: FloatArray, centre: float, width: float) -> FloatArray:
    return np.exp(-0.5 * ((x - centre) / width) ** 2)


def synthetic_year() -> pd.DataFrame:
    """Hourly `residential` and `commercial` load with a peak of 1, `lmp` in $/MWh and `solar` per unit of rating."""
    rng = np.random.default_rng(SEED)
    time = pd.date_range("2018-01-01", "2019-01-01", freq="h", tz=ZONE, inclusive="left")
    day, clock = np.arange(len(time)) / 24, time.hour.to_numpy(float)
    working = (time.dayofweek < 5) & ~time.strftime("%m-%d").isin(
        ["01-01", "05-28", "07-04", "09-03", "11-22", "12-25"]
    )

    def wander(memory_hours: float) -> FloatArray:
        keep = np.exp(-1 / memory_hours)
        return lfilter([np.sqrt(1 - keep**2)], [1, -keep], rng.standard_normal(len(time)))

    season = np.cos(2 * np.pi * (day - 201) / 365)
    celsius = 10.5 + 14 * season + 4.5 * np.cos(2 * np.pi * (clock - 15) / 24) + (3 - season) * wander(60)
    celsius += sum(rise * _bump(day, centre, width) for centre, width, rise in HEAT_WAVES)
    felt = lfilter([0.4], [1, -0.6], celsius)  # buildings lag the air
    cooling, heating = np.maximum(felt - 19, 0) / 15, np.maximum(10 - felt, 0) / 25

    at_home = 0.10 * _bump(clock, 7.5, 1.5) + 0.22 * _bump(clock, 19, 2.8) + 0.07 * ~working * _bump(clock, 13, 4)
    residential = 0.30 + at_home + cooling * (0.30 + 0.45 * _bump(clock, 16.5, 4)) + 0.12 * heating
    open_for_business = np.where(working, 1.0, 0.35) / (1 + np.exp(7.5 - clock)) / (1 + np.exp(clock - 18.5))
    commercial = 0.33 + 0.27 * open_for_business + cooling * (0.15 + 0.35 * open_for_business) + 0.06 * heating
    residential, commercial = (load * (1 + 0.015 * wander(3)) for load in (residential, commercial))

    system = (residential + commercial) / (residential + commercial).max()
    lmp = (9 + 38 * system + 42 * system**6) * np.exp(0.09 * wander(30) + 0.05 * wander(2))

    declination = np.radians(23.44) * np.sin(2 * np.pi * (day - 80) / 365)
    hour_angle = np.radians(15 * ((day % 1) * 24 + 0.5 - 12))  # solar time ignores the clock change
    height = np.sin(LATITUDE) * np.sin(declination) + np.cos(LATITUDE) * np.cos(declination) * np.cos(hour_angle)
    clear = 0.2 + 0.8 / (1 + np.exp(-1.5 * wander(14) - 0.8 - 2 * cooling))
    columns = {
        "residential": residential / residential.max(),
        "commercial": commercial / commercial.max(),
        "lmp": lmp,
        "solar": np.maximum(height, 0) ** 1.15 * clear,
    }
    return pd.DataFrame(columns, time.rename("time"))
