"""What a catalog may say of a dataset."""

from typing import Literal

from tasks.inputs.catalog.fields import Encoding, Section, UnitName, Year, Zone


class Dataset(Section):
    path: str
    column: str | None = None
    where: dict[str, str | bool] = {}
    timezone: Zone | None = None
    stamps: Literal["beginning", "ending"] | None = None
    time: str | tuple[str, ...] = ()
    date_order: Literal["day_first", "month_first"] | None = None
    hour_numbers: Literal["clock", "elapsed"] | None = None
    sheet: str | None = None
    encoding: Encoding | None = None
    decimal: Literal[".", ","] | None = None
    unit: UnitName | None = None
    fill: Literal["linear", "previous", "zero"] | None = None
    from_year: Literal["typical"] | Year | None = None
    align: Literal["dates", "weekdays"] = "dates"
