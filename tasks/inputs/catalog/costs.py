"""What a catalog may say about money: the utility's finance, the cost of a resource, and bids."""

from typing import Annotated, Literal, Self

from pydantic import AliasChoices, Field, model_validator

from tasks.inputs.catalog.fields import Bus, Count, NonNegative, Number, Positive, Rate, Section, Year, setting

Life = Annotated[Number, Field(ge=1, le=200)]
Inflation = Annotated[Number, Field(gt=-0.5, lt=1)]
Availability = Annotated[Number, Field(gt=0, le=1)]
Node = Annotated[Bus, Field(validation_alias=AliasChoices("node", "bus"))]
Phase = Literal["a", "b", "c"]
USUAL_LIFE_YEARS = 15.0


class Finance(Section):
    discount_rate: Rate = setting("The nominal rate for present values.")
    inflation: Inflation = setting("The yearly rise in the cost of wires, DER and bids.", 0.0)
    life_years: Life = setting("The life of the project.", 40.0)
    revenue_requirement: Annotated[Positive, Field(le=10)] = setting("What customers pay, over the cost.", 1.0)
    om_share: Rate = setting("The project's yearly O&M, as a share of its cost.", 0.0)


class Cost(Section):
    per_kw: NonNegative = setting("The capital cost of each kW.", 0.0)
    per_kwh: NonNegative = setting("The capital cost of each kWh that it can deliver.", 0.0)
    fixed: NonNegative = setting("The capital cost of each site.", 0.0)
    life_years: Life | None = setting("For how long it serves.", None)
    credit: Annotated[Number, Field(ge=0, le=1)] = setting("The share of capital that a grant pays.", 0.0)
    per_kw_year: NonNegative = setting("O&M, or a capacity payment.", 0.0)
    per_mwh: NonNegative = setting("The price of each MWh delivered.", 0.0)
    redeploy: bool = setting("It moves on when it is no longer needed, and is paid only until then.", False)

    @property
    def has_capital(self) -> bool:
        return bool(self.per_kw or self.per_kwh or self.fixed)


class Bid(Section):
    name: Annotated[str, Field(min_length=1)] = setting("A name that no other bid of the feeder has.")
    node: Node = setting("The index or the name of its bus.")
    phase: Phase | None = setting("Its phase, if not every phase of its bus.", None)
    resource: str | None = setting("One of `resources`, or a kind. With none it is real power on call.", None)
    kw: Positive = setting("The most that is offered.")
    per_kw_year: NonNegative = setting("The price of each kW that is accepted.", 0.0)
    per_mwh: NonNegative = setting("The price of each MWh delivered.", 0.0)
    divisible: bool = setting("If false, it is accepted whole or not at all.", True)
    first_year: Year | None = setting("The first year in which it may be signed.", None)
    term_years: Annotated[Count, Field(le=50)] = setting("For how long it is then paid.", 1)
    escalation: Inflation | None = setting("The yearly rise of its prices, if not inflation.", None)
    min_kw: NonNegative = setting("The least that may be accepted.", 0.0)
    availability: Availability | None = setting("The share of its kW that counts, if not its resource's.", None)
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
