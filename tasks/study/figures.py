"""What each stage says about its result. The figures are stored as the result's attributes."""

from collections.abc import Hashable, Mapping
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict

from models.errors import counted, listing


def titled(label: object, name: str | None) -> str:
    """Return "getaway (line:3)", or the label alone if the name says no more."""
    return f"{name} ({label})" if name and name not in (str(label), str(label).partition(":")[2]) else str(label)


class Frozen(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)


class Figures(Frozen):
    """A figure that is None does not apply, and is not stored. One added after a release needs a default."""

    warnings: list[str] = []

    @classmethod
    def of(cls, attributes: Mapping[Hashable, Any] | Mapping[str, Any]) -> Self:
        return cls.model_validate({key: attributes[key] for key in cls.model_fields if key in attributes})

    def attributes(self) -> dict[str, Any]:
        stated = {key: value for key, value in self.model_dump(exclude_unset=True).items() if value is not None}
        return stated | {"warnings": self.warnings}


class SwitchedTotals(Frozen):
    """Of one configuration, for a year."""

    hours_overloaded: float
    overload_a: float
    overload_ah: float
    losses_mwh: float
    peak_losses_kw: float


class Switching(Frozen):
    open: list[str]
    close: list[str]
    found_by: str
    before: SwitchedTotals
    after: SwitchedTotals


class WeatherFigures(Frozen):
    """Peaks are in the unit of the load history. Errors are shares, in hours that the fit did not see."""

    return_years: float
    load_factor: float  # the design peak, over the one that the catalog states
    measured_peak: float
    peaks: dict[str, dict[str, float]]  # by season and return period
    years_of_temperature: int
    held_out: str
    hourly_error: float
    peak_error: float
    highest_error: float
    explained: float


class Transfer(Frozen):
    """A way to move load: open one line, and feed what lay behind it over a tie."""

    tie: str
    opened: str
    end: int  # the tie's bus behind the opened line
    start: int | None = None  # its other bus, if that is this feeder's
    neighbour: int | None = None  # or else the ext_grid that takes the load,
    most_load_factor: float | None = None  # and up to how many times the study's load it holds its limits with it
    r_ohm: float = 0.0
    x_ohm: float = 0.0
    charging_mvar: float = 0.0
    ampacity_a: float | None = None


class InputFigures(Figures):
    """Of `ingest`. The scan's attributes repeat them."""

    filled_hours: dict[str, int] = {}  # by dataset
    doubtful_hours: dict[str, int] | None = None  # by dataset: those with a bad measurement
    mended_hours: dict[str, int] | None = None
    doubtful_peak: list[str] | None = None  # datasets whose peak is one, with no word on it in the catalog
    no_network: bool | None = None  # ratings alone
    lacking: str | None = None  # what an asset would need to be studied at all
    controllers: list[str] | None = None  # pandapower's, which are not run
    caveats: list[str] | None = None  # sentences for the verdict, on assumptions that may flatter the network
    left_out_kw: float | None = None  # of load that no source supplies
    unmatched_kw: float | None = None  # the peak of the meters that match no load or bus
    unmatched_kvar: float | None = None
    unshaped: dict[str, list[int]] | None = None  # by table: the sgens and storage that feed in, but have no shape
    stated_peak_mw: float | None = None  # of the loads as the model or the meter has them, if a forecast scales them
    weather: WeatherFigures | None = None
    transfers: list[Transfer] | None = None  # those that the design may choose from
    reconfiguration: dict[str, Switching] = {}  # by season
    overload_before_switching: dict[str, float] | None = None  # A, by branch
    balanced_head_kw: float | None = None
    opendss_head_kw: float | None = None
    balanced_worst_line_percent: float | None = None
    opendss_worst_line_percent: float | None = None
    balanced_worst_trafo_percent: float | None = None
    opendss_worst_trafo_percent: float | None = None

    def warned(self, *warnings: str) -> Self:
        return self.model_copy(update={"warnings": [*self.warnings, *warnings]})

    def with_caveats(self, *caveats: str) -> Self:
        return self.model_copy(update={"caveats": [*(self.caveats or ()), *caveats] or None})


class AuditFigures(Figures):
    audit: Literal["agrees", "differs", "not solved"] | None = None
    auditor: str = "pandapower"
    audit_time: str | None = None
    audit_current_a: float | None = None
    audit_voltage_pu: float | None = None
    audit_elements: list[str] | None = None  # where the auditor differs
    controls_not_run: list[str] | None = None  # those that could change the finding


class Restoration(Frozen):
    open: list[str]
    close: list[str]
    proven: bool  # no other switching that is allowed would do better


class Outage(Frozen):
    called: str  # its label, with its name if it has one
    hours_unsolved: int
    unserved_kw: float
    off_voltage: bool = False
    restoration: dict[str, Restoration]  # by season


class OutageFigures(Figures):
    outages: dict[str, Outage] = {}  # by the branch that is out


class Violation(Frozen):
    """A limit that is passed. As text it is a clause: "line:3 reaches 104% of its rating in 2029"."""

    kind: Literal["overload", "undervoltage", "overvoltage", "collapse"]
    asset: str = ""
    name: str = ""
    peak: float = 0.0  # in percent of the rating, or in p.u.
    year: int

    def __str__(self) -> str:
        asset = titled(self.asset, self.name)
        return {
            "overload": f"{asset} reaches {self.peak:.1f}% of its rating",
            "undervoltage": f"{asset} falls to {self.peak:.3f} p.u.",
            "overvoltage": f"{asset} rises to {self.peak:.3f} p.u.",
            "collapse": "the power flow has no solution",
        }[self.kind] + f" in {self.year}"


class LimitChecks(Frozen):
    """What is known of the limits besides the overloads."""

    voltage: list[Violation] = []  # the worst undervoltage and the worst overvoltage
    hidden: list[Violation] = []  # by `root_voltage: highest`
    source_pu: float = 1.0  # the set point at which those appear
    doubts: dict[str, str] = {}  # by check: what the data leaves open that could be a need
    controls_not_run: list[str] = []  # those that could change the finding
    out_of_scope: list[str] = []  # the branches and buses with a violation that `scope` leaves out

    @property
    def hidden_needs(self) -> str:
        hidden = listing(self.hidden, 4)
        return f"`root_voltage: highest` hides a need: with the source at its own {self.source_pu:.4g} p.u., {hidden}."

    @property
    def out_of_scope_count(self) -> str:
        buses = sum(asset.startswith("bus:") for asset in self.out_of_scope)
        counts = {"branch": len(self.out_of_scope) - buses, "bus": buses}
        return listing(counted(count, noun) for noun, count in counts.items() if count)

    def warnings_since(self, earlier: "LimitChecks") -> list[str]:
        """Return a warning for each finding that `earlier` lacks."""
        warnings = [f"Check the data: {doubt}." for name, doubt in self.doubts.items() if name not in earlier.doubts]
        warnings += [self.hidden_needs] if self.hidden != earlier.hidden else []
        if self.out_of_scope != earlier.out_of_scope:
            warnings.append(
                f"Out of scope, limits are violated at {self.out_of_scope_count}: {listing(self.out_of_scope)}."
            )
        return warnings


class ScanFigures(InputFigures, AuditFigures, OutageFigures):
    hours: int
    hours_overloaded: int
    hours_violated: int = 0  # with a voltage outside its limits
    hours_unsolved: int
    short_period: str | None = None  # "from 1 to 2 July 2026", for a study of less than a year
    unrated: str | None = None  # what has no rating that must have one
    branches_unrated: int = 0  # in scope; they are not checked
    limits: LimitChecks = LimitChecks()
    max_loading_percent: float | None = None
    min_voltage_pu: float | None = None

    @property
    def worst_phase_percent(self) -> float:
        """Of a balanced equivalent: OpenDSS's worst phase at the model's own load, scaled to the study's peak."""
        shown = max(self.balanced_worst_line_percent or 0.0, self.balanced_worst_trafo_percent or 0.0)
        true = max(self.opendss_worst_line_percent or 0.0, self.opendss_worst_trafo_percent or 0.0)
        return (self.max_loading_percent or 0.0) * true / shown if shown else 0.0


class MccFigures(Figures):
    annual_wires_cost: float
    cost_basis: Literal["", "designed", "estimated", "project"]
    project_cost: float | None = None
    uncovered_branches: list[str]
    hours_violated: int | None = None  # with a voltage project


class PriceFigures(Figures):
    hours_unsolved: int
    filled_hours: dict[str, int] | None = None
    peak_lmv: float | None = None


class Bought(Frozen):
    """In one scenario."""

    peak_der_kw: float
    der_cost: float
    hours_unsolved: int
    hours_unrelieved: int
    unrelieved_a: float
    unrelieved_branches: list[str]
    unrelieved_pu: float = 0.0


class ProcureFigures(Figures):
    scenarios: dict[str, Bought]


class PortfolioOutcome(Frozen):
    clears: bool
    hours_overloaded: int
    hours_newly_overloaded: int
    overload_a: float
    branches: list[str]
    hours_violated: int
    violation_pu: float
    hours_unsolved: int
    ex_ante_payment: float
    ex_post_payment: float
    verdict: str


class ValueFigures(Figures):
    years_of_need: dict[str, list[int]] = {}  # by growth case
    years_unsolved: list[int] = []  # in some growth case
    load_held_after: int | None = None  # the last year of a forecast that ends before the horizon, with no growth
    limits: LimitChecks | None = None  # over all years and growth cases
    portfolio: PortfolioOutcome | None = None
    flat_value: float | None = None

    def joined(self, other: "ValueFigures") -> "ValueFigures":
        stated = {key: getattr(other, key) for key in other.model_fields_set}
        return self.model_copy(update=stated | {"warnings": self.warnings + other.warnings})
