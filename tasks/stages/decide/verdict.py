"""The answer of one scenario, in figures and in a sentence, from what is stored."""

import numpy as np
import xarray as xr

from models.errors import listing
from models.planning.finance import years_deferred
from tasks.stages.decide.course import Outcome
from tasks.stages.decide.years import limits_of
from tasks.study.context import Context
from tasks.study.decisions import Decision


def price_figure(price: float) -> str:
    """Whole numbers from 10 up, and two figures below."""
    return f"{price:,.0f}" if price >= 9.95 else np.format_float_positional(price, 2, False, False, "-")


def known(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


def decision(context: Context, stored: xr.Dataset) -> Decision:
    """`stored` is the cube at one scenario."""
    outcome, years = stored.outcome.to_numpy(), stored.year.to_numpy().tolist()
    costed = "accepted_kw" in stored or any(spec.cost for spec in context.settings.resources.values())
    if not len(needed := np.flatnonzero(outcome != Outcome.NO_NEED)):
        return Decision(status="ok", verdict="No overload.")
    first, benefit = int(needed[0]), stored.net_benefit.to_numpy()
    at, through = stored.isel(year=first), years_deferred(benefit)
    value, firm_kw = float(at.deferral_value), float(at.firm_kw)
    break_even = known(value / firm_kw) if firm_kw > 0 else None
    built = []
    if through and "built" in stored:
        built = stored.part.to_numpy()[stored.built.to_numpy()[through - 1] > 0].tolist()
    status, verdict = _verdict(context, at, costed, break_even, through > 0, built)
    settled = costed and status == "ok"
    stops = np.flatnonzero(outcome > Outcome.NO_DER_COSTS)
    end = max(through, first) if costed else int(stops[0]) if len(stops) else len(years)
    return Decision(
        status=status,
        verdict=verdict,
        costed=costed,
        first_year_of_need=years[first],
        deferral_value=known(value),
        firm_kw=known(firm_kw),
        break_even_per_kw_year=break_even,
        real_der_cost=known(float(at.real_der_cost)) if costed else None,
        deferral_years=max(through - first, 0) if settled else None,
        net_benefit=(float(benefit[through - 1]) if through else 0.0) if settled else None,
        built=built,
        ends_in=years[end] if end < len(years) else None,
        ends_because=_obstacle(context, stored.isel(year=end), costed) if end < len(years) else None,
    )


def _verdict(
    context: Context, first: xr.Dataset, costed: bool, break_even: float | None, pays: bool, built: list[str]
) -> tuple[str, str]:
    outcome, settings = Outcome(int(first.outcome)), context.settings
    branch = context.network.branches.label[int(first.uncured_branch)]
    basis = ", at estimated wires cost." if settings.project is None else "."
    if outcome is Outcome.INCOMPLETE:
        return "incomplete", f"Incomplete: {int(first.year)} could not be solved."
    if outcome is Outcome.DER_FALLS_SHORT:
        what = "DER cannot" if costed else "Real power alone cannot"
        return "ok", f"{what} defer the project: {_left(context, first)}."
    if outcome is Outcome.NEEDS_COST:
        return "needs cost", f"Needs a project cost for {branch}."
    if not costed:
        if break_even is None:
            return "ok", "The need is too small to size DER for."
        return "ok", f"DER wins below {price_figure(break_even)} {context.series.study.currency}/kW-year{basis}"
    if outcome is Outcome.UPGRADE_TOO_SMALL:
        return "needs cost", f"Needs a larger project: the upgrade of {branch} is too small."
    if not pays:
        return "ok", f"Wires are cheaper{basis}"
    return "ok", f"DER is cheaper{basis}" + f" Build only {listing(built, 3)}." * bool(built)


def _left(context: Context, year: xr.Dataset) -> str:
    limits, limit = limits_of(context), int(year.unmet_limit)
    state = "stay overloaded" if limit < len(context.network.conductors) else "be outside its limits"
    return f"{limits.name(limit)} would {state}"


def _obstacle(context: Context, year: xr.Dataset, costed: bool) -> str:
    """Why deferral does not pass this year."""
    branch = context.network.branches.label[int(year.uncured_branch)]
    match Outcome(int(year.outcome)):
        case Outcome.DER_FALLS_SHORT:
            when = context.local_time[int(year.unmet_hour)]
            what = "the DER on offer would do, with its limits and recharging" if costed else "real power would do"
            return (
                f"no size of {what}: at best {_left(context, year)}, by about {float(year.unmet_kw):,.0f} kW "
                f"on {when.day} {when:%B} at {when:%H:%M}"
            )
        case Outcome.NEEDS_COST:
            return f"{branch} overloads, and the project has no cost for it"
        case Outcome.UPGRADE_TOO_SMALL:
            return f"the listed upgrade of {branch} would itself be too small"
        case Outcome.INCOMPLETE:
            return "the power flow or the solver has no answer"
        case Outcome.NO_NEED:
            return "there is no need any more"
    return "DER costs more than deferral is worth"
