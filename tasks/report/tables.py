"""The report's tables, declared once for the terminal, the pages, the workbook and the CSV files."""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

Row = dict[str, Any]
Rows = list[Row]
Tables = dict[str, Rows]

TEXT, LABEL, SHARE = "text", "label", "share"  # a label is a number that takes no separator, such as a year


class Column(NamedTuple):
    key: str  # its name in a row and in a CSV file
    header: str  # `$` stands for the study's currency
    form: int | str = 0  # decimal places, or one of the above


class ReportTable(NamedTuple):
    title: str  # of its sheet in the workbook; empty if it has none
    columns: tuple[Column, ...]  # in the order of the files, where new ones go last
    file: str  # the CSV file that gathers it over all feeders, if any

    def shown(self, rows: Rows, keys: str = "*") -> list[Column]:
        """Return those of these columns that some row fills, in this order. `*` stands for all the others."""
        columns = {column.key: column for column in self.columns}
        order = dict.fromkeys(key for word in keys.split() for key in (columns if word == "*" else [word]))
        return [columns[key] for key in order if any(row.get(key) not in (None, "") for row in rows)]


TABLES: dict[str, ReportTable] = {}
DECLARED: dict[str, Column] = {}  # by key, the first column that has it


def _declare(name: str, title: str, *entries: str | tuple[Any, ...], file: str = "") -> None:
    """Add a table. An entry is a new column, or the keys of columns that are declared above."""
    columns: list[Column] = []
    for entry in entries:
        columns += [DECLARED[key] for key in entry.split()] if isinstance(entry, str) else [Column(*entry)]
        DECLARED.setdefault(columns[-1].key, columns[-1])
    TABLES[name] = ReportTable(title, tuple(columns), file)


_declare(
    "summary",
    "",
    ("feeder", "Feeder", TEXT),
    ("scenario", "Scenario", TEXT),
    ("status", "Status", TEXT),
    ("hours_overloaded", "Hours overloaded"),
    ("peak_der_kw", "A tariff buys at most (kW)"),
    ("der_cost", "A tariff pays ($/year)"),
    ("annual_wires_cost", "Wires ($/year)"),
    ("verdict", "Verdict", TEXT),
    ("cost_basis", "Cost basis", TEXT),
    ("peak_lmv", "Peak LMV ($/MWh)"),
    ("max_loading_percent", "Peak loading (%)", 1),
    ("min_voltage_pu", "Lowest voltage (p.u.)", 3),
    ("hours_unsolved", "Hours unsolved"),
    ("hours_filled", "Hours filled"),
    ("unrelieved_a", "Overload that a tariff leaves (A)", 1),
    ("audit_current_a", "Difference in the audit (A)", 3),
    ("warnings", "Warnings", TEXT),
    ("saving", "Saving at a tariff ($/year)"),
    ("first_year_of_need", "First year of need", LABEL),
    ("last_year_of_deferral", "Deferred through", LABEL),
    ("net_present_saving", "Net present saving ($)"),
    ("portfolio_clears", "Portfolio clears", TEXT),
    ("hours_violated", "Hours off voltage"),
    ("firm_kw", "Firm DER (kW)"),
    ("deferral_value", "Value of deferral ($/year)"),
    ("break_even_per_kw_year", "Break-even ($/kW-year)", 1),
    ("real_der_cost", "Real DER ($/year)"),
    ("deferral_years", "Years of deferral"),
    ("net_benefit", "Net benefit ($)"),
    ("network", "Network", TEXT),
    ("unserved_kw", "Not restored (kW)"),
    ("case", "Case", TEXT),
    ("probability_of_need", "Probability of need", SHARE),
    ("expected_net_benefit", "Expected net benefit ($)"),
    ("worth_of_waiting", "Worth of waiting ($)"),
    ("waiting_break_even", "Break-even of waiting ($/kW-year)", 1),
    ("case_known_in", "Case known in", LABEL),
    ("violations_out_of_scope", "Violations out of scope"),
    ("gap", "Gap", 4),
    ("lnba_per_kw_year", "Levelized value ($/kW-year)", 1),
    ("lnba_per_mwh", "Levelized value ($/MWh)"),
    ("project_cost", "Project cost ($)"),
)
_declare(
    "ranking",
    "Ranking",
    "scenario verdict net_benefit expected_net_benefit worth_of_waiting deferral_years break_even_per_kw_year firm_kw",
    "real_der_cost deferral_value saving der_cost annual_wires_cost peak_der_kw hours_overloaded hours_violated",
    "max_loading_percent first_year_of_need last_year_of_deferral net_present_saving",
    ("years_in_need", "Years in need"),
    ("hours_per_year", "Hours in its first year"),
    ("longest_event_hours", "Longest event (h)"),
    "network case lnba_per_kw_year lnba_per_mwh",
    ("order_or_wait", "Order or wait", TEXT),
    ("need_case", "Need only in the case", TEXT),
)
_declare(
    "candidates",
    "Deferral candidates",
    "scenario case",
    ("project", "Project", TEXT),
    "project_cost",
    ("wires_year", "In service without DER", LABEL),
    "first_year_of_need need_case years_in_need",
    ("first_mw", "Need in its first year (MW)", 3),
    ("largest_mw", "Largest need of any year (MW)", 3),
    ("months", "Months", TEXT),
    ("daily_window", "Daily window, local time", TEXT),
    "hours_per_year",
    ("events_per_year", "Events in its first year"),
    "longest_event_hours lnba_per_kw_year lnba_per_mwh break_even_per_kw_year deferral_years net_benefit verdict",
)
_declare(
    "deferrable",
    "Deferrable by price",
    "break_even_per_kw_year firm_kw first_year_of_need",
    ("total_mw", "Deferrable at that price (MW)", 2),
    ("total_value", "Value of deferring it all ($/year)"),
)
_declare(
    "needs",
    "Needs",
    ("asset", "Asset", TEXT),
    ("asset_name", "Name", TEXT),
    ("need", "Need", TEXT),
    ("rating_a", "Rating (A)", 1),
    ("rating_mva", "Rating (MVA)", 2),
    ("peak_deficiency_a", "Peak deficiency (A)", 1),
    ("peak_deficiency_kw", "Peak deficiency (kW)"),
    ("peak_deficiency_kva", "Peak deficiency (kVA)"),
    ("peak_deficiency_percent", "Peak deficiency (% of rating)", 1),
    ("voltage_limit_pu", "Voltage limit (p.u.)", 3),
    ("peak_violation_pu", "Peak violation (p.u.)", 4),
    ("peak_time", "Peak hour, local time", TEXT),
    "months daily_window",
    ("timezone", "Time zone", TEXT),
    HOURS := ("hours_per_year", "Hours a year"),
    EVENTS := ("events_per_year", "Events a year"),
    "longest_event_hours",
    ("largest_daily_mwh", "Largest day (MWh)", 2),
    ("annual_mwh", "Energy (MWh/year)", 2),
    ("relieving_nodes", "Nodes that can relieve it", TEXT),
    ("relieving_node_names", "Their names", TEXT),
    "annual_wires_cost",
    ("mcc", "MCC", 3),
    ("mcc_unit", "Unit of the MCC", TEXT),
    ("cost_per_kw_year", "Wires ($/kW-year)", 2),
    ("peak_season", "Season of the peak", TEXT),
    ("deficiency_before_switching_a", "Peak deficiency before switching (A)", 1),
    ("note", "Note", TEXT),
    ("needed_kw", "DER that clears it (kW)"),
    ("needed_at_node", "At the best node", LABEL),
    ("phase", "Phase", TEXT),
    ("outage", "With this out", TEXT),
    ("outage_name", "Its name", TEXT),
    ("other_outages", "Also with", TEXT),
    "unserved_kw",
    ("unserved_mwh", "Not restored (MWh)", 2),
    ("needed_at_node_name", "Name of the best node", TEXT),
    ("asset_deficiency_kw", "Peak deficiency on all phases (kW)"),
    file="needs.csv",
)
_declare("year_needs", "Needs by year", "case", ("year", "Year", LABEL), *TABLES["needs"].columns, file="years.csv")
_declare(
    "outages",
    "Outages",
    OUT := ("outage", "Out", TEXT),
    ("name", "Name", TEXT),
    ("overloads", "Overloads", TEXT),
    ("overload_a", "By up to (A)", 1),
    ("hours_overloaded", "In hours"),
    "max_loading_percent min_voltage_pu unserved_kw unserved_mwh note",
)
_declare(
    "restoration",
    "Switching steps",
    OUT,
    ("season", "Season", TEXT),
    ("step", "Step"),
    ("action", "Action", TEXT),
    ("device", "Device", TEXT),
    "name",
)
_declare(
    "switching",
    "Switching",
    "season",
    ("configuration", "Configuration", TEXT),
    ("hours_overloaded", "Overloaded (h/year)"),
    OVERLOAD := ("overload_a", "Peak overload (A)", 1),
    ("overload_ah", "Overload (A·h/year)"),
    ("losses_mwh", "Losses (MWh/year)", 1),
    ("peak_losses_kw", "Peak losses (kW)", 1),
    ("found_by", "Found by", TEXT),
)
_declare(
    "out_of_scope",
    "Out of scope",
    "asset name",
    ("kind", "Violation", TEXT),
    ("year", "From", LABEL),
    ("loading_percent", "Peak loading in that year (%)", 1),
    ("voltage_pu", "Worst voltage in that year (p.u.)", 3),
)
_declare(
    "plan",
    "Plan",
    "scenario case",
    ("item", "Item", TEXT),
    ("kind", "Kind", TEXT),
    ("node", "Node", LABEL),
    ("node_name", "Node name", TEXT),
    ("need_year", "Needed from", LABEL),
    ("order_by_year", "Order by", LABEL),
    ("in_service_year", "In service", LABEL),
    ("years_deferred", "Years put off"),
    ("kw", "Size (kW)"),
    ("kwh", "Energy (kWh)"),
    ("capital", "Capital ($)"),
    ("present_cost", "Present cost ($)"),
    file="plan.csv",
)
_declare(
    "upgrades",
    "Upgrades",
    "kind asset asset_name",
    ("equipment", "Equipment", TEXT),
    "year",
    ("cost", "Cost ($)"),
    ("loading_before_percent", "Loading before (%)", 1),
    ("loading_after_percent", "Loading after (%)", 1),
    "action",
    file="upgrades.csv",
)
_declare(
    "cash_flow",
    "Cash flow",
    "scenario case",
    ("payer", "Under", TEXT),
    "year",
    ("wires", "Wires ($)"),
    ("der_capital", "DER, capital ($)"),
    ("der_running", "DER, running ($)"),
    ("total", "Total ($)"),
    ("discount_factor", "Discount factor", 4),
    ("present_value", "Present value ($)"),
)
_declare(
    "deferral",
    "Deferral",
    "scenario year firm_kw",
    ("deferral_value", "Value of deferral ($)"),
    ("real_der_cost", "Real DER ($)"),
    ("built", "Parts built", TEXT),
    ("built_cost", "Their cost ($)"),
    ("net_benefit", "Net benefit through the year ($)"),
    ("outcome", "Outcome", TEXT),
)
_declare(
    "chosen", "Least-cost DER", "scenario year", ("resource", "Resource", TEXT), "kw kwh", ("nodes", "At nodes", TEXT)
)
_declare(
    "alone",
    "Each resource alone",
    "scenario resource kw kwh",
    ("cost", "Cost ($/year)"),
    ("per_kw_year", "Cost ($/kW-year)", 1),
    ("break_even", "Break-even ($/kW-year)", 1),
    "note",
)
_declare(
    "bids",
    "Bids",
    "scenario year",
    ("name", "Bid", TEXT),
    "resource node node_name phase",
    ("kw", "Offered (kW)"),
    ("per_kw_year", "Price ($/kW-year)", 2),
    ("per_mwh", "Price ($/MWh)", 2),
    ("accepted_kw", "Accepted (kW)"),
    ("payment", "Paid ($/year)"),
    ("value", "Whole bid at its LMVs ($/year)"),
)
_declare(
    "cases",
    "Growth cases",
    "scenario case",
    ("probability", "Probability", SHARE),
    "verdict first_year_of_need firm_kw break_even_per_kw_year real_der_cost deferral_years net_benefit",
    file="cases.csv",
)
_declare(
    "plans",
    "Order or wait",
    "scenario",
    ("plan", "Plan", TEXT),
    ("in_service", "Wires in service", TEXT),
    ("cost", "Expected present cost ($)"),
)
_declare(
    "sensitivity",
    "Sensitivity",
    "scenario",
    ("input", "Input", TEXT),
    ("factor", "Moved to", SHARE),
    ("finding", "Finding", TEXT),
    "net_benefit deferral_years",
    ("der_kw", "DER held (kW)"),
    "break_even_per_kw_year present_cost",
    ("wires_present_cost", "Of the wires plan ($)"),
    "gap",
    ("turns_at", "Turns at", SHARE),
    ("turning", "Where the verdict turns", TEXT),
    file="sensitivity.csv",
)
_declare(
    "procurement",
    "DER by node",
    "scenario node node_name",
    ("peak_kw", "A tariff buys at most (kW)", 1),
    ("mwh", "Real (MWh/year)", 3),
    ("mvarh", "Reactive (MVArh/year)", 3),
    ("hours", "Hours a year"),
    ("cost", "A tariff pays ($/year)"),
    ("phases", "On phases", TEXT),
)
_declare(
    "years",
    "Years",
    "scenario year",
    ("load_factor", "Load", SHARE),
    ("hours_of_need", "Hours of need"),
    OVERLOAD,
    ("der_kw", "A tariff buys at most (kW)"),
    ("der_mwh", "A tariff buys (MWh)", 1),
    ("tariff_payment", "A tariff pays ($)"),
    ("wires_cost", "Wires ($)"),
    "hours_violated min_voltage_pu note",
)
_declare(
    "zones",
    "Zones",
    ("zone", "Zone", TEXT),
    ("nodes", "Nodes", TEXT),
    ("node_names", "Their names", TEXT),
    ("p_price", "Real ($/MWh)", 1),
    ("q_price", "Reactive ($/MVArh)", 1),
    ("rms_error", "RMS error ($/MWh)", 1),
    ("value", "Rate ($/kW-year)", 2),
    ("max_error", "Largest error ($/kW-year)", 2),
)
VALUES = (
    ("p_value", "Real ($/kW-year)", 2),
    ("q_value", "Reactive ($/kW-year)", 2),
    ("value", "Total ($/kW-year)", 2),
    ("dependable_share", "Dependable share", SHARE),
    ("firm_share", "Firm share", SHARE),
)
_declare(
    "resources",
    "Resources",
    "resource",
    ("node", "Best node", LABEL),
    "node_name",
    *VALUES,
    ("mean_value", "Mean of all nodes ($/kW-year)", 2),
    ("levelized_value", "Levelized over the horizon ($/kW-year)", 2),
)
_declare("node_values", "Value by node", "resource node", *VALUES, "node_name levelized_value")
_declare(
    "portfolio",
    "Portfolio",
    "resource node node_name kw",
    ("peak_kw", "Most in an hour of need (kW)"),
    ("curtailed_mwh", "PV curtailed (MWh/year)", 2),
    ("ex_ante_payment", "Paid at ex ante LMVs ($/year)"),
    ("ex_post_payment", "Paid at ex post LMVs ($/year)"),
)
_declare(
    "hosting",
    "Hosting capacity",
    "node node_name",
    ("firm_load_kw", "Room for load (kW)"),
    ("load_limit", "Load is limited by", TEXT),
    ("firm_generation_kw", "Room for generation (kW)"),
    ("generation_limit", "Generation is limited by", TEXT),
    ("pv_kw", "Room for PV (kW)"),
)
_declare(
    "weather",
    "Design weather",
    "season",
    ("severity", "Year", TEXT),
    ("peak", "Peak", 2),
    ("of_measured", "Against the measured peak", SHARE),
    ("held_out", "Held out of the fit", TEXT),
    ("hourly_error", "Error of an hour", SHARE),
    ("peak_error", "Error of a daily peak", SHARE),
    ("highest_error", "Error of the ten highest", SHARE),
    ("explained", "Variance of peaks explained", SHARE),
)
_declare("nodes", "Node names", "node node_name")
_declare("assumptions", "Assumptions", ("what", "What", TEXT), ("value", "Value", TEXT))
_declare("audit", "Audit", ("what", "Check", TEXT), ("value", "Result", TEXT))
_declare("warnings", "Warnings", ("warning", "Warning", TEXT))
BY_YEAR = (  # the workbook gives each of these a column for each year
    ("demand", "Demand", 2),
    ("rating", "Rating", 2),
    ("loading_percent", "Loading (%)", 1),
    ("deficiency_mw", "Deficiency (MW)", 2),
    ("deficiency_percent", "Deficiency (%)", 1),
)
_declare(
    "loading",
    "Grid needs filing",
    ("facility", "Facility", TEXT),
    ("parent", "Fed from", TEXT),
    "case",
    ("unit", "Unit of demand and rating", TEXT),
    "first_year_of_need year",
    *BY_YEAR,
    ("need", "Need in its first year", TEXT),
    "months daily_window",
    HOURS,
    EVENTS,
    "longest_event_hours",
)


def grouped(rows: Iterable[Row], *keys: str) -> dict[Any, Rows]:
    """Group rows by one column, or by a tuple of several, in the order of their first rows."""
    groups = defaultdict(list)
    for row in rows:
        groups[row[keys[0]] if len(keys) == 1 else tuple(row[key] for key in keys)].append(row)
    return dict(groups)


def plain(cell: Any) -> Any:
    """Return a cell as JSON can hold it."""
    cell = cell.item() if hasattr(cell, "item") else cell  # a numpy number
    return (float(f"{cell:.10g}") + 0.0 if math.isfinite(cell) else None) if isinstance(cell, float) else cell


def written(value: Any, form: int | str = 0) -> str:
    """Return a cell as a reader sees it."""
    if value is None:
        return ""
    if form == SHARE:
        return f"{value:z.0%}"
    if isinstance(form, int) and form > 2 and 0 < abs(value) < 0.1:
        return f"{value:.{form}g}"
    return str(value) if isinstance(form, str) else f"{value:z,.{form}f}"


def money(amount: float, currency: str) -> str:
    figure = f"{abs(amount):,.0f}"
    return "−" * (round(amount) < 0) + (f"{figure} {currency}" if currency[-1].isalpha() else f"{currency}{figure}")
