"""What a catalog may say about the wires: projects, their annual cost, seasons and switching."""

from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from models.errors import listing
from tasks.inputs.catalog.contingencies import Operations
from tasks.inputs.catalog.fields import Bus, Count, NonNegative, Positive, Rate, Section, setting

REST_OF_THE_YEAR = "other months"


class Upgrade(Section):
    branch: str = setting("The label or the name of the branch.")
    cost: NonNegative = setting("Its capital cost.")
    added_ampacity_a: Positive | None = setting("The amps that it adds.", None)
    added_mva: Positive | None = setting("In place of amps: the MVA that it adds.", None)
    lead_years: Annotated[int, Field(ge=0, le=20, strict=True)] | None = setting(
        "The years from its order to its service.", None
    )

    @model_validator(mode="after")
    def _one_size(self) -> Self:
        if (self.added_ampacity_a is None) == (self.added_mva is None):
            raise ValueError("give either `added_ampacity_a` or `added_mva`")
        return self


class Project(Section):
    upgrades: tuple[Upgrade, ...] = setting("Upgrades, each with its branch, cost and size.", ())
    cost: NonNegative | None = setting("One cost, shared among the other lines that overload.", None)
    cost_by_asset: dict[str, NonNegative] = setting("A cost for each named branch or asset.", {})
    voltage_cost: NonNegative | None = setting("The cost of curing every voltage violation.", None)
    divisible: bool = setting("If false, the lines that share `cost` are built together.", True)

    @field_validator("upgrades")
    @classmethod
    def _each_branch_once(cls, upgrades: tuple[Upgrade, ...]) -> tuple[Upgrade, ...]:
        branches = [upgrade.branch for upgrade in upgrades]
        if repeated := sorted({branch for branch in branches if branches.count(branch) > 1}):
            raise ValueError(f"{listing(repeated)} is listed twice. Give each branch one upgrade")
        return upgrades


class UnitCosts(Section):
    line_per_km: Positive | None = setting("The cost of rebuilding a km of line.", None)
    trafo_per_mva: Positive | None = setting("The cost of each MVA of a new transformer.", None)


class Financing(Section):
    discount_rate: Rate = setting("The rate of the capital recovery factor.")
    life_years: Annotated[Count, Field(le=200)] = setting("The life of the project.")
    carrying_charge: Rate = setting("The yearly share for upkeep and tax.", 0.0)

    @property
    def annual_share(self) -> float:
        """The capital recovery factor, and the charge for upkeep and tax."""
        rate, life = self.discount_rate, self.life_years
        return (rate / (1 - (1 + rate) ** -life) if rate else 1 / life) + self.carrying_charge


class Season(Section):
    months: Annotated[tuple[Annotated[Count, Field(le=12)], ...], Field(min_length=1)] = setting(
        "Its local months, from 1 to 12."
    )
    ampacity_a: dict[str, Positive] = setting("Its ratings in amps, by branch.", {})
    rating_mva: dict[str, Positive] = setting("Its ratings in MVA, by branch.", {})


class Reconfiguration(Section):
    switches: Literal["all", "lines"] | Annotated[tuple[Bus, ...], Field(min_length=1)] = setting(
        "Those that may be operated."
    )
    by: Literal["year", "season"] = setting("One configuration for the year, or one for each season.", "year")
    ties: bool | None = setting("Also move load to feeders on other sources.", None)
    max_operations: Operations = setting("The most switch operations in such a transfer.", 4)

    @property
    def uses_ties(self) -> bool:
        """Unless the catalog says, those that it lists one by one."""
        return isinstance(self.switches, tuple) if self.ties is None else self.ties
