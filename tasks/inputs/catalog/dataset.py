"""What a catalog may say of a dataset."""

from datetime import date
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, field_validator, model_validator

from tasks.inputs.catalog.fields import Encoding, Moment, Number, Section, UnitName, Year, Zone


class Span(Section):
    """Read as the study's period is: a day as `end` counts whole, and an hour as `end` is the last."""

    start: Moment
    end: Moment

    @model_validator(mode="before")
    @classmethod
    def _short_forms(cls, given: Any) -> Any:
        if isinstance(given, str):
            given = [part.strip() for part in given.replace(" to ", "/").split("/")]
        if isinstance(given, date):
            given = [given]
        if isinstance(given, list | tuple) and len(given) in (1, 2):
            return {"start": given[0], "end": given[-1]}
        if not isinstance(given, dict | Span):
            raise ValueError("give a day, an hour, or a span such as {start: 2024-05-08, end: 2024-05-11}")
        return given

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.end.isoformat() < self.start.isoformat()[: len(self.end.isoformat())]:
            raise ValueError("`end` is before `start`. Swap them")
        if self.start.year < 1902 or self.end.year > 2199:
            raise ValueError("it lies outside the years 1902 to 2199. Correct it")
        return self


class Dataset(Section):
    path: str
    column: str | None = None
    meter_column: str | None = None
    where: dict[str, str | bool] = {}
    timezone: Zone | None = None
    stamps: Literal["beginning", "ending"] | None = None
    time: str | tuple[str, ...] = ()
    date_order: Literal["day_first", "month_first"] | None = None
    hour_numbers: Literal["clock", "elapsed"] | None = None
    skipped_hour: Literal["drop"] | None = None
    sheet: str | None = None
    encoding: Encoding | None = None
    decimal: Literal[".", ","] | None = None
    unit: UnitName | None = None
    scale: Number = 1.0
    fill: Literal["linear", "previous", "zero", "like_days"] | None = None
    outliers: Literal["mend", "keep"] | None = None
    exclude: Annotated[
        tuple[Span, ...], BeforeValidator(lambda given: given if isinstance(given, list | tuple) else [given])
    ] = ()
    from_year: Literal["typical"] | Year | None = None
    align: Literal["dates", "weekdays"] = "dates"

    @field_validator("scale")
    @classmethod
    def _keeps_something(cls, scale: float) -> float:
        if scale == 0:
            raise ValueError("0 would leave nothing. Give another factor, such as -1")
        return scale
