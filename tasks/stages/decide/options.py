"""The catalog's resources and bids, as what the search for DER may choose from."""

from dataclasses import replace

import numpy as np

from models.arrays import FloatArray
from models.errors import LmvError, listing
from models.network.parts import PHASES
from models.optimisation.problem import Option, YearlyPrice
from models.planning.finance import Rates
from models.resources.kinds import DerModel, Inverter
from tasks.inputs.catalog.costs import USUAL_LIFE_YEARS, Bid, Cost
from tasks.inputs.catalog.schema import Settings
from tasks.inputs.catalog.valuation import Resource, bid_availability, bid_resource
from tasks.inputs.references import find_bus
from tasks.inputs.series.provider import Provider
from tasks.stages.decide.years import rates
from tasks.stages.value.resources import resource_model
from tasks.study.case import Case
from tasks.study.forecasts import study_year
from tasks.study.scope import scope_of


def annual_price(spec: Resource, terms: Rates) -> YearlyPrice:
    """Return the yearly cost `N`, net of market value, which may make it negative."""
    if (cost := spec.cost) is None:
        return YearlyPrice(per_mw=1e5)
    carrying = _carrying_charges(cost, terms)
    running = 1e3 * (cost.per_kw_year - spec.market_value_per_kw_year)
    return carrying._replace(per_mw=carrying.per_mw + running, per_mwh=cost.per_mwh)


def _carrying_charges(cost: Cost, terms: Rates) -> YearlyPrice:
    share = (1 - cost.credit) * terms.carrying_charge(cost.life_years or USUAL_LIFE_YEARS)
    return YearlyPrice(1e3 * cost.per_kw * share, 1e3 * cost.per_kwh * share, cost.fixed * share)


def _least_per_mw(spec: Resource, price: YearlyPrice) -> float:
    return price.per_mw + price.per_mwh_held * spec.energy_range[0]


def resource_options(case: Case, settings: Settings, series: Provider) -> list[Option]:
    """Return an option for each resource. One with no cost is only ever sized alone."""
    options = []
    for name, spec in settings.resources.items():
        model, price = resource_model(series, name, spec)[0], annual_price(spec, rates(settings))
        # What earns more than it costs would be built without end, and its profit is not the deferral's.
        price = price._replace(per_mw=price.per_mw - min(_least_per_mw(spec, price), 0.0))
        if isinstance(model, Inverter) and spec.energy_range[0] < spec.energy_range[1]:
            model = replace(model, energy=np.inf)
        is_owned = spec.cost is not None and spec.cost.has_capital and not spec.cost.redeploy and settings.has_horizon
        life = (spec.cost and spec.cost.life_years) or USUAL_LIFE_YEARS if is_owned else 1.0
        most_mw = _most_mw(case, name, spec, settings.scope)
        option = Option(name, model, price, most_mw, spec.energy_range, spec.load_share, name, life)
        carrying = _carrying_charges(spec.cost, rates(settings)) if spec.cost and is_owned else YearlyPrice()
        options.append(replace(option, dependable=spec.availability / (1 + settings.margin), carrying=carrying))
    return options


def _most_mw(case: Case, name: str, spec: Resource, scope: str) -> FloatArray:
    buses = case.network.buses
    if isinstance(spec.nodes, tuple):
        named = [find_bus(case.network, case.foreign, bus, f"resources.{name}.nodes") for bus in spec.nodes]
        allowed = np.isin(buses.label, [bus for bus in named if bus is not None])
    else:
        allowed = buses.has_load | (spec.nodes == "all")
    if spec.load_share is None:  # new equipment
        allowed = allowed & scope_of(case, scope).buses
    return np.where(allowed, np.inf if spec.max_kw is None else spec.max_kw / 1e3, 0.0)


def own_bids(case: Case, settings: Settings) -> list[tuple[Bid, int]]:
    """Return the bids on this feeder, each with the position of its bus."""
    placed, problems = [], list[str]()
    for bid in settings.bids:
        try:
            if (label := find_bus(case.network, case.foreign, bid.node, bid.where)) is not None:
                placed.append((bid, bus := int(np.searchsorted(case.network.buses.label, label))))
                _check_phase(case, bid, bus)
        except LmvError as error:
            problems += error.problems
    if problems:
        raise LmvError(*problems)
    return placed


def _check_phase(case: Case, bid: Bid, bus: int) -> None:
    if bid.phase is None:
        return
    if (sites := case.network.sites).phase is None:
        remedy = "Leave `phase` empty, or solve an OpenDSS model with `phases: each`."
        raise LmvError(f"{bid.where}: it is on phase {bid.phase}, but the feeder's model is balanced. {remedy}")
    if bid.phase not in (phases := [PHASES[phase] for phase in sites.phase[sites.owner == bus]]):
        raise LmvError(
            f"{bid.where}: node {bid.node} has no phase {bid.phase}, only {listing(phases)}. Correct `phase`."
        )


def bid_options(case: Case, settings: Settings, series: Provider) -> list[Option]:
    """Return an option for each bid, which runs as its resource does, at its own price, size and node."""
    options, first = [], study_year(case.time, series.study.timezone)
    models: dict[str | None, DerModel] = {None: Inverter(np.ones(len(case.time)), reactive=False)}
    for bid, bus in own_bids(case, settings):
        if (spec := bid_resource(bid, settings.resources)) and bid.resource not in models:
            models[bid.resource] = resource_model(series, bid.resource or "", spec)[0]
        model, share = models[bid.resource], spec.load_share if spec else None
        held = model.energy if spec and isinstance(model, Inverter) else 0.0
        most_mw = np.zeros(len(case.network.buses.label))
        most_mw[bus] = bid.kw / 1e3
        price, family = YearlyPrice(per_mw=1e3 * bid.per_kw_year, per_mwh=bid.per_mwh), bid.resource or ""
        options.append(
            Option(
                *(bid.name, model, price, most_mw, (held, held), share, family),
                life=bid.term_years if settings.has_horizon else 1,
                first_year=max((bid.first_year or first) - first, 0),
                escalation=bid.escalation,
                least_mw=(bid.min_kw if bid.divisible else bid.kw) / 1e3,
                is_bid=True,
                phase=PHASES.index(bid.phase) if bid.phase else None,
                dependable=bid_availability(bid, settings.resources) / (1 + settings.margin),
            )
        )
    return options


def cost_warnings(settings: Settings) -> list[str]:
    notes = []
    for name, spec in settings.resources.items():
        if spec.cost and spec.cost.has_capital and spec.cost.life_years is None:
            notes.append(
                f"resources.{name}.cost has no `life_years`, so its capital is spread over {USUAL_LIFE_YEARS:g} years."
            )
        if _least_per_mw(spec, annual_price(spec, rates(settings))) < 0:
            notes.append(
                f"resources.{name} earns more in markets than it costs. Each kW is taken to be free, and the profit "
                "is left out of the net benefit. Check `market_value_per_kw_year`."
            )
    return notes
