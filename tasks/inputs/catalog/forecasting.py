"""What a catalog may say about design weather, assets with no model, and forecasts."""

import re
from collections.abc import Sequence
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from tasks.inputs.catalog.fields import (
    Count,
    Encoding,
    Names,
    NonNegative,
    Number,
    Positive,
    PowerFactor,
    Rate,
    Section,
    Year,
    or_bare,
    setting,
)
from tasks.inputs.catalog.names import folded

GrowthRate = Annotated[Number, Field(gt=-0.5, le=0.5)]
YearlyGrowth = Annotated[Number, Field(gt=-1, le=1)]
Name = Annotated[str, Field(min_length=1)]
SeasonName = Literal["summer", "winter", "spring", "autumn"]
BASE = "base"
CENTRAL = re.compile(r"base|central|reference|expected|best|mid|med|most likely|normal")
ROUNDING = 0.011  # three cases of 0.33 each are whole


class DesignWeather(Section):
    temperature: str = setting("An hourly dataset that overlaps the load's history.")
    return_years: Annotated[Number, Field(ge=2, le=100)] = setting("Study a year of one in so many.", 10.0)
    peaks_are: Literal["measured", "normal", "design"] = setting("The weather that stated peaks stand for.", "measured")


class Loading(Section):
    rating_mw: Positive | None = setting("The rating in MW.", None)
    rating_mva: Positive | None = setting("The rating in MVA, which needs a `power_factor`.", None)
    peak_mw: Number | None = setting("The peak of the load, without losses.", None)

    @model_validator(mode="after")
    def _one_rating(self) -> Self:
        if self.rating_mw and self.rating_mva:
            raise ValueError("give either `rating_mw` or `rating_mva`")
        return self

    @property
    def is_rated(self) -> bool:
        return bool(self.rating_mw or self.rating_mva)

    def mva(self, power_factor: float) -> float | None:
        return self.rating_mw / power_factor if self.rating_mw else self.rating_mva


class Asset(Loading):
    """One with no model."""

    power_factor: PowerFactor | None = setting("The power factor of its load.", None)
    generation_mw: NonNegative = setting("Its generation, which follows `generation.shape`.", 0.0)
    kv: Positive = setting("The voltage that turns MVA into amps.", 12.47)
    firm_rating_mw: Positive | None = setting("Its rating with its largest unit out.", None)
    firm_rating_mva: Positive | None = setting("The same in MVA.", None)

    def firm_mva(self, power_factor: float) -> float | None:
        return self.firm_rating_mw / power_factor if self.firm_rating_mw else self.firm_rating_mva

    @model_validator(mode="after")
    def _knows_its_power_factor(self) -> Self:
        if self.rating_mva and not self.power_factor:
            raise ValueError("`rating_mva` needs the `power_factor` of the load. Add it, or give `rating_mw`")
        if self.firm_rating_mva and (self.firm_rating_mw or not self.power_factor):
            raise ValueError("give either `firm_rating_mw`, or `firm_rating_mva` with the `power_factor` of the load")
        return self


class AssetRow(Asset):
    feeder: Name
    parent: str | None = None
    shape: str | None = None
    growth: YearlyGrowth | None = None  # in place of the horizon's
    by_season: dict[SeasonName, Loading] = {}
    metered: bool = False  # the shape is this asset's own load, so that with no peak it is taken as it is
    modelled: bool = False  # it is studied on a model of its own, and is here only as load on its parent
    unread: str | None = None  # what its table has that could not be read


class Assets(Section):
    """One feeder of the study: an asset, and then those below it, depth first."""

    assets: Annotated[tuple[AssetRow, ...], Field(min_length=1)]
    in_table: bool = False  # one of many, which are studied in batches

    @model_validator(mode="after")
    def _one_tree(self) -> Self:
        path: list[str | None] = [None]
        for row in self.assets:
            while path and path[-1] != row.parent:
                path.pop()
            if not path or (row.parent is None and row is not self.assets[0]):
                raise ValueError(f"`{row.feeder}` does not follow its parent. List each asset, and then those below it")
            path.append(row.feeder)
        if len({folded(row.feeder) for row in self.assets}) < len(self.assets):
            raise ValueError("two assets have one name. Rename one")
        return self


class TableFile(Section):
    sheet: str | None = setting("The sheet of a workbook.", None)
    columns: dict[str, Annotated[Names, Field(min_length=1)]] = setting("The file's own header for each column.", {})
    units: dict[str, str] = setting("The unit of each column whose header gives none.", {})
    where: dict[str, str] = setting("Keep the rows with these values.", {})
    encoding: Encoding | None = setting("The text encoding, such as cp1252.", None)
    decimal: Literal[".", ","] | None = setting("The decimal mark.", None)


class FeederValues(TableFile):
    path: str = setting("A CSV or Excel file with a row for each feeder.")
    feeder_column: str = setting("The column of the feeders' names.", "feeder")


class TableOfLoads(TableFile):
    power_factor: PowerFactor | None = setting("The power factor of rows that give none.", None)
    kv: Positive | None = setting("The voltage of rows that give none.", None)


class AssetTable(TableOfLoads):
    assets: str = setting("A CSV or Excel table of ratings and peaks.")


class ForecastTable(TableOfLoads):
    path: str = setting("A CSV or Excel table of peaks or growth by feeder and year.")


class ForecastRow(Loading):
    year: Year = setting("The year that the row is for.")
    asset: str | None = None  # one below a bank, or the bank that a model follows; the feeder's own row has none
    case: str | None = setting("Its growth case. With none it holds for all.", None)
    season: SeasonName | None = setting("The season that the row is for.", None)
    growth: YearlyGrowth | None = setting("The rise from the year before.", None)
    generation_scale: NonNegative | None = setting("From that year on, a factor on all generation.", None)
    bank_peak_mw: Number | None = None  # in the study's year, of the bank that a model follows
    unread: str | None = None  # what its table has that could not be read


class GrowthCase(Section):
    growth: GrowthRate | None = setting("The yearly rise in load.", None)
    probability: Annotated[Number, Field(ge=0, le=1)] | None = setting("How likely the case is.", None)


class Horizon(Section):
    years: Annotated[Count, Field(le=50)] | None = setting("How many years to study, with the first.", None)
    growth: GrowthRate | None = setting("The yearly rise in load where the forecast is silent.", None)
    discount_rate: Rate | None = setting("The rate for present values.", None)
    lead_years: Annotated[int, Field(ge=0, le=20, strict=True)] = setting("The years from order to service.", 0)
    cases: dict[Name, Annotated[GrowthCase, or_bare(GrowthCase)]] = setting("Growth cases, by name.", {})
    case_known_in: Year | None = setting("The year at whose start the planner learns the case.", None)

    @field_validator("cases")
    @classmethod
    def _add_up(cls, cases: dict[str, GrowthCase]) -> dict[str, GrowthCase]:
        if len(set(map(folded, cases))) < len(cases):
            raise ValueError("two cases are spelt alike. Rename one")
        stated = [case.probability for case in cases.values() if case.probability is not None]
        if stated and len(stated) < len(cases):
            raise ValueError("give every case a `probability`, or none")
        if stated and abs(sum(stated) - 1) > ROUNDING:
            raise ValueError(f"the probabilities add up to {sum(stated):g}. Make that 1")
        return cases


def named_cases(horizon: Horizon | None, forecast: Sequence[ForecastRow]) -> dict[str, float | None]:
    """Return the cases with their probabilities. The main case comes first.

    That is the most probable, or the first that the horizon lists. Among those that only a forecast names, it is one
    that is called base, central or the like, or else the first in the alphabet.
    """
    if not (horizon and horizon.cases):
        named = sorted({row.case for row in forecast if row.case}, key=folded)
        named.sort(key=lambda case: not CENTRAL.match(folded(case)))
        replaced = {(row.asset, row.year) for row in forecast if row.case}
        if any(not row.case and (row.asset, row.year) in replaced for row in forecast):
            named.insert(0, next((case for case in named if folded(case) == BASE), BASE))  # the rows with no case
        return dict.fromkeys(named) or {"": None}
    total = sum(case.probability or 0.0 for case in horizon.cases.values())
    ranked = sorted(horizon.cases.items(), key=lambda case: -(case[1].probability or 0.0))
    return {name: None if case.probability is None else case.probability / total for name, case in ranked}
