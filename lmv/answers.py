"""The commands that answer from stored results: `value`, `connect` and `export`."""

import calendar
import json
import sys
from itertools import groupby
from pathlib import Path
from typing import Annotated, Any

import typer

from lmv.console import complain, say, show_table, warn
from lmv.options import CATALOG, CatalogFile, Feeders
from models.errors import LmvError, counted, listing
from tasks.commands.plan import as_stored
from tasks.inputs.catalog.loader import load_catalog
from tasks.inputs.remote.addresses import refuse_address
from tasks.store.freshness import FeederStatus
from tasks.store.workspace import Workspace

Node = Annotated[str, typer.Option(metavar="BUS", help="The bus's index or name.")]
OneFeeder = Annotated[str | None, typer.Option(metavar="NAME", help="Needed if the study has several.")]
InYear = Annotated[int | None, typer.Option("--year", metavar="YEAR", help="A year of the horizon.")]
InCase = Annotated[str | None, typer.Option("--case", metavar="NAME", help="A growth case, if not the main one.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print the figures as JSON.")]
Hourly = Annotated[bool, typer.Option("--hourly", help="Print the figures of each hour, as CSV.")]
MOST_LIMITS = 5


def value(
    resource: Annotated[str, typer.Argument(metavar="RESOURCE", help="A name under `resources`, or a kind.")],
    node: Node,
    catalog: CatalogFile = CATALOG,
    feeder: OneFeeder = None,
    kw: Annotated[float, typer.Option("--kw", metavar="KW", help="The size.")] = 1.0,
    changes: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change a setting of it; may be repeated.")
    ] = None,
    year: InYear = None,
    case: InCase = None,
    term: Annotated[
        int | None, typer.Option(min=1, metavar="YEARS", help="Levelize over so many years from then.")
    ] = None,
    hourly: Hourly = False,
    as_json: AsJson = False,
) -> None:
    """Value one resource at one node, in each year and levelized."""
    study, chosen = load_catalog(catalog), _one_feeder(catalog, feeder, kw)
    from tasks.commands.one_resource import chosen_resource, value_at

    spec = chosen_resource(study, chosen, resource, changes or [])
    valued = value_at(study, chosen, resource, spec, node, kw, year, case, term)
    if not _printed_as_data(valued, hourly, as_json):
        _show_value(valued.figures, study.study.currency)


def connect(
    node: Node,
    kw: Annotated[float, typer.Option("--kw", metavar="KW", help="Its peak.")],
    catalog: CatalogFile = CATALOG,
    feeder: OneFeeder = None,
    profile: Annotated[
        str | None, typer.Option(metavar="DATASET", help="Its hourly shape.  [default: its peak in every hour]")
    ] = None,
    generation: Annotated[bool, typer.Option("--generation", help="It is a generator, and not a load.")] = False,
    year: InYear = None,
    case: InCase = None,
    hourly: Hourly = False,
    as_json: AsJson = False,
) -> None:
    """Say whether a load or a generator fits at a bus, and if not, within which limits it would."""
    study, chosen = load_catalog(catalog), _one_feeder(catalog, feeder, kw)
    from tasks.commands import connect as connecting

    request = connecting.Request(node, "generation" if generation else "load", kw, profile, year, case)
    if not _printed_as_data(answer := connecting.connect(study, chosen, request), hourly, as_json):
        _show_connection(answer.figures)


def export(
    cubes: Annotated[
        list[str] | None,
        typer.Argument(metavar="[CUBE]...", help="Such as scan, lmv, value, hosting or decision.  [default: all]"),
    ] = None,
    catalog: CatalogFile = CATALOG,
    feeder: Feeders = None,
    variable: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Only these variables; may be repeated.")
    ] = None,
    kind: Annotated[
        str, typer.Option("--format", metavar="NAME", help="csv, parquet, netcdf, geojson or network.")
    ] = "csv",
    to: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write to.")] = Path("export"),
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace files that are already there.")] = False,
    year: InYear = None,
    case: InCase = None,
    crs: Annotated[
        str | None, typer.Option(metavar="CODE", help="For geojson: the networks' coordinate system, as EPSG:2264.")
    ] = None,
    merge: Annotated[
        bool, typer.Option("--merge", help="All feeders in one map, or in one Parquet dataset for each table.")
    ] = False,
) -> None:
    """Write current results as CSV, Parquet or NetCDF, a map as GeoJSON, or the designed network."""
    refuse_address(to, "`lmv export`")
    feeders, workspace = as_stored(catalog, feeder), Workspace(load_catalog(catalog).output)
    from tasks.commands.export import MAP_FORMAT, NETWORK_FORMAT, ExportOptions, export_cubes, export_networks

    options = ExportOptions(to, overwrite, merge, year, case, crs)
    if kind.lower() == MAP_FORMAT:
        from tasks.commands.export_map import export_maps

        exported = export_maps(workspace, feeders, options)
        warn(["A map has all its values, whatever is named."] * bool(cubes or variable))
    elif kind.lower() == NETWORK_FORMAT:
        exported = export_networks(workspace, feeders, options)
    else:
        exported = export_cubes(workspace, feeders, cubes or [], variable or [], kind.lower(), options)
    warn(exported.warnings)
    say(f"Wrote {counted(len(exported.files), 'file')} for {counted(exported.feeders, 'feeder')} to {to}.")
    if exported.left_out:
        complain([f"Left out, as they are not current: {listing(exported.left_out)}. `lmv status` says why."])
        raise typer.Exit(1)


def _one_feeder(catalog: Path, name: str | None, kw: float) -> FeederStatus:
    feeders = as_stored(catalog, [name] if name else None)
    if len(feeders) > 1:
        raise LmvError(f"Choose one feeder with --feeder, from {listing(feeder.name for feeder in feeders)}.")
    if not 0 < kw < float("inf"):
        raise LmvError("--kw: give a size above 0.")
    return feeders[0]


def _printed_as_data(answer: Any, hourly: bool, as_json: bool) -> bool:
    """Print an answer's warnings, and its hours or its figures if they were asked for."""
    warn(answer.warnings, stderr=True)
    if hourly:
        from tasks.report.csv_table import as_cell

        text = {name: answer.hourly[name].map(as_cell) for name in answer.hourly.select_dtypes(object)}
        sys.stdout.write(answer.hourly.assign(**text).to_csv(float_format="%.8g", lineterminator="\n"))
    elif as_json:
        print(json.dumps(answer.figures, indent=1))
    return hourly or as_json


def _place(figures: dict[str, Any]) -> str:
    """Return the node, and the year if there is one: "node 3 (mill) of elm in 2029"."""
    named = f" ({figures['node_name']})" * (figures["node_name"] not in ("", str(figures["node"])))
    year = f" in {figures['year']}" if "year" in figures else ""
    case = f" of the case {figures['case']}" if figures.get("case") else ""
    return f"node {figures['node']}{named} of {figures['feeder']}{year}{case}"


def _span(years: list[int]) -> str:
    return f"{years[0]}" if len(years) == 1 else f"{years[0]} to {years[-1]}"


def _money(amount: float | None) -> str:
    return "unknown" if amount is None else f"{amount:z,.2f}"


def _show_value(figures: dict[str, Any], currency: str) -> None:
    priced, rate = counted(figures["hours_priced"], "priced hour"), f"{currency}/kW-year"
    say(f"{figures['resource']} at {_place(figures)}, over {priced} and without the energy part:\n")
    rows = [
        ("Real power", _money(figures["p_value"]), rate),
        ("Reactive power", _money(figures["q_value"]), rate),
        ("Total", _money(figures["value"]), rate),
        *[(f"For {figures['kw']:,g} kW", f"{figures['annual_value']:z,.0f}", f"{currency}/year")]
        * (figures["kw"] != 1),
        ("Dependable share", f"{figures['dependable_share']:z.0%}", "of its rating, averaged over the need"),
        ("Firm share", f"{figures['firm_share']:z.0%}", "of its rating, in every hour of need"),
    ]
    if by_year := figures.get("value_by_year"):
        rows.append(("", "", ""))
        rows += [
            (_span(list(years)), shown, rate) for shown, years in groupby(by_year, lambda year: _money(by_year[year]))
        ]
        rows.append(("Levelized", _money(figures["levelized_value"]), f"{rate}, over {_span(list(by_year))}"))
        rows.append(("Present value", _money(figures["present_value"]), f"{currency}/kW"))
    for what, figure, unit in rows:
        say(f"  {what:<18}{figure:>10} {unit}".rstrip())
    say("\nThis holds for small amounts. List a large one under `portfolio` to put it through the power flow.")


def _show_connection(figures: dict[str, Any]) -> None:
    shape = f"with the profile {figures['profile']}" if figures["profile"] else "in every hour"
    verdict = {True: "fits", False: "does not fit", None: "fits in every hour that has a power flow"}[figures["fits"]]
    say(f"{figures['kw']:,g} kW of {figures['kind']} {shape}, at {_place(figures)}, {verdict}.")
    if figures["firm_kw"] is not None:
        say(f"Up to {int(figures['firm_kw']):,} kW of it fits with no curtailment.")
    if figures["fits"] is False:
        say(
            f"It would be curtailed in {figures['curtailed_hours']:,} of {counted(figures['hours'], 'hour')}, by "
            f"{figures['curtailed_mwh']:,.1f} of its {figures['mwh']:,.1f} MWh, for these limits:\n"
        )
        headers = {"Limit": "left", "At": "left", "Name": "left", "Hours": "right", "MWh": "right", "Most kW": "right"}
        show_table(
            headers,
            (
                [
                    row["criterion"].replace("_", " "),
                    row["asset"],
                    row["asset_name"],
                    f"{row['hours']:,}",
                    f"{row['mwh']:,.1f}",
                    f"{row['most_kw']:,.0f}",
                ]
                for row in figures["limits"][:MOST_LIMITS]
            ),
        )
        say(
            "\nIt fits within this schedule of kW, by local hour and month, which curtails "
            f"{figures['schedule_curtailed_mwh']:,.1f} MWh in {counted(figures['schedule_curtailed_hours'], 'hour')}:\n"
        )
        months = {calendar.month_abbr[k + 1]: row for k, row in enumerate(figures["schedule_kw"]) if set(row) != {None}}
        show_table(
            dict.fromkeys(("Hour", *months), "right"),
            (
                [hour, *("" if kw is None else f"{int(kw):,}" for kw in row)]
                for hour, row in enumerate(zip(*months.values(), strict=True))
            ),
        )
    say("\nThe exact power flow confirms this, with nothing out of service. Protection is not checked.")
