"""What a catalog may say of a dataset."""

from datetime import date
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, field_validator, model_validator

from tasks.inputs.catalog.fields import Encoding, Moment, Number, Section, UnitName, Year, Zone, setting


class Span(Section):
    """Read as the study's period is: a day as `end` counts whole, and an hour as `end` is the last."""

    start: Moment = setting("The first day or hour.")
    end: Moment = setting("The last day or hour.")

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
    path: str = setting("A file, or a glob of files to join.")
    column: str | None = setting("The column of values, if there are several.", None)
    meter_column: str | None = setting("The column that names the meter of each row.", None)
    where: dict[str, str | bool] = setting("Keep the rows with these values.", {})
    timezone: Zone | None = setting("The zone of times that have no offset.", None)
    stamps: Literal["beginning", "ending"] | None = setting("Which end of its interval a time marks.", None)
    time: str | tuple[str, ...] = setting("The column, or the columns, that give the time.", ())
    date_order: Literal["day_first", "month_first"] | None = setting("How to read a date such as 01/02.", None)
    hour_numbers: Literal["clock", "elapsed"] | None = setting("How hours are numbered when clocks change.", None)
    skipped_hour: Literal["drop"] | None = setting("Drop an hour made up for the one that clocks skip.", None)
    sheet: str | None = setting("The sheet of a workbook.", None)
    encoding: Encoding | None = setting("The text encoding, such as cp1252.", None)
    decimal: Literal[".", ","] | None = setting("The decimal mark.", None)
    unit: UnitName | None = setting("Such as kW, MWh or $/kWh, if the header does not say.", None)
    scale: Number = setting("A factor on every value: -1 for load metered as an outflow.", 1.0)
    fill: Literal["linear", "previous", "zero", "like_days"] | None = setting("How to fill gaps.", None)
    outliers: Literal["mend", "keep"] | None = setting("Replace bad measurements, or accept them.", None)
    exclude: Annotated[
        tuple[Span, ...], BeforeValidator(lambda given: given if isinstance(given, list | tuple) else [given])
    ] = setting("Days, hours or spans to treat as gaps.", ())
    from_year: Literal["typical"] | Year | None = setting("The file's year to lay on the study's.", None)
    align: Literal["dates", "weekdays"] = setting("Keep the dates, or the days of the week.", "dates")

    @field_validator("scale")
    @classmethod
    def _keeps_something(cls, scale: float) -> float:
        if scale == 0:
            raise ValueError("0 would leave nothing. Give another factor, such as -1")
        return scale
