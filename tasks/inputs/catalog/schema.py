"""What a catalog may say."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import Discriminator, Field, Tag, ValidationInfo, WithJsonSchema, field_validator, model_validator

from models.errors import LmvError, listing, suggestion
from models.solvers.choice import ENGINES
from tasks.inputs.catalog.contingencies import Contingencies
from tasks.inputs.catalog.costs import Bid, Finance
from tasks.inputs.catalog.dataset import Dataset as Dataset
from tasks.inputs.catalog.equipment import DesignRules, Equipment
from tasks.inputs.catalog.fields import (
    BLOCK,
    BY_SHAPE,
    SINGLE,
    Bus,
    Count,
    Moment,
    Names,
    NonNegative,
    Number,
    PerUnit,
    Positive,
    PowerFactor,
    Price,
    Section,
    Year,
    Zone,
    or_bare,
    setting,
    written_as,
)
from tasks.inputs.catalog.forecasting import (
    Asset,
    AssetRow,
    Assets,
    AssetTable,
    DesignWeather,
    ForecastRow,
    Horizon,
    named_cases,
)
from tasks.inputs.catalog.valuation import KINDS, Member, Resource, bid_problems
from tasks.inputs.catalog.wires import REST_OF_THE_YEAR, Financing, Project, Reconfiguration, Season, UnitCosts

BUILT_IN = ("pandapower:", "simbench:")
Annualization = Annotated[Annotated[Positive, Field(le=1), SINGLE] | Annotated[Financing, BLOCK], BY_SHAPE]
Bids = Annotated[tuple[Bid, ...], written_as(str | tuple[Bid, ...])]
EquipmentTable = Annotated[tuple[Equipment, ...], written_as(str | tuple[Equipment, ...])]


class Study(Section):
    year: Year | None = setting("The calendar year, in the study's time zone.", None)
    start: Moment | None = setting("In place of `year`: the first day or hour.", None)
    end: Moment | None = setting("The last day, or the last hour.", None)
    timezone: Zone = setting("The zone of the period, and of times with no offset.", "UTC")
    output: Annotated[str, Field(min_length=1)] = setting("The output folder, or an s3:// address.", "results")
    schedule: str | None = setting("A cron line for `lmv serve` and `lmv deploy`.", None)
    keep_runs: Annotated[Count, Field(ge=2)] | None = setting("How many runs keep their log.", None)
    currency: Annotated[str, Field(min_length=1, max_length=8)] = setting("The label on money.", "$")
    horizon: Horizon | None = setting("The years ahead, for every feeder.", None)

    @model_validator(mode="after")
    def _one_period(self) -> Self:
        if (self.start is None) != (self.end is None) or (self.year and self.start):
            raise ValueError("give either `year`, or both `start` and `end`")
        if self.start and self.end and self.end.isoformat() < self.start.isoformat()[: len(self.end.isoformat())]:
            raise ValueError("`end` is before `start`. Swap them")
        return self

    @field_validator("schedule")
    @classmethod
    def _cron(cls, schedule: str | None) -> str | None:
        if schedule is not None and not re.fullmatch(r"@\w+|([\w*/,#?-]+\s+){4,5}[\w*/,#?-]+", schedule.strip()):
            raise ValueError('give a cron line such as "0 2 * * 1": minute, hour, day, month and weekday')
        return schedule

    @property
    def has_period(self) -> bool:
        return bool(self.year or self.start)


class NetworkTables(Section):
    lines: str = setting("A CSV or Excel table of the lines.")
    loads: str = setting("A CSV or Excel table of the loads.")
    kv: Positive = setting("The voltage between phases.")
    root: str | None = setting("The substation's node, if not the one that no line feeds.", None)
    f_hz: Positive = setting("The frequency, for line charging.", 60.0)
    decimal: Literal[".", ","] | None = setting("The decimal mark of the tables.", None)


class SpotLoad(Section):
    bus: Bus = setting("The index or the name of its bus.")
    kw: Positive = setting("Its peak.")
    power_factor: PowerFactor = setting("Its power factor.", 1.0)
    shape: str | None = setting("The dataset that it follows. With none it is constant.", None)
    name: str = setting("What the results call it.", "spot load")
    year: Year | None = setting("The year in which it comes. It does not grow after that.", None)


class Generation(Section):
    shape: str | None = setting("A dataset for all generation, or `constant` to run what has no shape all year.", None)
    scale: NonNegative = setting("A factor on all generation.", 1.0)

    @property
    def dataset(self) -> str | None:
        """The shape `constant` names no dataset: it runs generation that has no shape all year."""
        return None if self.shape == "constant" else self.shape


class Load(Section):
    shape: str | None = setting("The dataset for every load that is in no class.", None)
    scale: NonNegative = setting("A further factor on all but spot loads.", 1.0)
    classes: dict[str, str] = setting("A dataset for each class of load.", {})
    class_column: str = setting("The column of the load table that holds the class.", "type")
    peak_mw: Positive | None = setting("Scale the loads so that their sum peaks at this, without losses.", None)
    growth: Annotated[Number, Field(gt=-1, le=1)] = setting("A further rise, applied once: 0.03 is 3%.", 0.0)
    metered_kw: Names = setting("Datasets with a column of real power for each load or bus.", ())
    metered_kvar: Names = setting("The same for reactive power.", ())
    power_factor: PowerFactor | None = setting("The power factor of loads that are metered in kW alone.", None)
    spot_loads: tuple[SpotLoad, ...] = setting("New loads, each with `bus` and `kw`.", ())
    weather: DesignWeather | None = setting("Study the load in design weather.", None)

    @model_validator(mode="after")
    def _keys_go_together(self) -> Self:
        if self.weather and (not self.shape or self.classes or self.metered_kw):
            raise ValueError("`weather` is fitted to the one history that all loads follow. Give `shape` alone")
        if (self.metered_kvar or self.power_factor) and not self.metered_kw:
            raise ValueError("`metered_kvar` and `power_factor` apply to metered loads. Add `metered_kw`")
        return self

    @property
    def metered(self) -> tuple[str, ...]:
        return self.metered_kw + self.metered_kvar


class NodeLimit(Section):
    max_kw: NonNegative = setting("The most real power at the bus.")
    max_kvar: NonNegative | None = setting("The most reactive power at the bus.", None)


Limits = Annotated[dict[str, NodeLimit], written_as(str | dict[str, NodeLimit])]


class Scenario(Section):
    nodes: Literal["all", "loads"] | tuple[Bus, ...] = setting("Where DER may stand.", "all")
    max_kw: NonNegative | Literal["service_transformer"] | None = setting("The most at each bus.", None)
    max_kvar: NonNegative | Literal["service_transformer"] | None = setting("The same in kVAr.", None)
    limits: Limits | None = setting("The most by bus, or the path of a table.", None)
    real: Literal["inject", "both"] = setting("`both` lets DER absorb real power too.", "inject")
    reactive: Literal["relieving", "free"] = setting("`free` allows both signs at every node.", "relieving")


class Hosting(Section):
    hours: Literal["month_hour", "all"] = setting("The extremes of each month and hour, or every hour.", "month_hour")
    nodes: Literal["primary", "all"] | tuple[Bus, ...] = setting("The buses to study.", "primary")
    voltage_change: Annotated[Positive, Field(lt=1)] | None = setting("The largest jump with controls held.", 0.03)
    reverse_flow: bool = setting("If false, generation may not export through the feeder's head.", True)
    year: Year | None = setting("A year of the horizon, if not the study's.", None)
    case: str | None = setting("A growth case, if not the main one.", None)
    pv_profile: str | None = setting("A dataset of sun, if not that of the first PV under `resources`.", None)


class Settings(Section):
    """Everything about a feeder but where its network comes from."""

    ext_grid: int | None = setting("Study only the island of this ext_grid.", None)
    phases: Literal["each", "balanced"] | None = setting("Solve an OpenDSS model by phase, or its equivalent.", None)
    regulators: Literal["centre", "steps"] = setting("Hold the centre of the band, or move in steps.", "centre")
    ampacity_a: Positive | dict[str, Positive] = setting("Amps for every unrated line, or by branch.", {})
    rating_mva: dict[str, Positive] = setting("Ratings by branch, in MVA.", {})
    rated_switches: bool | None = setting("Hold every closed switch to its `in_ka`, or ignore that.", None)
    open_switches: tuple[Bus, ...] = setting("Switches to open, or branches to take out of service.", ())
    seasons: dict[str, Season] = setting("Ratings by month.", {})
    reconfiguration: Reconfiguration | None = setting("Switches that may be operated to relieve overloads.", None)
    contingencies: Contingencies | None = setting("The outages to withstand.", None)
    load: Load = setting("The shapes and the size of the load.", Load())
    generation: Generation = setting("The shape and the size of the generation.", Generation())
    voltage_pu: tuple[PerUnit, PerUnit] | None = setting("The lower and upper limit of all buses.", None)
    root_voltage: Literal["highest", "source"] | PerUnit = setting("The voltage at the substation.", "source")
    scope: Literal["all", "primary"] = setting("`primary` leaves the services out of the needs.", "all")
    project: Project | None = setting("The wires project and its cost.", None)
    unit_costs: UnitCosts | None = setting("Estimate the cost of a feeder with no `project`.", None)
    equipment: EquipmentTable = setting("A table of equipment and its costs, to design the wires from.", ())
    design: DesignRules = setting("The rules for new equipment.", DesignRules())
    annualization: Annualization = setting("The share of the project's cost that falls on one year.", 0.15)
    overload_measure: Literal["amps", "amps_squared"] = setting("Price overload in A, or in A².", "amps")
    mcc_hours: Literal["branch", "project"] = setting("Over whose hours of overload a cost is spread.", "branch")
    price: Price = setting("A dataset of energy prices, or a number in $/MWh.")
    reactive_price_ratio: NonNegative = setting("The price of reactive power, as a share of `price`.", 0.05)
    reactive_price: Price | None = setting("In place of the ratio: a dataset, or a number in $/MVArh.", None)
    lmv_hours: Literal["overloaded", "all"] = setting("Price the hours of need, or all.", "overloaded")
    scenarios: Annotated[dict[str, Annotated[Scenario, or_bare(Scenario)]], Field(min_length=1)] = setting(
        "Bounds on DER, by name.", {"unconstrained": Scenario()}
    )
    engine: Annotated[str, WithJsonSchema({"enum": list(ENGINES)})] = setting("The solver.", "native")
    resources: dict[str, Resource] = setting("Real DERs, by name.", {})
    portfolio: tuple[Member, ...] = setting("Sized resources at named nodes, to be run together.", ())
    zones: Annotated[Count, Field(le=100)] = setting("The most zones to cut the feeder into.", 4)
    horizon: Horizon | None = setting("The years ahead.", None)
    forecast: tuple[ForecastRow, ...] = setting("The feeder's own peaks or growth by year.", ())
    finance: Finance | None = setting("The utility's rates.", None)
    bids: Bids = setting("A table of bids.", ())
    margin: Annotated[Number, Field(ge=0, le=1)] = setting("DER is sized for this share more than each need.", 0.0)
    withstand_largest_unit: bool = setting("The plan holds with any one site or bid out.", False)
    hosting: Hosting | None = setting("Find how much load and generation each bus can take.", None)

    @field_validator("hosting", mode="before", json_schema_input_type=Hosting | bool | None)
    @classmethod
    def _hosting_follows_the_first_pv(cls, given: Any, info: ValidationInfo) -> Any:
        given = ({} if given else None) if isinstance(given, bool) else given
        profiles = (spec.profile for spec in info.data.get("resources", {}).values() if spec.kind.startswith("pv"))
        return {"pv_profile": next(profiles, None)} | given if isinstance(given, dict) else given

    @model_validator(mode="after")
    def _one_discount_rate(self) -> Self:
        capital = [name for name, spec in self.resources.items() if spec.cost and spec.cost.has_capital]
        if capital and self.discount_rate is None:
            raise ValueError(
                f"resources.{capital[0]}.cost has a capital cost, but there is no discount rate to spread it over its "
                "life. Add `finance: {discount_rate: 0.07}`, with your own rate"
            )
        if len(set(self._discount_rates.values())) > 1:
            stated = listing(f"{key}.discount_rate is {rate:g}" for key, rate in self._discount_rates.items())
            raise ValueError(f"a feeder's plan has one discount rate, but {stated}. Make them equal, or keep one")
        return self

    @field_validator("resources")
    @classmethod
    def _shedding_has_a_limit(cls, resources: dict[str, Resource]) -> dict[str, Resource]:
        for name, spec in resources.items():
            if spec.cost and spec.load_share and spec.max_share is None and spec.max_kw is None:
                raise ValueError(
                    f"`{name}` has a cost but no limit, so the plan could shed every load whole. Add `max_share`, "
                    "such as 0.15 of each bus's load, or `max_kw`"
                )
        return resources

    @field_validator("bids")
    @classmethod
    def _known_resources(cls, bids: tuple[Bid, ...], info: ValidationInfo) -> tuple[Bid, ...]:
        if (listed := info.data.get("resources")) is not None and (problems := bid_problems(bids, listed)):
            raise ValueError(" ".join(problems[:10]))
        return bids

    @field_validator("voltage_pu")
    @classmethod
    def _low_then_high(cls, limits: tuple[float, float] | None) -> tuple[float, float] | None:
        if limits and limits[0] >= limits[1]:
            raise ValueError("give the lower limit first, as in [0.95, 1.05]")
        return limits

    @field_validator("seasons")
    @classmethod
    def _each_month_once(cls, seasons: dict[str, Season]) -> dict[str, Season]:
        months = [month for season in seasons.values() for month in set(season.months)]
        if repeated := sorted({month for month in months if months.count(month) > 1}):
            raise ValueError(f"month {listing(repeated)} is in two seasons. Give each month one")
        if REST_OF_THE_YEAR in seasons:
            raise ValueError(f"the name `{REST_OF_THE_YEAR}` is reserved. Rename the season")
        return seasons

    @field_validator("reconfiguration")
    @classmethod
    def _has_seasons(cls, switching: Reconfiguration | None, info: ValidationInfo) -> Reconfiguration | None:
        if switching and switching.by == "season" and info.data.get("seasons") == {}:
            raise ValueError("`by: season` needs `seasons`. Add them, such as {summer: {months: [6, 7, 8]}}")
        return switching

    @field_validator("resources", mode="before", json_schema_input_type=dict[str, Resource | None])
    @classmethod
    def _named_for_their_kind(cls, resources: Any) -> Any:
        if not isinstance(resources, dict):
            return resources
        return {
            name: {"kind": name} | (given or {}) if name in KINDS and isinstance(given or {}, dict) else given
            for name, given in resources.items()
        }

    @field_validator("portfolio")
    @classmethod
    def _listed_resources(cls, members: tuple[Member, ...], info: ValidationInfo) -> tuple[Member, ...]:
        known = info.data.get("resources")
        for member in members:
            if known is not None and member.resource not in known:
                raise ValueError(f"`{member.resource}` is not under `resources`. {suggestion(member.resource, known)}")
        return members

    @field_validator("engine")
    @classmethod
    def _known_engine(cls, name: str) -> str:
        if name not in ENGINES:
            raise ValueError(f"there is no engine `{name}`. {suggestion(name, ENGINES)}")
        return name

    @property
    def assets(self) -> tuple[AssetRow, ...]:
        """Those of a feeder with no network model."""
        return ()

    @property
    def is_forecast(self) -> bool:
        """Whether its years differ by more than one rate of growth."""
        return bool(self.forecast) or any(spot.year for spot in self.load.spot_loads)

    @property
    def has_horizon(self) -> bool:
        return self.horizon is not None or self.is_forecast

    @property
    def cases(self) -> dict[str, float | None]:
        return named_cases(self.horizon, self.forecast)

    @property
    def _discount_rates(self) -> dict[str, float]:
        """The rates that are stated, by section. With `finance`, that of `annualization` is for the MCC alone."""
        keys = ("finance" if self.finance else "annualization", "horizon")
        rates = {key: getattr(getattr(self, key), "discount_rate", None) for key in keys}
        return {key: rate for key, rate in rates.items() if rate is not None}

    @property
    def discount_rate(self) -> float | None:
        return next(iter(self._discount_rates.values()), None)

    def growth(self, case: str) -> float:
        """In the years of which the forecast says nothing."""
        horizon = self.horizon or Horizon()
        of_case = horizon.cases[case].growth if case in horizon.cases else None
        return (horizon.growth or 0.0) if of_case is None else of_case

    def require_whole_horizon(self, study_has_forecast: bool = False) -> None:
        """Refuse a horizon that lacks its length, its growth or its discount rate.

        A forecast tells the first two, even one that leaves this feeder out. By itself it needs a rate only if there
        is DER to buy.
        """
        horizon, problems = self.horizon, []
        if horizon and not (self.is_forecast or study_has_forecast):
            rates = [case.growth for case in horizon.cases.values()] or [None]
            missing = ["years"] * (horizon.years is None) + ["growth"] * (horizon.growth is None and None in rates)
            problems += [f"horizon.{key}: missing. Add it, or a `forecast`." for key in missing]
        buys_der = self.bids or any(spec.cost for spec in self.resources.values())
        if self.discount_rate is None and (horizon or (self.is_forecast and buys_der)):
            problems.append("horizon.discount_rate: missing. Add your own rate, such as 0.07, here or under `finance`.")
        if problems:
            raise LmvError(*problems)

    @property
    def has_costs(self) -> bool:
        return bool(self.project or self.unit_costs or self.equipment)

    @property
    def offers_transfers(self) -> bool:
        """Whether the design may move load over ties, which `ingest` must then look for."""
        return self.is_designed and any(row.kind == "transfer" for row in self.equipment)

    @property
    def is_designed(self) -> bool:
        return bool(self.equipment) and self.project is None

    @property
    def annual_share(self) -> float:
        """The paper's α."""
        return self.annualization.annual_share if isinstance(self.annualization, Financing) else self.annualization

    @property
    def voltage_cost(self) -> float | None:
        return self.project.voltage_cost if self.project else None

    @property
    def price_datasets(self) -> list[str]:
        return [price for price in (self.price, self.reactive_price) if isinstance(price, str)]

    def datasets(self) -> dict[str, str]:
        """The datasets in use, by the setting that names each."""
        used = {"load.shape": self.load.shape, "generation.shape": self.generation.dataset, "price": self.price}
        used |= {f"load.classes.{kind}": name for kind, name in self.load.classes.items()}
        used |= {f"load.spot_loads.{number}.shape": spot.shape for number, spot in enumerate(self.load.spot_loads)}
        used |= {
            f"load.{key}.{number}": name
            for key in ("metered_kw", "metered_kvar")
            for number, name in enumerate(getattr(self.load, key))
        }
        used |= {f"load.shape.{row.feeder}": row.shape for row in self.assets}
        used["load.weather.temperature"] = self.load.weather.temperature if self.load.weather else None
        used["reactive_price"] = self.reactive_price
        used["hosting.pv_profile"] = self.hosting.pv_profile if self.hosting else None
        used |= {f"resources.{name}.profile": spec.profile for name, spec in self.resources.items()}
        return {setting: name for setting, name in used.items() if isinstance(name, str)}

    def period_datasets(self) -> list[str]:
        """Those whose shared hours are the study's, if it states no period. Any other must cover those hours."""
        return [
            name
            for setting, name in self.datasets().items()
            if setting.startswith(("load", "generation", "price")) and not setting.startswith("load.weather")
        ]


def _kind_of_network(value: Any) -> str:
    if isinstance(value, Assets) or (isinstance(value, dict) and "assets" in value):
        return "[assets]"
    return "[tables]" if isinstance(value, dict | NetworkTables) else "str"


class FeederSettings(Settings):
    network: Annotated[
        Annotated[str, Tag("str")] | Annotated[NetworkTables, Tag("[tables]")] | Annotated[Assets, Tag("[assets]")],
        Discriminator(_kind_of_network),
        written_as(str | NetworkTables | Assets | Asset | AssetTable),
    ] = setting("A file, a glob of files, two tables, or ratings alone.")

    @property
    def assets(self) -> tuple[AssetRow, ...]:
        return self.network.assets if isinstance(self.network, Assets) else ()
