"""What a catalog may say about money: the utility's finance, the cost of a resource, and bids."""

from typing import Annotated, Literal

from pydantic import AliasChoices, Field

from tasks.inputs.catalog.fields import Bus, NonNegative, Number, Positive, Rate, Section

Life = Annotated[Number, Field(ge=1, le=200)]
Phase = Literal["a", "b", "c"]
USUAL_LIFE_YEARS = 15.0


class Finance(Section):
    discount_rate: Rate
    inflation: Annotated[Number, Field(gt=-0.5, lt=1)] = 0.0
    life_years: Life = 40.0
    revenue_requirement: Annotated[Positive, Field(le=10)] = 1.0
    om_share: Rate = 0.0


class Cost(Section):
    per_kw: NonNegative = 0.0
    per_kwh: NonNegative = 0.0  # that it can deliver
    fixed: NonNegative = 0.0  # for each site
    life_years: Life | None = None
    credit: Annotated[Number, Field(ge=0, le=1)] = 0.0
    per_kw_year: NonNegative = 0.0
    per_mwh: NonNegative = 0.0

    @property
    def has_capital(self) -> bool:
        return bool(self.per_kw or self.per_kwh or self.fixed)


class Bid(Section):
    name: Annotated[str, Field(min_length=1)]
    node: Annotated[Bus, Field(validation_alias=AliasChoices("node", "bus"))]
    phase: Phase | None = None  # None is every phase of its bus
    resource: str | None = None  # one of `resources`, or a kind with its defaults; None is real power on call
    kw: Positive
    per_kw_year: NonNegative = 0.0
    per_mwh: NonNegative = 0.0
    divisible: bool = True
    row: Annotated[str, Field(exclude=True)] = ""  # where it was read, for errors

    @property
    def place(self) -> str:
        return f"{self.row or 'the bid'} ({self.name})"

    @property
    def where(self) -> str:
        return f"bids: {self.place}"
