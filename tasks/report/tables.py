"""The report's tables, declared once for the pages, the workbook and `needs.csv`."""

import math
from typing import Any, NamedTuple

Rows = list[dict[str, Any]]
Tables = dict[str, Rows]

TEXT, LABEL, SHARE = "text", "label", "share"  # a label is a number that takes no separator, such as a year
TELLING = ("phase", "outage", "outage_name", "unserved_kw")


class Column(NamedTuple):
    key: str
    header: str
    form: int | str = 0  # decimal places, or one of the above
    in_workbook: str = ""  # the header that scripts know it by, if the pages have a better one


class ReportTable(NamedTuple):
    title: str
    columns: tuple[Column, ...]  # in the order of the files, where new ones go last

    @property
    def on_page(self) -> list[Column]:
        """What tells an asset's rows apart comes straight after the kind of need."""
        keys = [column.key for column in self.columns]
        moved = dict.fromkeys(TELLING, keys.index("need") + 0.5) if "need" in keys else {}
        return sorted(self.columns, key=lambda column: moved.get(column.key, keys.index(column.key)))


def _table(title: str, *columns: tuple[Any, ...]) -> ReportTable:
    return ReportTable(title, tuple(Column(*column) for column in columns))


SCENARIO, RESOURCE, NODE = ("scenario", "Scenario", TEXT), ("resource", "Resource", TEXT), ("node", "Node", LABEL)
NODE_NAME = ("node_name", "Node name", TEXT)
YEAR, SIZE = ("year", "Year", LABEL), (("kw", "Size (kW)"), ("kwh", "Energy (kWh)"))
VALUES = (
    ("p_value", "Real ($/kW-year)", 2),
    ("q_value", "Reactive ($/kW-year)", 2),
    ("value", "Total ($/kW-year)", 2),
    ("dependable_share", "Dependable share", SHARE),
    ("firm_share", "Firm share", SHARE),
)
TABLES = {
    "ranking": _table(
        "Ranking",
        SCENARIO,
        ("verdict", "Verdict", TEXT),
        ("net_benefit", "Net benefit ($)"),
        ("expected_net_benefit", "Expected net benefit ($)"),
        ("worth_of_waiting", "Worth of waiting ($)"),
        ("deferral_years", "Years of deferral"),
        ("break_even_per_kw_year", "Break-even ($/kW-year)", 1),
        ("firm_kw", "Firm DER (kW)"),
        ("real_der_cost", "Real DER ($/year)"),
        ("deferral_value", "Value of deferral ($/year)"),
        ("saving", "Saving at a tariff ($/year)", 0, "Saving ($/year)"),
        ("der_cost", "A tariff pays ($/year)", 0, "DER ($/year)"),
        ("annual_wires_cost", "Wires ($/year)"),
        ("peak_der_kw", "Peak DER (kW)"),
        ("hours_overloaded", "Hours overloaded"),
        ("hours_violated", "Hours off voltage"),
        ("max_loading_percent", "Peak loading (%)"),
        ("first_year_of_need", "First year of need", LABEL),
        ("last_year_of_deferral", "Deferred through", LABEL),
        ("net_present_saving", "Net present saving ($)"),
        ("years_in_need", "Years in need"),
        ("hours_per_year", "Hours in its first year"),
        ("longest_event_hours", "Longest event (h)"),
        ("network", "Network", TEXT),
    ),
    "deferrable": _table(
        "Deferrable by price",
        ("break_even_per_kw_year", "Break-even ($/kW-year)", 1),
        ("firm_kw", "Firm DER (kW)"),
        ("first_year_of_need", "First year of need", LABEL),
        ("total_mw", "Deferrable at that price (MW)", 2),
        ("total_value", "Value of deferring it all ($/year)"),
    ),
    "needs": _table(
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
        ("months", "Months", TEXT),
        ("daily_window", "Daily window, local time", TEXT),
        ("timezone", "Time zone", TEXT),
        ("hours_per_year", "Hours a year"),
        ("events_per_year", "Events a year"),
        ("longest_event_hours", "Longest event (h)"),
        ("largest_daily_mwh", "Largest day (MWh)", 2),
        ("annual_mwh", "Energy (MWh/year)", 2),
        ("relieving_nodes", "Nodes that can relieve it", TEXT),
        ("relieving_node_names", "Their names", TEXT),
        ("annual_wires_cost", "Wires ($/year)"),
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
        ("unserved_kw", "Not restored (kW)"),
        ("unserved_mwh", "Not restored (MWh)", 2),
    ),
    "outages": _table(
        "Outages",
        ("outage", "Out", TEXT),
        ("name", "Name", TEXT),
        ("overloads", "Overloads", TEXT),
        ("overload_a", "By up to (A)", 1),
        ("hours_overloaded", "In hours"),
        ("max_loading_percent", "Peak loading (%)"),
        ("min_voltage_pu", "Lowest voltage (p.u.)", 3),
        ("unserved_kw", "Not restored (kW)"),
        ("unserved_mwh", "Not restored (MWh)", 2),
        ("note", "Note", TEXT),
    ),
    "restoration": _table(
        "Switching steps",
        ("outage", "Out", TEXT),
        ("season", "Season", TEXT),
        ("step", "Step"),
        ("action", "Action", TEXT),
        ("device", "Device", TEXT),
        ("name", "Name", TEXT),
    ),
    "switching": _table(
        "Switching",
        ("season", "Season", TEXT),
        ("configuration", "Configuration", TEXT),
        ("hours_overloaded", "Overloaded (h/year)"),
        ("overload_a", "Peak overload (A)", 1),
        ("overload_ah", "Overload (A·h/year)"),
        ("losses_mwh", "Losses (MWh/year)", 1),
        ("peak_losses_kw", "Peak losses (kW)", 1),
        ("found_by", "Found by", TEXT),
    ),
    "out_of_scope": _table(
        "Out of scope",
        ("asset", "Asset", TEXT),
        ("name", "Name", TEXT),
        ("kind", "Violation", TEXT),
        ("year", "From", LABEL),
        ("loading_percent", "Peak loading in that year (%)", 1),
        ("voltage_pu", "Worst voltage in that year (p.u.)", 3),
    ),
    "procurement": _table(
        "DER by node",
        SCENARIO,
        NODE,
        NODE_NAME,
        ("peak_kw", "Peak (kW)", 1),
        ("mwh", "Real (MWh/year)", 3),
        ("mvarh", "Reactive (MVArh/year)", 3),
        ("hours", "Hours a year"),
        ("cost", "Payment ($/year)"),
        ("phases", "On phases", TEXT),
    ),
    "resources": _table(
        "Resources",
        RESOURCE,
        ("node", "Best node", LABEL),
        NODE_NAME,
        *VALUES,
        ("mean_value", "Mean of all nodes ($/kW-year)", 2),
    ),
    "node_values": _table("Value by node", RESOURCE, NODE, *VALUES),
    "portfolio": _table(
        "Portfolio",
        RESOURCE,
        NODE,
        NODE_NAME,
        ("kw", "Size (kW)"),
        ("peak_kw", "Most in an hour of need (kW)"),
        ("curtailed_mwh", "PV curtailed (MWh/year)", 2),
        ("ex_ante_payment", "Paid at ex ante LMVs ($/year)"),
        ("ex_post_payment", "Paid at ex post LMVs ($/year)"),
    ),
    "zones": _table(
        "Zones",
        ("zone", "Zone", TEXT),
        ("nodes", "Nodes", TEXT),
        ("node_names", "Their names", TEXT),
        ("p_price", "Real ($/MWh)", 1),
        ("q_price", "Reactive ($/MVArh)", 1),
        ("rms_error", "RMS error ($/MWh)", 1),
        ("value", "Rate ($/kW-year)", 2),
        ("max_error", "Largest error ($/kW-year)", 2),
    ),
    "years": _table(
        "Years",
        SCENARIO,
        ("year", "Year", LABEL),
        ("load_factor", "Load", SHARE),
        ("hours_of_need", "Hours of need"),
        ("overload_a", "Peak overload (A)", 1),
        ("der_kw", "Peak DER (kW)"),
        ("der_mwh", "DER (MWh)", 1),
        ("tariff_payment", "A tariff pays ($)"),
        ("wires_cost", "Wires ($)"),
        ("hours_violated", "Hours off voltage"),
        ("min_voltage_pu", "Lowest voltage (p.u.)", 3),
        ("note", "Note", TEXT),
    ),
    "plan": _table(
        "Plan",
        SCENARIO,
        ("case", "Case", TEXT),
        ("item", "Item", TEXT),
        ("kind", "Kind", TEXT),
        NODE,
        NODE_NAME,
        ("need_year", "Needed from", LABEL),
        ("order_by_year", "Order by", LABEL),
        ("in_service_year", "In service", LABEL),
        ("years_deferred", "Years put off"),
        *SIZE,
        ("capital", "Capital ($)"),
        ("present_cost", "Present cost ($)"),
    ),
    "deferral": _table(
        "Deferral",
        SCENARIO,
        YEAR,
        ("firm_kw", "Firm DER (kW)"),
        ("deferral_value", "Value of deferral ($)"),
        ("real_der_cost", "Real DER ($)"),
        ("built", "Parts built", TEXT),
        ("built_cost", "Their cost ($)"),
        ("net_benefit", "Net benefit through the year ($)"),
        ("outcome", "Outcome", TEXT),
    ),
    "chosen": _table("Least-cost DER", SCENARIO, YEAR, RESOURCE, *SIZE, ("nodes", "At nodes", TEXT)),
    "alone": _table(
        "Each resource alone",
        SCENARIO,
        RESOURCE,
        *SIZE,
        ("cost", "Cost ($/year)"),
        ("per_kw_year", "Cost ($/kW-year)", 1),
        ("break_even", "Break-even ($/kW-year)", 1),
        ("note", "Note", TEXT),
    ),
    "bids": _table(
        "Bids",
        SCENARIO,
        YEAR,
        ("name", "Bid", TEXT),
        RESOURCE,
        NODE,
        NODE_NAME,
        ("phase", "Phase", TEXT),
        ("kw", "Offered (kW)"),
        ("per_kw_year", "Price ($/kW-year)", 2),
        ("per_mwh", "Price ($/MWh)", 2),
        ("accepted_kw", "Accepted (kW)"),
        ("payment", "Paid ($/year)"),
        ("value", "Whole bid at its LMVs ($/year)"),
    ),
    "cases": _table(
        "Growth cases",
        SCENARIO,
        ("case", "Case", TEXT),
        ("probability", "Probability", SHARE),
        ("verdict", "Verdict", TEXT),
        ("first_year_of_need", "First year of need", LABEL),
        ("firm_kw", "Firm DER (kW)"),
        ("break_even_per_kw_year", "Break-even ($/kW-year)", 1),
        ("real_der_cost", "Real DER ($/year)"),
        ("deferral_years", "Years of deferral"),
        ("net_benefit", "Net benefit ($)"),
    ),
    "plans": _table(
        "Order or wait",
        SCENARIO,
        ("plan", "Plan", TEXT),
        ("in_service", "Wires in service", TEXT),
        ("cost", "Expected present cost ($)"),
    ),
    "weather": _table(
        "Design weather",
        ("season", "Season", TEXT),
        ("severity", "Year", TEXT),
        ("peak", "Peak", 2),
        ("of_measured", "Against the measured peak", SHARE),
        ("held_out", "Held out of the fit", TEXT),
        ("hourly_error", "Error of an hour", SHARE),
        ("peak_error", "Error of a daily peak", SHARE),
        ("highest_error", "Error of the ten highest", SHARE),
        ("explained", "Variance of peaks explained", SHARE),
    ),
    "nodes": _table("Node names", NODE, NODE_NAME),
    "assumptions": _table("Assumptions", ("what", "What", TEXT), ("value", "Value", TEXT)),
    "audit": _table("Audit", ("what", "Check", TEXT), ("value", "Result", TEXT)),
    "warnings": _table("Warnings", ("warning", "Warning", TEXT)),
}
TABLES["year_needs"] = ReportTable(
    "Needs by year", (Column("case", "Case", TEXT), Column("year", "Year", LABEL), *TABLES["needs"].columns)
)


def plain(cell: Any) -> Any:
    """A cell for JSON."""
    cell = cell.item() if hasattr(cell, "item") else cell  # a numpy number
    return (float(f"{cell:.10g}") + 0.0 if math.isfinite(cell) else None) if isinstance(cell, float) else cell


def written(value: Any, form: int | str) -> str:
    """A cell for a reader."""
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
