"""The stages of a study, declared once. Selection, freshness and status all follow from this table."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

from models.errors import LmvError, suggestion
from tasks.inputs.catalog.schema import Settings
from tasks.study.decisions import DecideFigures, SensitivityFigures
from tasks.study.design_figures import DesignFigures
from tasks.study.figures import Figures, MccFigures, PriceFigures, ProcureFigures, ScanFigures, ValueFigures
from tasks.study.hosting_figures import HostingFigures

FORMAT_VERSION = 2


@dataclass(frozen=True)
class Stage:
    name: str  # also that of its module in `tasks.stages`
    output: str
    needs: tuple[str, ...]  # an optional one counts only for a feeder that has it
    settings: tuple[str, ...]  # those that it reads, and no earlier stage does; `study.x` is a key of `study`
    figures: type[Figures]
    method: int  # raised when a release changes its numbers, so that stored results become stale
    mapped: bool = False  # one task for each block of its layout
    only_if: Callable[[Settings], bool] | None = None  # an optional stage does not exist for other feeders
    on_request: bool = False  # it runs only if it is named, and counts among a feeder's stages only while it is fresh


STAGES = {
    stage.name: stage
    for stage in (
        Stage(
            "ingest",
            "ingest.npz",
            (),
            (
                *("ext_grid", "ampacity_a", "rating_mva", "rated_switches", "open_switches", "seasons"),
                *("reconfiguration", "load", "generation", "voltage_pu", "root_voltage", "phases", "forecast"),
                *("contingencies", "neighbours", "regulators"),
                *("study.year", "study.start", "study.end", "study.timezone"),
            ),
            Figures,
            method=3,
        ),
        Stage("scan", "scan.zarr", ("ingest",), ("engine", "scope"), ScanFigures, method=2),
        Stage(
            "hosting",
            "hosting.zarr",
            ("scan",),
            ("hosting", "horizon"),
            HostingFigures,
            method=3,
            mapped=True,
            only_if=lambda settings: settings.hosting is not None,
        ),
        Stage(
            "design",
            "design.zarr",
            ("scan",),
            ("equipment", "design", "horizon", "finance", "annualization", "study.currency"),
            DesignFigures,
            method=2,
            only_if=lambda settings: settings.is_designed,
        ),
        Stage(
            "mcc",
            "mcc.zarr",
            ("scan", "design"),
            ("project", "unit_costs", "annualization", "overload_measure", "mcc_hours", "horizon", "study.currency"),
            MccFigures,
            method=1,
        ),
        Stage(
            "price",
            "lmv.zarr",
            ("mcc",),
            ("price", "reactive_price_ratio", "reactive_price", "lmv_hours", "engine"),
            PriceFigures,
            method=1,
            mapped=True,
        ),
        Stage(
            "procure", "procurement.zarr", ("price",), ("scenarios", "engine"), ProcureFigures, method=2, mapped=True
        ),
        Stage(
            "value",
            "value.zarr",
            ("procure",),
            ("resources", "portfolio", "zones"),
            ValueFigures,
            method=3,
            mapped=True,
        ),
        Stage(
            "decide",
            "decision.zarr",
            ("value",),
            ("finance", "bids", "resources", "margin", "withstand_largest_unit", "engine"),
            DecideFigures,
            method=7,
        ),
        Stage(
            "sensitivity",
            "sensitivity.zarr",
            ("decide",),
            (),
            SensitivityFigures,
            method=1,
            mapped=True,
            on_request=True,
        ),
    )
}
# The horizon reaches each feeder as a setting.
NO_STAGE = ("study.output", "study.schedule", "study.keep_runs", "study.horizon")
VERDICT_STAGES = ("ingest", "scan", "mcc", "price", "procure")  # those that the verdict rests on
REPORT = "report"  # a page for each feeder, then the tables over all of them
# The stages that every feeder has, and then the report.
ORDER = (*(name for name, stage in STAGES.items() if not (stage.only_if or stage.on_request)), REPORT)
CUBES = {stage.output.removesuffix(".zarr"): name for name, stage in STAGES.items() if stage.output.endswith(".zarr")}
NEEDS_COST = (
    "It overloads, but has no `project`, so it is not priced. Add the cost of the wires, `equipment` or `unit_costs`."
)


def known_stage(stage: str, choices: tuple[str, ...] = (*STAGES, REPORT)) -> str:
    if stage not in choices:
        raise LmvError(f"There is no stage `{stage}`. {suggestion(stage, choices)}")
    return stage


def lacks_stage(stage: str) -> str:
    """Say why an optional stage does not run."""
    setting = STAGES[stage].settings[0]
    unless = " and no `project`" if stage == "design" else ""
    return f"The stage {stage} runs only for a feeder with `{setting}`{unless}. Set that, or choose another stage."


def stages_of(settings: Settings) -> list[str]:
    """Return the stages that a feeder with these settings has, each after those that it needs."""
    return [name for name, stage in STAGES.items() if not stage.only_if or stage.only_if(settings)]


@cache
def up_to(stage: str) -> tuple[str, ...]:
    """Return this stage and all that it rests on, in order. The report rests on all that run unasked."""
    needs = [name for name, other in STAGES.items() if not other.on_request] if stage == REPORT else STAGES[stage].needs
    upstream = {name for need in needs for name in up_to(need)}
    return (*(name for name in STAGES if name in upstream), stage)


def is_priced(stage: str) -> bool:
    """Tell whether the stage cannot run for a feeder that has a need but no costs."""
    return "mcc" in up_to(stage)


@cache
def owners(setting: str) -> tuple[str, ...]:
    """The stages that name it. One that none names counts for the first, and so for all."""
    return tuple(stage.name for stage in STAGES.values() if setting in stage.settings) or ORDER[:1]
