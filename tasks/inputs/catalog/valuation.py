"""What a catalog may say about real DERs and the years ahead."""

from typing import Annotated, Literal, Self

from pydantic import AliasChoices, Field, model_validator

from models.errors import listing
from tasks.inputs.catalog.fields import Bus, Count, Number, Positive, PowerFactor, Rate, Section

SUNLIT = ("profile", "full_output_at")
STORAGE = ("power", "hours", "efficiency", "reactive")
KINDS = {
    "pv": (*SUNLIT, "reactive"),
    "battery": STORAGE,
    "pv_battery": (*SUNLIT, *STORAGE, "grid_charging"),
    "demand_response": ("max_events", "max_event_hours", "power_factor"),
    "ev": ("arrive", "depart", "hours"),
    "fixed": (*SUNLIT, "power_factor"),
}
ClockHour = Annotated[int, Field(ge=0, le=24, strict=True)]


class Resource(Section):
    kind: Literal["pv", "battery", "pv_battery", "demand_response", "ev", "fixed"]
    profile: str | None = None
    full_output_at: Positive | None = None
    reactive: bool = True
    power: Annotated[Positive, Field(le=1)] = 1.0
    hours: Annotated[Positive, Field(le=168)] = 4.0
    efficiency: Annotated[Number, Field(gt=0, le=1)] = 0.88
    grid_charging: bool = True
    max_events: Count = 10
    max_event_hours: Annotated[Count, Field(le=24)] = 4
    power_factor: PowerFactor = 1.0
    arrive: ClockHour = 18
    depart: ClockHour = 7

    @model_validator(mode="after")
    def _fits_its_kind(self) -> Self:
        if idle := sorted(self.model_fields_set - {"kind", *KINDS[self.kind]}):
            takes = listing(f"`{key}`" for key in KINDS[self.kind])
            raise ValueError(f"`{idle[0]}` does not apply to the kind {self.kind}, which takes {takes}. Remove it")
        if self.kind.startswith("pv") and self.profile is None:
            raise ValueError("PV needs a `profile`. Name a dataset of irradiance or of PV output")
        if self.kind == "ev" and self.hours > self.stay:
            raise ValueError(f"{self.hours:g} hours of charging do not fit in a stay of {self.stay}. Lower `hours`")
        return self

    @property
    def stay(self) -> int:
        """The hours for which a vehicle is plugged in."""
        return (self.depart - self.arrive) % 24 or 24


class Member(Section):
    resource: str
    node: Annotated[Bus, Field(validation_alias=AliasChoices("node", "bus"))]
    kw: Positive


class Horizon(Section):
    years: Annotated[Count, Field(le=50)]
    growth: Annotated[Number, Field(gt=-0.5, le=0.5)]
    discount_rate: Rate
