"""`summary.csv`: a row for each feeder and scenario, with the verdict. Only fresh results give figures."""

import math
from typing import Any, NamedTuple

from models.errors import counted, listing
from tasks.store.freshness import FeederStatus, State
from tasks.study.decisions import DecideFigures, Decision
from tasks.study.figures import Bought, MccFigures, PriceFigures, ProcureFigures, ScanFigures, ValueFigures
from tasks.study.stages import VERDICT_STAGES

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
    cheapest_mix_cost: float | None = None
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
DECIDED = {"firm_kw", "deferral_value", "break_even_per_kw_year", "real_der_cost", "deferral_years", "net_benefit"}
UNDECIDED = "Not decided yet: run the stage `decide`."


def summaries(feeder: FeederStatus) -> list[Summary]:
    return [_summary(feeder, scenario) for scenario in feeder.entry.settings.scenarios]


def summary_rows(feeder: FeederStatus) -> list[Row]:
    return [one.row() for one in summaries(feeder)]


def _summary(feeder: FeederStatus, scenario: str) -> Summary:
    network = "none" if feeder.entry.settings.assets else "model"
    row = Summary(feeder.name, scenario, status="", warnings=" ".join(feeder.warnings), network=network)
    for name, stage in feeder.stages.items():
        if stage.state is State.FAILED:
            return row._replace(status="failed", verdict=f"Failed in {name}: {stage.why}")
    procure = feeder.figures(ProcureFigures)
    bought = procure.scenarios[scenario] if procure else None
    row = _with_value(_with_method(row, feeder, bought), feeder.figures(ValueFigures) or ValueFigures())
    decided = feeder.figures(DecideFigures)
    decision = decided.scenarios[scenario] if decided else None
    status, verdict = _unfinished(feeder) or _verdict(feeder, row, bought, decision)
    if decision and status != "incomplete":
        row = _with_decision(row, decision, feeder.entry.settings.has_horizon)
    if decided and decided.cases and status != "incomplete":
        waiting = decided.waiting[scenario].model_dump() if decided.waiting else {}
        row = row._replace(case=next(iter(feeder.entry.settings.cases)), **waiting)
        verdict = _in_other_cases(decided, row) if verdict == "No overload." else verdict
    if status == "ok" and row.has_need and bought and not bought.hours_unrelieved:
        row = row._replace(saving=(row.annual_wires_cost or 0.0) - bought.der_cost)
    if status in ("ok", "needs cost") and (scan := feeder.figures(ScanFigures)) and scan.doubtful_peak:
        names = listing((f"`{name}`" for name in scan.doubtful_peak), 3)
        status = "check data"
        verdict = f"Check the data: a doubtful measurement sets the peak of {names}. As it stands: {verdict}"
    return _with_unserved(row._replace(status=status, verdict=verdict), feeder.figures(ScanFigures))


def _with_unserved(row: Summary, scan: ScanFigures | None) -> Summary:
    """No DER is credited with that load, so the rest of the verdict does not speak for it."""
    if not (scan and scan.outages):
        return row
    worst = max(scan.outages.values(), key=lambda one: one.unserved_kw)
    dark = f" With {worst.called} out, {worst.unserved_kw:,.0f} kW cannot be restored." * bool(worst.unserved_kw)
    return row._replace(unserved_kw=worst.unserved_kw, verdict=row.verdict + dark)


def _with_method(row: Summary, feeder: FeederStatus, bought: Bought | None) -> Summary:
    """With the figures of the paper's stages."""
    scan, mcc, price = feeder.figures(ScanFigures), feeder.figures(MccFigures), feeder.figures(PriceFigures)
    if scan:
        # An hour with no price has no procurement either, and is counted once.
        unscanned = scan.hours_unsolved if feeder.entry.settings.lmv_hours == "all" else 0
        unpriced = max(price.hours_unsolved - unscanned if price else 0, bought.hours_unsolved if bought else 0, 0)
        row = row._replace(
            hours_overloaded=scan.hours_overloaded,
            max_loading_percent=scan.max_loading_percent,
            min_voltage_pu=None if scan.no_network else scan.min_voltage_pu,
            audit_current_a=scan.audit_current_a,
            hours_unsolved=scan.hours_unsolved + unpriced,
            hours_filled=sum((scan.filled_hours | ((price.filled_hours or {}) if price else {})).values()),
        )
    if mcc:
        row = row._replace(
            annual_wires_cost=mcc.annual_wires_cost, cost_basis=mcc.cost_basis, hours_violated=mcc.hours_violated
        )
    if bought:
        row = row._replace(peak_der_kw=bought.peak_der_kw, der_cost=bought.der_cost, unrelieved_a=bought.unrelieved_a)
    return row._replace(peak_lmv=price.peak_lmv) if price else row


def _with_value(row: Summary, value: ValueFigures) -> Summary:
    if outlook := value.deferral.get(row.scenario):
        row = row._replace(
            first_year_of_need=outlook.first_year_of_need,
            last_year_of_deferral=outlook.last_year_of_deferral,
            net_present_saving=outlook.net_present_saving,
        )
    if mix := value.cheapest_mix.get(row.scenario):
        row = row._replace(cheapest_mix_cost=mix.cost)
    return row._replace(portfolio_clears=value.portfolio.clears) if value.portfolio else row


def _with_decision(row: Summary, decision: Decision, has_horizon: bool) -> Summary:
    """Real costs replace the tariff's view of the years."""
    row = row._replace(**decision.model_dump(include=DECIDED))
    if not (decision.costed and has_horizon and decision.first_year_of_need):
        return row
    last = decision.first_year_of_need + decision.deferral_years - 1 if decision.deferral_years else None
    return row._replace(last_year_of_deferral=last, net_present_saving=decision.net_benefit)


def _in_other_cases(decided: DecideFigures, row: Summary) -> str:
    first = {case: year for case, own in decided.cases.items() if (year := own[row.scenario].first_year_of_need)}
    if not first:
        return "No overload."
    return f"No overload in {row.case}, but a need in {listing(f'{case} from {year}' for case, year in first.items())}."


def _unfinished(feeder: FeederStatus) -> tuple[str, str] | None:
    for name in VERDICT_STAGES:
        if (stage := feeder.stages[name]).state is State.STALE:
            return "stale", f"Not current: {name} is stale, as {stage.why}."
        if stage.state is State.MISSING:
            return "missing", f"Not finished: {name} has not run."
    return None


def _verdict(feeder: FeederStatus, row: Summary, bought: Bought | None, decision: Decision | None) -> tuple[str, str]:
    scan, mcc = feeder.figures(ScanFigures), feeder.figures(MccFigures)
    assert scan
    if scan.lacking:
        return "check data", f"Check the table: {scan.lacking}."
    if scan.audit == "differs":
        where = f" at {listing(scan.audit_elements, 3)}" if scan.audit_elements else ""
        return "incomplete", f"Incomplete: the audit against {scan.auditor} failed{where}."
    if scan.controls_not_run:
        return (
            "incomplete",
            f"Incomplete: {listing(scan.controls_not_run, 3)} is not run, and could change the finding.",
        )
    if row.hours_unsolved:
        return "incomplete", f"Incomplete: {counted(row.hours_unsolved, 'hour')} could not be solved."
    if unsolved := [one.called for one in scan.outages.values() if one.hours_unsolved]:
        return "incomplete", f"Incomplete: there is no power flow for the outage of {listing(unsolved, 3)}."
    if not row.has_need and (percent := scan.worst_phase_percent) > 100:
        return "incomplete", f"Incomplete: one phase reaches about {percent:.0f}% of its rating. Set `phases: each`."
    if not row.has_need:
        if decision and decision.first_year_of_need:
            return decision.status, decision.verdict
        return "ok", "Switching removes the overload." if scan.overload_before_switching else "No overload."
    if decision and decision.deferral_years:  # a replay has accepted it, perhaps with some parts built
        return decision.status, decision.verdict
    if not (mcc and bought):
        return "needs cost", "Needs a project cost."
    if bought.hours_unrelieved and not bought.unrelieved_branches:
        return "ok", "DER cannot defer the project: a voltage would stay outside its limits."
    if bought.hours_unrelieved:
        return "ok", f"DER cannot defer the project: {listing(bought.unrelieved_branches, 3)} would stay overloaded."
    if mcc.uncovered_branches:
        return "needs cost", f"Needs a project cost for {listing(mcc.uncovered_branches, 3)}."
    return (decision.status, decision.verdict) if decision else ("ok", UNDECIDED)
