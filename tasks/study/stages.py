"""The stages of a study, declared once. Selection, freshness and status all follow from this table."""

from dataclasses import dataclass
from functools import cache

from models.errors import LmvError, suggestion
from tasks.study.decisions import DecideFigures
from tasks.study.figures import Figures, MccFigures, PriceFigures, ProcureFigures, ScanFigures, ValueFigures

FORMAT_VERSION = 2


@dataclass(frozen=True)
class Stage:
    name: str
    output: str
    needs: tuple[str, ...]
    settings: tuple[str, ...]  # those that it reads, and no earlier stage does; `study.x` is a key of `study`
    figures: type[Figures]
    method: int  # raised when a release changes its numbers, so that stored results become stale
    mapped: bool = False  # one task for each block of its layout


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
            method=2,
        ),
        Stage("scan", "scan.zarr", ("ingest",), ("engine", "scope"), ScanFigures, method=1),
        Stage(
            "mcc",
            "mcc.zarr",
            ("scan",),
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
            method=2,
            mapped=True,
        ),
        Stage(
            "decide", "decision.zarr", ("value",), ("finance", "bids", "resources", "engine"), DecideFigures, method=6
        ),
    )
}
# The horizon reaches each feeder as a setting.
NO_STAGE = ("study.output", "study.schedule", "study.keep_runs", "study.horizon")
VERDICT_STAGES = tuple(STAGES)[:5]  # those that the verdict rests on
REPORT = "report"  # a page for each feeder, then the tables over all of them
ORDER = (*STAGES, REPORT)
NEEDS_COST = "It overloads, but has no `project`, so it is not priced. Add the cost of the wires, or `unit_costs`."


def position(stage: str, choices: tuple[str, ...] = ORDER) -> int:
    if stage not in choices:
        raise LmvError(f"There is no stage `{stage}`. {suggestion(stage, choices)}")
    return ORDER.index(stage)


def up_to(stage: str) -> list[Stage]:
    """The stages of a feeder, as far as this one."""
    return list(STAGES.values())[: position(stage) + 1]


@cache
def owners(setting: str) -> tuple[str, ...]:
    """The stages that name it. One that none names counts for the first, and so for all."""
    return tuple(stage.name for stage in STAGES.values() if setting in stage.settings) or ORDER[:1]
