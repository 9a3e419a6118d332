"""What a tariff at the LMVs would buy and pay in one year: Opt2 and Opt3, keeping only their totals."""

from typing import NamedTuple

import numpy as np

from models.arrays import FloatArray, IntArray
from models.network.interface import PricedHours
from tasks.stages.price import root_price
from tasks.stages.procure import purchases
from tasks.study.context import Context
from tasks.study.figures import ProcureFigures
from tasks.study.needs import need_costs, spread_over

SITE_HOURS, FEWEST_HOURS = 50_000, 12  # that Opt3 solves for one later year and scenario


class Payments(NamedTuple):
    """The totals of one scenario for a year. The fields are named as they are stored."""

    der_kw: float = 0.0
    der_mwh: float = 0.0
    tariff_payment: float = 0.0
    tariff_clears: bool = True
    tariff_hours_solved: int = 0


def stored_payments(study: Context, scenario: str) -> Payments:
    """Return those of the study's own year, from the stage `procure`."""
    stored, hours = study.result("procure"), study.hours_of_need
    bought = ProcureFigures.of(stored.attrs).scenarios[scenario]
    mwh = float(np.nan_to_num(stored.gross_der_kw.sel(scenario=scenario)) @ study.case.per_year[hours]) / 1e3
    payment = np.nan if bought.hours_unsolved else bought.der_cost
    clears = not (bought.hours_unrelieved or bought.hours_unsolved)
    return Payments(bought.peak_der_kw, mwh, payment, clears, len(hours) - bought.hours_unsolved)


def payments(year: Context, scenario: str) -> Payments:
    """Solve a later year. Its totals are NaN if one of the hours has no answer.

    A large feeder with many hours of need has only some of them solved, from the mildest to the worst. The others
    are interpolated by the cost of their need at the MCC, which the payment follows closely.
    """
    hours, per_year = year.hours_of_need, year.case.per_year[year.hours_of_need]
    if not len(hours):
        return Payments()
    most = max(SITE_HOURS // (len(year.network.sites) * len(year.case.states)), FEWEST_HOURS)
    severity = np.zeros(len(hours)) if len(hours) <= most else _severity(year)
    rows = spread_over(severity, most)
    solved = _solve(year, hours[rows], scenario)
    order = np.argsort(severity[rows], kind="stable")
    hourly = np.array([np.interp(severity, severity[rows][order], values[order]) for values in solved[:2]])
    hourly[:, rows] = solved[:2]
    mw, payment = hourly
    return Payments(1e3 * mw.max(), mw @ per_year, payment @ per_year, not solved[2].any(), len(rows))


def _severity(year: Context) -> FloatArray:
    """Return the cost of each hour's need, or its loading if no need has a cost."""
    cost = need_costs(year).sum(axis=0)
    return cost if cost.any() else year.result("scan").max_loading_percent.to_numpy()[year.hours_of_need]


def _solve(year: Context, hours: IntArray, scenario: str) -> FloatArray:
    """Return by hour the MW that are bought, their payment, and whether a need is left."""
    solved = np.full((3, len(hours)), np.nan)
    for season, rows in year.in_blocks(hours):
        price = root_price(season, hours[rows])
        lmv = season.engine.prices(hours[rows], price, season.penalties).lmv
        priced = PricedHours(hours[rows], price, lmv, season.penalties)
        for row, bought in zip(rows, purchases(season, priced, scenario), strict=True):
            if bought is not None:
                left = bought.unrelieved_a.any() or bought.unrelieved_pu > 0
                solved[:, row] = np.abs(bought.der[0]).sum(), bought.payment.sum(), left
    return solved
