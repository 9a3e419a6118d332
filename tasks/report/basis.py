"""What a page rests on: its assumptions and its audit."""

from typing import Any

from models.errors import counted
from tasks.inputs.catalog.fields import Section
from tasks.inputs.catalog.valuation import KINDS
from tasks.inputs.hashes import Hashes
from tasks.inputs.series.period import span
from tasks.report.summary import has_need
from tasks.report.tables import Rows
from tasks.store.freshness import FeederStatus
from tasks.store.provenance import named_inputs
from tasks.study.context import Context
from tasks.study.figures import ScanFigures


def _plain(value: Any) -> str:
    """Return settings as a reader would say them."""
    if isinstance(value, Section):
        value = value.model_dump(mode="json", exclude_defaults=True)
    if isinstance(value, dict):
        return ", ".join(
            f"{key} ({_plain(item)})" if isinstance(item, dict | list) else f"{key}: {_plain(item)}"
            for key, item in value.items()
        )
    if isinstance(value, list | tuple):
        return "; ".join(map(_plain, value))
    if isinstance(value, float):
        return f"{value:,.10g}"
    return str(value).lower() if isinstance(value, bool) else str(value)


def _price(price: str | float | None, unit: str) -> str:
    return "" if price is None else f"the dataset {price}" if isinstance(price, str) else f"{price:g} {unit}"


def assumptions(context: Context, feeder: FeederStatus) -> Rows:
    case, settings, study = context.case, context.settings, context.series.study
    network, per_mwh = context.network, f"{study.currency}/MWh"
    (low, high), root_pu = network.voltage_limits_pu, network.root_voltage_pu
    root = "the highest that every upper limit allows" if root_pu is None else f"{root_pu:.4g} p.u."
    designed = "designed from the table of equipment" * feeder.entry.settings.is_designed
    said = {
        "Period": f"{span(case.time)}, {counted(len(case.time), 'hour')}; local time is {study.timezone}",
        "Network": f"{counted(len(network.buses.label), 'bus')}; {network.description}",
        "Assets": _plain([row.model_dump(exclude_defaults=True, exclude={"metered"}) for row in settings.assets]),
        "Load": _plain(settings.load) or "the network's own profiles",
        "Generation": _plain(settings.generation),
        "Ratings set in the catalog (A)": _plain(settings.ampacity_a),
        "Ratings set in the catalog (MVA)": _plain(settings.rating_mva),
        "Switch ratings": "watched" * bool(settings.rated_switches),
        **{f"Season {name}": _plain(season) for name, season in settings.seasons.items()},
        "Reconfiguration": _plain(settings.reconfiguration or ""),
        "Outages": (_plain(settings.contingencies) or "every source") if settings.contingencies else "",
        "Opened": _plain(settings.open_switches),
        "Voltage limits": f"{low.min():.4g} to {high.max():.4g} p.u." * (not settings.assets),
        "Root voltage": root * (not settings.assets),
        "Scope": "the primary, without service transformers and all behind them" * (settings.scope == "primary"),
        "Energy price": _price(settings.price, per_mwh),
        "Reactive price": _price(settings.reactive_price, f"{study.currency}/MVArh")
        or f"{100 * settings.reactive_price_ratio:g}% of the energy price",
        "Project": designed or _plain(settings.project or settings.unit_costs or "none given"),
        "Annual share of its cost": f"{100 * settings.annual_share:.4g}%"
        + (f", from {_plain(settings.annualization)}" if isinstance(settings.annualization, Section) else ""),
        "Overload is priced in": "A²" if settings.overload_measure == "amps_squared" else "A",
        "Each cost is spread over": "the hours of any overload" * (settings.mcc_hours == "project"),
        "Hours priced": "all" if settings.lmv_hours == "all" else "the hours of need; any other counts for nothing",
        "A tariff's payment": "at the LMV less the root price, which is not what DER costs",
        "Finance": _plain(settings.finance) if settings.finance else "",
        **{
            f"Scenario {name}": _plain(scenario) or "DER of any size at any node"
            for name, scenario in settings.scenarios.items()
        },
        **{
            f"Resource {name}": _plain(spec.model_dump(include={"kind", *KINDS[spec.kind]}, exclude_none=True))
            for name, spec in settings.resources.items()
        },
        "Availability of DER": _plain({name: spec.availability for name, spec in settings.resources.items()}),
        "Margin on the need": f"{100 * settings.margin:g}%",
        "Holds with its largest unit out": "yes" if settings.withstand_largest_unit else "not checked",
        "Horizon": _plain(settings.horizon or ""),
        "Forecast": _plain(settings.forecast),
        "Engine": settings.engine,
        **{
            f"SHA-256 of {name}": digest
            for name, digest in named_inputs(feeder.entry, feeder.current[-1], Hashes()).items()
        },
    }
    return [{"what": what, "value": value} for what, value in said.items() if value]


def audit(scan: ScanFigures, summary: Rows, procured: bool) -> Rows:
    said = {"The peak hour": "Not audited."}
    if scan.audit_current_a is not None:
        largest = f"The largest differences are {scan.audit_current_a:.1e} A and {scan.audit_voltage_pu:.1e} p.u."
        said = {f"The peak hour, {scan.audit_time} UTC, against {scan.auditor}": f"It {scan.audit}. {largest}"}
    if procured and has_need(summary[0]):
        said["Procurement"] = "Every stored hour was replayed through the exact power flow."
    said["Hours with no solution"] = str(max(row["hours_unsolved"] or 0 for row in summary))
    said["Hours of input that were filled in"] = str(summary[0]["hours_filled"])
    return [{"what": what, "value": value} for what, value in said.items()]
