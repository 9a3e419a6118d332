"""What a catalog may say about real DERs."""

from typing import Annotated, Literal, Self

from pydantic import Discriminator, Field, Tag, model_validator

from models.errors import listing, suggestion
from tasks.inputs.catalog.costs import Availability, Bid, Cost, Node
from tasks.inputs.catalog.fields import Bus, Count, NonNegative, Number, Positive, PowerFactor, Section, setting

SUNLIT = ("profile", "full_output_at")
STORAGE = ("power", "hours", "efficiency", "reactive")
KINDS = {
    "pv": (*SUNLIT, "reactive"),
    "battery": STORAGE,
    "pv_battery": (*SUNLIT, *STORAGE, "grid_charging"),
    "demand_response": ("max_events", "max_event_hours", "power_factor", "max_share"),
    "ev": ("arrive", "depart", "hours", "max_share"),
    "fixed": (*SUNLIT, "power_factor", "max_share"),
}
BUYING = ("cost", "market_value_per_kw_year", "nodes", "max_kw", "availability")  # only the decision reads them
USUAL_HOURS = 4.0
Hours = Annotated[Positive, Field(le=168)]
ClockHour = Annotated[int, Field(ge=0, le=24, strict=True)]


class Resource(Section):
    kind: Literal["pv", "battery", "pv_battery", "demand_response", "ev", "fixed"] = setting(
        "What it is, unless its name says so."
    )
    profile: str | None = setting("A dataset of output or of irradiance.", None)
    full_output_at: Positive | None = setting("The profile's value at full output.", None)
    reactive: bool = setting("Whether the inverter gives reactive power.", True)
    power: Annotated[Positive, Field(le=1)] = setting("The battery's power over the inverter's.", 1.0)
    hours: Annotated[
        Annotated[Hours, Tag("float")] | Annotated[tuple[Hours, Hours], Tag("[range]")],
        Discriminator(lambda value: "[range]" if isinstance(value, list | tuple) else "float"),
    ] = setting("For how long the battery delivers or the vehicle charges; or a range to choose from.", USUAL_HOURS)
    efficiency: Annotated[Number, Field(gt=0, le=1)] = setting("The efficiency of a round trip.", 0.88)
    grid_charging: bool = setting("If false, the battery charges from its PV alone.", True)
    max_events: Count = setting("The most events in a calendar year.", 10)
    max_event_hours: Annotated[Count, Field(le=24)] = setting("The longest event.", 4)
    power_factor: PowerFactor = setting("That of the load that is shed, or of the fixed output.", 1.0)
    arrive: ClockHour = setting("The local hour at which the vehicle is plugged in.", 18)
    depart: ClockHour = setting("The local hour at which it leaves.", 7)
    max_share: Annotated[Positive, Field(le=1)] | None = setting("The most of its bus's load.", None)
    cost: Cost | None = setting("Without a cost it is valued, but never chosen.", None)
    market_value_per_kw_year: NonNegative = setting("What each kW earns elsewhere.", 0.0)
    nodes: Literal["all", "loads"] | tuple[Bus, ...] = setting("Where it may stand.", "all")
    max_kw: NonNegative | None = setting("The most of it at one bus.", None)
    availability: Availability = setting("The share of its kW that counts. It is paid for in full.", 1.0)

    @model_validator(mode="after")
    def _fits_its_kind(self) -> Self:
        if idle := sorted(self.model_fields_set - {"kind", *KINDS[self.kind], *BUYING}):
            takes = listing(f"`{key}`" for key in KINDS[self.kind])
            raise ValueError(f"`{idle[0]}` does not apply to the kind {self.kind}, which takes {takes}. Remove it")
        if self.kind.startswith("pv") and self.profile is None:
            raise ValueError("PV needs a `profile`. Name a dataset of irradiance or of PV output")
        if isinstance(self.hours, tuple) and (self.kind == "ev" or self.hours[0] > self.hours[1]):
            raise ValueError("a range of `hours` is for a battery, with the least first, as in [2, 12]")
        if self.kind == "ev" and self.usual_hours > self.stay:
            raise ValueError(f"{self.hours:g} hours of charging do not fit in a stay of {self.stay}. Lower `hours`")
        if self.cost is not None and self.cost.per_kwh and not self.energy_range[1]:
            raise ValueError("`cost.per_kwh` is the capital cost of storage. For energy delivered, use `cost.per_mwh`")
        if self.cost is not None and not self.cost.model_fields_set - {"life_years", "credit", "redeploy"}:
            raise ValueError("`cost` holds no price. Give one, such as `per_kw_year`, or remove it")
        return self

    @property
    def usual_hours(self) -> float:
        """Wherever they are not chosen from a range: four, or the nearest that the range holds."""
        return min(max(USUAL_HOURS, self.hours[0]), self.hours[1]) if isinstance(self.hours, tuple) else self.hours

    @property
    def energy_range(self) -> tuple[float, float]:
        """The least and the most kWh for each kW of rating."""
        least, most = self.hours if isinstance(self.hours, tuple) else (self.hours, self.hours)
        power = self.power if self.kind.endswith("battery") else 0.0
        return least * power, most * power

    @property
    def load_share(self) -> float | None:
        """The most of its bus's load that it can take away. None if its power does not come from load."""
        return self.max_share or (1.0 if self.kind in ("demand_response", "ev") else None)

    @property
    def stay(self) -> int:
        """The hours for which a vehicle is plugged in."""
        return (self.depart - self.arrive) % 24 or 24


def bid_resource(bid: Bid, listed: dict[str, Resource]) -> Resource | None:
    """Return the listed resource, or else the kind with its defaults; or None for real power on call."""
    if bid.resource is None:
        return None
    return listed.get(bid.resource) or Resource.model_validate({"kind": bid.resource})


def bid_availability(bid: Bid, listed: dict[str, Resource]) -> float:
    """Return the bid's own availability, or else that of its resource."""
    return bid.availability or (spec.availability if (spec := listed.get(bid.resource or "")) else 1.0)


def bid_problems(bids: tuple[Bid, ...], listed: dict[str, Resource]) -> list[str]:
    known, seen, problems = [*listed, *(kind for kind in KINDS if not kind.startswith("pv"))], set[str](), []
    for bid in bids:
        if bid.resource is not None and bid.resource not in known:
            problems.append(
                f"{bid.place}: `{bid.resource}` is not under `resources`. {suggestion(bid.resource, known)}"
            )
        elif bid.phase and (spec := bid_resource(bid, listed)) and spec.load_share is not None:
            problems.append(f"{bid.place}: what sheds load is on the phases that carry that load. Leave `phase` empty.")
        if bid.name in seen:
            problems.append(f"{bid.place}: an earlier bid has this name too. Give each bid its own.")
        seen.add(bid.name)
    return problems


class Member(Section):
    resource: str = setting("One of `resources`.")
    node: Node = setting("The index or the name of its bus.")
    kw: Positive = setting("Its size.")
