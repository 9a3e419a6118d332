"""What a catalog may say about money: the utility's finance, the cost of a resource, and bids."""

from typing import Annotated, Literal, Self

from pydantic import AliasChoices, Field, model_validator

from tasks.inputs.catalog.fields import Bus, Count, NonNegative, Number, Positive, Rate, Section, Year

Life = Annotated[Number, Field(ge=1, le=200)]
Inflation = Annotated[Number, Field(gt=-0.5, lt=1)]
Phase = Literal["a", "b", "c"]
USUAL_LIFE_YEARS = 15.0


class Finance(Section):
    discount_rate: Rate
    inflation: Inflation = 0.0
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
    redeploy: bool = False  # it moves on when it is no longer needed, and is paid for only until then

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
    first_year: Year | None = None  # in which it may be signed
    term_years: Annotated[Count, Field(le=50)] = 1
    escalation: Inflation | None = None  # of its prices, from the study's year; None is inflation
    min_kw: NonNegative = 0.0
    row: Annotated[str, Field(exclude=True)] = ""  # where it was read, for errors

    @model_validator(mode="after")
    def _least_within_most(self) -> Self:
        if self.min_kw > self.kw:
            raise ValueError(f"`min_kw`, {self.min_kw:g}, is above `kw`, {self.kw:g}. Lower it")
        return self

    @property
    def place(self) -> str:
        return f"{self.row or 'the bid'} ({self.name})"

    @property
    def where(self) -> str:
        return f"bids: {self.place}"
