"""`summary.csv`: a row for each feeder and scenario, with the verdict. Only fresh results give figures."""

import math
from typing import Any, NamedTuple

from tasks.inputs.catalog.schema import Settings
from tasks.report.verdict import feeder_verdict
from tasks.store.freshness import FeederStatus, State
from tasks.study.decisions import DecideFigures
from tasks.study.figures import MccFigures, PriceFigures, ProcureFigures, ScanFigures, ValueFigures

Row = dict[str, Any]


class Summary(NamedTuple):
    """Its fields are the columns, in order. None is an empty cell."""

    feeder: str
    scenario: str
    status: str
    hours_overloaded: int | None = None
    peak_der_kw: float | None = None
    der_cost: float | None = None
    annual_wires_cost: float | None = None
    verdict: str = ""
    cost_basis: str | None = None
    peak_lmv: float | None = None
    max_loading_percent: float | None = None
    min_voltage_pu: float | None = None
    hours_unsolved: int | None = None
    hours_filled: int | None = None
    unrelieved_a: float | None = None
    audit_current_a: float | None = None
    warnings: str = ""
    saving: float | None = None
    first_year_of_need: int | None = None
    last_year_of_deferral: int | None = None
    net_present_saving: float | None = None
    portfolio_clears: bool | None = None
    hours_violated: int | None = None
    firm_kw: float | None = None
    deferral_value: float | None = None
    break_even_per_kw_year: float | None = None
    real_der_cost: float | None = None
    deferral_years: int | None = None
    net_benefit: float | None = None
    network: str | None = None  # `none` for an asset with no model
    unserved_kw: float | None = None  # in the worst outage
    case: str | None = None  # the growth case that the other columns are for, if there are several
    probability_of_need: float | None = None
    expected_net_benefit: float | None = None
    worth_of_waiting: float | None = None
    waiting_break_even: float | None = None
    case_known_in: int | None = None
    violations_out_of_scope: int | None = None  # branches and buses, in any year
    gap: float | None = None

    @property
    def has_need(self) -> bool:
        return bool(self.hours_overloaded or self.hours_violated)

    @property
    def rank(self) -> tuple[float, ...]:
        """Least for the best case for DER: by net benefit, then break-even price, then what a tariff would save."""
        figures = self.net_benefit or None, self.break_even_per_kw_year, self.saving
        return tuple(math.inf if figure is None else -figure for figure in figures)

    def row(self) -> Row:
        return self._asdict()


COLUMNS = Summary._fields
DECIDED = {
    "gap",
    "firm_kw",
    "deferral_value",
    "break_even_per_kw_year",
    "real_der_cost",
    "deferral_years",
    "net_benefit",
}


def summaries(feeder: FeederStatus) -> list[Summary]:
    return [_summary(feeder, scenario) for scenario in feeder.entry.settings.scenarios]


def summary_rows(feeder: FeederStatus) -> list[Row]:
    return [summary.row() for summary in summaries(feeder)]


def _summary(feeder: FeederStatus, scenario: str) -> Summary:
    settings = feeder.entry.settings
    network = "none" if settings.assets else "model"
    row = Summary(feeder.name, scenario, status="", warnings=" ".join(feeder.warnings), network=network)
    for name, stage in feeder.stages.items():
        if stage.state is State.FAILED:
            return row._replace(status="failed", verdict=f"Failed in {name}: {stage.why}")
    row = _with_value(_with_method(row, feeder), feeder.figures(ValueFigures) or ValueFigures(), settings)
    status, verdict = feeder_verdict(feeder, scenario, row.hours_unsolved or 0)
    if status == "incomplete":
        row = row._replace(saving=None)
    elif decided := feeder.figures(DecideFigures):
        row = _with_decision(row, decided, settings)
    return row._replace(status=status, verdict=verdict)


def _with_method(row: Summary, feeder: FeederStatus) -> Summary:
    """Add the figures of the paper's stages."""
    scan, mcc, price = feeder.figures(ScanFigures), feeder.figures(MccFigures), feeder.figures(PriceFigures)
    procure = feeder.figures(ProcureFigures)
    bought = procure.scenarios[row.scenario] if procure else None
    if scan:
        # An hour with no price has no procurement either, and is counted once.
        unscanned = scan.hours_unsolved if feeder.entry.settings.lmv_hours == "all" else 0
        unpriced = max(price.hours_unsolved - unscanned if price else 0, bought.hours_unsolved if bought else 0, 0)
        row = row._replace(
            hours_overloaded=scan.hours_overloaded,
            hours_violated=None if scan.no_network else scan.hours_violated,
            max_loading_percent=scan.max_loading_percent,
            min_voltage_pu=None if scan.no_network else scan.min_voltage_pu,
            audit_current_a=scan.audit_current_a,
            hours_unsolved=scan.hours_unsolved + unpriced,
            hours_filled=sum((scan.filled_hours | ((price.filled_hours or {}) if price else {})).values()),
            unserved_kw=max((outage.unserved_kw for outage in scan.outages.values()), default=None),
            violations_out_of_scope=len(scan.limits.out_of_scope) if feeder.entry.settings.scope != "all" else None,
        )
    if mcc:
        row = row._replace(annual_wires_cost=mcc.annual_wires_cost, cost_basis=mcc.cost_basis)
    if bought:
        row = row._replace(peak_der_kw=bought.peak_der_kw, der_cost=bought.der_cost, unrelieved_a=bought.unrelieved_a)
    if mcc and bought and mcc.annual_wires_cost and not (mcc.uncovered_branches or bought.hours_unrelieved):
        row = row._replace(saving=mcc.annual_wires_cost - bought.der_cost)
    return row._replace(peak_lmv=price.peak_lmv) if price else row


def _with_value(row: Summary, value: ValueFigures, settings: Settings) -> Summary:
    if years := value.years_of_need.get(next(iter(settings.cases))):
        row = row._replace(first_year_of_need=years[0])
    if value.limits and settings.scope != "all":
        row = row._replace(violations_out_of_scope=len(value.limits.out_of_scope))
    return row._replace(portfolio_clears=value.portfolio.clears) if value.portfolio else row


def _with_decision(row: Summary, decided: DecideFigures, settings: Settings) -> Summary:
    """Add the plan's figures. Only the plan gives years of deferral and their worth."""
    decision = decided.scenarios[row.scenario]
    row = row._replace(**decision.model_dump(include=DECIDED))
    if decided.cases:
        waiting = decided.waiting[row.scenario].model_dump() if decided.waiting else {}
        row = row._replace(case=next(iter(settings.cases)), **waiting)
    if not (settings.has_horizon and decision.first_year_of_need):
        return row
    return row._replace(last_year_of_deferral=decision.last_year_of_deferral, net_present_saving=decision.net_benefit)
