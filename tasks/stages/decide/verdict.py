"""The answer of one scenario, in figures and in sentences, from what is stored."""

from collections import defaultdict
from typing import Any

import numpy as np
import xarray as xr

from models.errors import counted, listing
from tasks.stages.decide.cube import Outcome
from tasks.stages.limits import limits_of
from tasks.study.context import Context
from tasks.study.decisions import Decision, Finding
from tasks.study.design_figures import DesignFigures
from tasks.study.figures import ScanFigures, ValueFigures
from tasks.study.verdict import verdict_without_need

NAMED = 3  # parts, purchases or dates in a verdict
PUBLIC_COSTS = "The cost of the wires is a guess, from the table of public costs."


def price_figure(price: float) -> str:
    """Return whole numbers from 10 up, and two figures below."""
    return f"{price:,.0f}" if price >= 9.95 else np.format_float_positional(price, 2, False, False, "-")


def known(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


class StoredDecision:
    """`stored` is the cube at one scenario and one case."""

    def __init__(self, context: Context, stored: xr.Dataset) -> None:
        self.context = context
        self.design = DesignFigures.of(context.result("design").attrs) if context.design else None
        self.stored: dict[Any, Any] = {name: array.to_numpy() for name, array in stored.variables.items()}
        self.years, self.outcome = self.stored["year"].tolist(), self.stored["outcome"]
        self.costed = "accepted_kw" in stored or "bought_kw" in stored
        none = np.empty(0, np.int64)
        self.wires_year, self.in_service = (self.stored.get(name, none) for name in ("wires_year", "in_service_year"))
        self.years_deferred = np.where(self.wires_year > 0, self._or_after(self.in_service) - self.wires_year, 0)
        self.first = int(np.argmax(self.outcome != Outcome.NO_NEED))
        served = self.wires_year[self.wires_year > 0]
        self.weighed = int(served.min()) - self.years[0] if len(served) else self.first

    def _or_after(self, year: np.ndarray) -> np.ndarray:
        return np.where(year > 0, year, self.years[-1] + 1)

    def decision(self) -> Decision:
        stored, at = self.stored, self.weighed
        if (self.outcome == Outcome.NO_NEED).all():
            scan, valued = (self.context.result(stage).attrs for stage in ("scan", "value"))
            status, verdict = verdict_without_need(self.context.settings, ScanFigures.of(scan), ValueFigures.of(valued))
            return Decision(status=status, verdict=verdict)
        if (unsolved := self.outcome == Outcome.INCOMPLETE).any():
            verdict = f"Incomplete: {listing(stored['year'][unsolved], 3)} could not be solved."
            return Decision(
                status="incomplete", verdict=verdict, costed=self.costed, first_year_of_need=self.years[self.first]
            )
        value, firm_kw = stored["deferral_value"][at] or np.nan, stored["firm_kw"][at]
        break_even = known(value / firm_kw) if firm_kw > 0 else None
        has_parts, uncured = bool(stored.get("need_year", self.wires_year).any()), self._uncured()
        sentences = [*(self._answer(break_even) if has_parts else ()), *uncured]
        sentences += [PUBLIC_COSTS] * bool(self.design and self.design.public_costs)
        decided = self.costed and has_parts
        part = int(np.argmax(np.where(self.years_deferred > 0, stored["part_capital"], -1.0))) if has_parts else 0
        years = int(self.years_deferred[part]) if decided else None
        end = self._end(part, years)
        der_cost = stored["real_der_cost"][at] if years else stored["der_only_cost"]
        return Decision(
            status="needs cost" if uncured else "ok",
            verdict=" ".join(sentences),
            costed=self.costed,
            first_year_of_need=self.years[self.first],
            deferral_value=known(value),
            firm_kw=known(firm_kw),
            break_even_per_kw_year=break_even,
            lnba_per_kw_year=self._levelized(stored["firm_kw"]),
            lnba_per_mwh=self._levelized(stored["need_mwh"]),
            real_der_cost=known(der_cost),
            deferral_years=years,
            last_year_of_deferral=int(self.wires_year[part]) + years - 1 if years else None,
            net_benefit=known(stored["net_benefit"][-1]),
            gap=known(stored["gap"]),
            built=stored["part"][self.in_service > 0].tolist() if years else [],
            ends_in=None if end is None else self.years[end],
            ends_because=None if end is None else self._obstacle(end),
        )

    def _levelized(self, quantity: np.ndarray) -> float | None:
        """Return the present value of deferral for that of a quantity, over the years of need that wires serve."""
        value, weight = self.stored["deferral_value"], self.stored["discount_factor"]
        years = (self.stored["firm_kw"] != 0) & (value > 0)
        total = weight[years] @ quantity[years]
        return known(weight[years] @ value[years] / total) if total > 0 else None

    def _end(self, part: int, years: int | None) -> int | None:
        """Return the year that deferral does not pass."""
        if years is None:
            return next(iter(np.flatnonzero(self.outcome == Outcome.DER_FALLS_SHORT).tolist()), None)
        end = int(self.wires_year[part]) + years - self.years[0] if years else self.weighed
        return end if end < len(self.years) and self.wires_year.any() else None

    def _answer(self, break_even: float | None) -> list[str]:
        stored, currency = self.stored, self.context.series.study.currency
        basis = "." if self.context.settings.project or self.design else ", at estimated wires cost."
        is_short = self.outcome[self.weighed] == Outcome.DER_FALLS_SHORT and not stored["unbridged_hours"][self.weighed]
        if not self.wires_year.any():
            answer = "No wires can serve within the horizon."
        elif not self.costed and is_short:
            answer = f"Real power alone cannot defer the project: {self._left(self.weighed)}."
        elif not self.costed and break_even is None:
            answer = "The need is too small to size DER for."
        elif not self.costed:
            answer = f"DER wins below {price_figure(break_even or 0.0)} {currency}/kW-year{basis}"
        elif stored["finding"] == Finding.DER_IS_CHEAPER:
            answer = f"DER is cheaper{basis}"
        elif stored["finding"] == Finding.UNDECIDED:
            most = f"{stored['wires_present_cost'] - stored['lower_bound']:,.0f}"
            amount = f"{currency}{most}" if len(currency) == 1 else f"{most} {currency}"
            answer = f"Undecided: DER could save at most {amount}."
        elif is_short:
            answer = f"DER cannot defer the project: {self._left(self.weighed)}."
        else:
            answer = f"Wires are cheaper{basis}"
        if self.context.settings.has_horizon:
            return [answer, *(self._schedule() if self.costed else ()), *self._before_the_lead_time()]
        built = list(map(self.context.titled, stored["part"][self.in_service > 0]))
        return [answer, *[f"Build only {listing(built, NAMED)}."] * bool(len(built) and self.years_deferred.any())]

    def _schedule(self) -> list[str]:
        """Name the dearest parts with their years, and the DER."""
        stored, by_dates = self.stored, defaultdict[tuple[int, int, int], list[str]](list)
        for k in (k for k in np.argsort(-stored["part_capital"], kind="stable") if self.wires_year[k]):
            by_dates[self.wires_year[k], self.in_service[k], stored["lead_years"][k]].append(stored["part"][k])
        built, put_off = [], []
        for wires, year, lead in sorted(list(by_dates)[: 2 * NAMED]):
            names, order = (
                listing(map(self.context.titled, by_dates[wires, year, lead]), NAMED),
                f" (order by {year - lead})" * bool(lead and year),
            )
            if year == wires:
                built.append(f"Build {names} in {year}{order}.")
            else:
                since = f" from {wires}" * bool(wires < self.years[-1])
                put_off.append(f"Put off {names}{since} {f'to {year}' if year else f'past {self.years[-1]}'}{order}")
        rest = sum(len(names) for names in list(by_dates.values())[2 * NAMED :])
        if put_off and (der := self._der(slice(self.weighed, None))):
            put_off[-1] += f", with {der}"
        sentences = [*built, *(f"{words}." for words in put_off)]
        sentences += [f"The plan has {counted(rest, 'smaller part')} too."] * bool(rest)
        if ((self.wires_year > 0) & (self.in_service == 0)).any() and len(self.years) > 1:
            sentences.append(f"Deferral still pays in {self.years[-1]}, the last year studied.")
        return sentences

    def _der(self, years: slice) -> str:
        """Return the most that is held of each resource and bid in these years."""
        held = []
        if "size_kw" in self.stored:
            most = self.stored["size_kw"][years].sum(axis=2).max(axis=0, initial=0.0)
            held += [(kw, f"of {name}") for kw, name in zip(most, self.stored["resource"], strict=True)]
        if "accepted_kw" in self.stored:
            most = self.stored["accepted_kw"][years].max(axis=0, initial=0.0)
            held += [(kw, f"from the bid `{name}`") for kw, name in zip(most, self.stored["bid"], strict=True)]
        return listing((f"{price_figure(kw)} kW {what}" for kw, what in sorted(held, reverse=True) if kw > 0), NAMED)

    def _before_the_lead_time(self) -> list[str]:
        stored = self.stored
        if not (late := (stored["need_year"] > 0) & (stored["need_year"] < self._or_after(self.wires_year))).any():
            return []
        first, last = stored["need_year"][late].min(), self._or_after(self.wires_year)[late].max() - 1
        span, sentences = f"{first}" if first == last else f"{first} to {last}", []
        if self.costed and (der := self._der(slice(first - self.years[0], last + 1 - self.years[0]))):
            sentences.append(f"Bridge {span}, which no wires can serve, with {der}.")
        if (hours := stored["unbridged_hours"]).any() and self.costed:
            kw, years = np.nanmax(stored["unmet_kw"][hours > 0]), listing(stored["year"][hours > 0], NAMED)
            sentences.append(
                f"In {years} no plan clears the need: up to {kw:,.0f} kW is left, in {counted(hours.sum(), 'hour')}."
            )
        return sentences or [f"No wires can serve the need of {span}."]

    def _uncured(self) -> list[str]:
        """Return a sentence for each kind of need that the project has no cost for, or is too small for."""
        if self.design:
            return list(self.design.unmet)
        stored, labels, sentences = self.stored, self.context.network.branches.label, []
        branch, count = stored["uncured_branch"], stored["uncosted_branches"]
        if count.any():
            more = f" and {count.max() - 1:,} more" * bool(count.max() > 1)
            sentences.append(f"Needs a project cost for {self.context.titled(labels[branch[count.argmax()]])}{more}.")
        if len(outgrown := np.flatnonzero((branch >= 0) & (count == 0))):
            since = f" from {self.years[outgrown[0]]}" * self.context.settings.has_horizon
            branch = self.context.titled(labels[branch[outgrown[0]]])
            sentences.append(f"Needs a larger project: the upgrade of {branch} is too small{since}.")
        return sentences + ["Needs a project cost for the voltage."] * bool(stored["uncosted_voltage"].any())

    def _left(self, year: int) -> str:
        limits, limit = limits_of(self.context), int(self.stored["unmet_limit"][year])
        state = "stay overloaded" if limit < limits.conductors else "be outside its limits"
        return f"{self.context.titled(limits.name(limit))} would {state}"

    def _obstacle(self, year: int) -> str:
        """Return why deferral does not pass this year."""
        if self.outcome[year] != Outcome.DER_FALLS_SHORT:
            return "DER costs more than deferral is worth"
        when = self.context.local_time[int(self.stored["unmet_hour"][year])]
        what = "the DER on offer would do, with its limits and recharging" if self.costed else "real power would do"
        return (
            f"no size of {what}: at best {self._left(year)}, by about {self.stored['unmet_kw'][year]:,.0f} kW "
            f"on {when.day} {when:%B} at {when:%H:%M}"
        )


def decision(context: Context, stored: xr.Dataset) -> Decision:
    return StoredDecision(context, stored).decision()
