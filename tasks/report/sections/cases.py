"""The answer in each growth case, and whether to order the wires before the case is known."""

import numpy as np
import xarray as xr

from models.errors import listing
from tasks.report.sections.content import Content, Findings, KeyFigure
from tasks.report.tables import Rows, money
from tasks.stages.decide.verdict import price_figure
from tasks.study.decisions import DecideFigures, Waiting

PLANS = {
    "in_time": "Wires in time for the earliest need",
    "fixed": "The best date that can be set today, with DER until then",
    "wait": "Order nothing until the case is known",
    "best": "Order each part now or later, whichever is cheaper",
}


def cases(found: Findings) -> Content | None:
    figures = found.feeder.figures(DecideFigures) if found.has("decide") else None
    if not (figures and figures.cases):
        return None
    settings, first = found.context.settings, next(iter(figures.waiting.values()), None)
    rows = [
        {"scenario": name, "case": case, "probability": settings.cases[case]} | own[name].model_dump(exclude={"built"})
        for name in settings.scenarios
        for case, own in figures.cases.items()
    ]
    needed = any(row["first_year_of_need"] for row in rows)
    plans = _plans(found.context.result("decide")) if first and needed else []
    said = {
        name: _sentence(found, one, [row for row in plans if row["scenario"] == name])
        for name, one in figures.waiting.items()
        if plans
    }
    main = next(iter(settings.cases))
    key_figures: tuple[KeyFigure, ...] = ()
    if first and first.worth_of_waiting is not None:
        key_figures = (KeyFigure(money(first.worth_of_waiting, found.currency), "", "worth of waiting"),)
    return Content(
        tables={"cases": rows, "plans": plans},
        words={"said": said, "waiting": first, "lead_years": settings.horizon.lead_years if settings.horizon else 0},
        lead=(f"These figures are for the case {main}, one of {len(settings.cases)}.",) * needed,
        key_figures=key_figures,
    )


def _plans(stored: xr.Dataset) -> Rows:
    cost, year, probability = (stored[name].to_numpy() for name in ("plan_cost", "plan_in_service", "probability"))
    names = stored.case.to_numpy()[probability > 0].tolist()
    return [
        {"scenario": scenario, "key": key, "plan": plan, "cost": cost[s, p]}
        | {"in_service": _dates(dict(zip(names, year[s, p, probability > 0].tolist(), strict=True)))}
        for s, scenario in enumerate(stored.scenario.to_numpy().tolist())
        for p, (key, plan) in enumerate(PLANS.items())
        if np.isfinite(cost[s, p])
    ]


def _dates(by_case: dict[str, int]) -> str:
    dates = {case: str(year or "not within the horizon") for case, year in by_case.items()}
    if len(set(dates.values())) == 1:
        return next(iter(dates.values()))
    return listing(f"{date} in {case}" for case, date in dates.items())


def _sentence(found: Findings, waiting: Waiting, plans: Rows) -> str:
    said, currency, by_key = [], found.currency, {row["key"]: row for row in plans}
    if waiting.expected_net_benefit is not None:
        said.append(f"The expected net benefit of deferral is {money(waiting.expected_net_benefit, currency)}.")
    if waiting.worth_of_waiting:
        worth = money(waiting.worth_of_waiting, currency)
        said.append(f"Waiting until {waiting.case_known_in} is worth {worth}, against setting a date today.")
    elif waiting.worth_of_waiting == 0 and "wait" in by_key:
        said.append("Waiting gains nothing over the best date that can be set today.")
    elif waiting.worth_of_waiting == 0:
        said.append("DER cannot bridge the years until the case is known, so the wires must be ordered before that.")
    if waiting.waiting_break_even is not None:
        price = f"{price_figure(waiting.waiting_break_even)} {currency}/kW-year"
        said.append(f"Waiting beats wires in time if firm DER costs less than {price}.")
    return " ".join(said)
