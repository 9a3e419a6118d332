"""What a catalog may say about the wires: projects, their annual cost, seasons and switching."""

from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from models.errors import listing
from tasks.inputs.catalog.contingencies import Operations
from tasks.inputs.catalog.fields import Bus, Count, NonNegative, Positive, Rate, Section

REST_OF_THE_YEAR = "other months"


class Upgrade(Section):
    branch: str
    cost: NonNegative
    added_ampacity_a: Positive | None = None
    added_mva: Positive | None = None
    lead_years: Annotated[int, Field(ge=0, le=20, strict=True)] | None = None  # None is the horizon's

    @model_validator(mode="after")
    def _one_size(self) -> Self:
        if (self.added_ampacity_a is None) == (self.added_mva is None):
            raise ValueError("give either `added_ampacity_a` or `added_mva`")
        return self


class Project(Section):
    upgrades: tuple[Upgrade, ...] = ()
    cost: NonNegative | None = None
    cost_by_asset: dict[str, NonNegative] = {}  # or by branch; each buys just what its overload needs
    voltage_cost: NonNegative | None = None
    divisible: bool = True

    @field_validator("upgrades")
    @classmethod
    def _each_branch_once(cls, upgrades: tuple[Upgrade, ...]) -> tuple[Upgrade, ...]:
        branches = [upgrade.branch for upgrade in upgrades]
        if repeated := sorted({branch for branch in branches if branches.count(branch) > 1}):
            raise ValueError(f"{listing(repeated)} is listed twice. Give each branch one upgrade")
        return upgrades


class UnitCosts(Section):
    line_per_km: Positive | None = None
    trafo_per_mva: Positive | None = None


class Financing(Section):
    discount_rate: Rate
    life_years: Annotated[Count, Field(le=200)]
    carrying_charge: Rate = 0.0

    @property
    def annual_share(self) -> float:
        """The capital recovery factor, and the charge for upkeep and tax."""
        rate, life = self.discount_rate, self.life_years
        return (rate / (1 - (1 + rate) ** -life) if rate else 1 / life) + self.carrying_charge


class Season(Section):
    months: Annotated[tuple[Annotated[Count, Field(le=12)], ...], Field(min_length=1)]
    ampacity_a: dict[str, Positive] = {}
    rating_mva: dict[str, Positive] = {}


class Reconfiguration(Section):
    switches: Literal["all", "lines"] | Annotated[tuple[Bus, ...], Field(min_length=1)]
    by: Literal["year", "season"] = "year"
    ties: bool | None = None
    max_operations: Operations = 4  # of a transfer through ties

    @property
    def uses_ties(self) -> bool:
        """Unless the catalog says, those that it lists one by one."""
        return isinstance(self.switches, tuple) if self.ties is None else self.ties
