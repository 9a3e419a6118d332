"""Writing nodes, lines and zones as GeoJSON, for a GIS."""

import json
import shutil
import tempfile
from pathlib import Path
from typing import Any

import xarray as xr

from models.errors import LmvError, counted, listing
from tasks.commands.export import (
    NOTHING_CURRENT,
    Exported,
    ExportOptions,
    naming,
    older_files,
    refuse_overwriting,
    whole_or_absent,
    with_lmvs,
)
from tasks.commands.work import stored_context
from tasks.report.coordinates import Places, in_degrees, places, to_degrees
from tasks.report.map_layers import LAYERS, MapYear, map_layers
from tasks.report.summary import summary_rows
from tasks.stages.scan import scanned
from tasks.stages.value import zones
from tasks.stages.value.what_if import find_year, has_prices, in_year
from tasks.store.cache_keys import installed
from tasks.store.freshness import FeederStatus, State
from tasks.store.workspace import Workspace
from tasks.study.context import Context

STATED = "longitude and latitude (WGS 84), converted from {crs}"
ASSUMED = "longitude and latitude (WGS 84), assumed from the look of the coordinates"
UNKNOWN = "unknown: the coordinates are those of the network file, and are not longitude and latitude"
NONE = "none: the network file has no coordinates"
WARNINGS = {
    ASSUMED: "The coordinates of {} look like longitude and latitude, and were taken as WGS 84. --crs would settle it.",
    UNKNOWN: "The coordinate system of {} is unknown, so a GIS will put the map in the wrong place. "
    "Name it with --crs, such as --crs EPSG:2264.",
    NONE: "There are no coordinates for {}, so the features have no geometry. Join them to your GIS by `name`.",
}


def export_maps(workspace: Workspace, feeders: list[FeederStatus], options: ExportOptions) -> Exported:
    """Write `<folder>/<feeder>/<layer>.geojson`, or merged, `<folder>/<layer>.geojson`. An error writes nothing.

    The features are drafted a feeder at a time, so that a whole system fits in memory.
    """
    convert = to_degrees(options.crs) if options.crs else lambda xy: xy
    if not (feeders := [feeder for feeder in feeders if not feeder.entry.settings.assets]):
        raise LmvError("Assets with no model have no nodes to map. Join summary.csv to your GIS by `feeder`.")
    left_out = [feeder.name for feeder in feeders if not _is_current(feeder)]
    if not (feeders := [feeder for feeder in feeders if _is_current(feeder)]):
        raise LmvError(NOTHING_CURRENT)
    groups = {options.folder: feeders} if options.merge else {options.folder / each.name: [each] for each in feeders}
    files = [folder / f"{layer}.geojson" for folder in groups for layer in LAYERS]
    refuse_overwriting(files, options.overwrite)
    system_of, warnings, heads = dict[str, str](), list[str](), dict[Path, Any]()
    with tempfile.TemporaryDirectory() as scratch:
        drafts = {target: Path(scratch, str(number)) for number, target in enumerate(files)}
        for folder, members in groups.items():
            for feeder in members:
                study = stored_context(workspace, feeder.name, feeder.entry, feeder.cache_keys)
                with naming(feeder), tempfile.TemporaryDirectory() as for_lmvs:
                    shown, placed = _year_to_show(study, feeder, options, Path(for_lmvs)), places(study.case)
                    layers = map_layers(feeder.name, shown, placed, convert)
                system_of[feeder.name] = _system(study, placed, options.crs)
                warnings += _cautions(feeder, shown, placed)
                for layer, features in layers.items():
                    with drafts[folder / f"{layer}.geojson"].open("ab") as draft:
                        for feature in features:
                            draft.write((b",\n" if draft.tell() else b"\n") + _json(feature))
            heads |= {folder / f"{layer}.geojson": _head(layer, members, system_of) for layer in LAYERS}
        for target, head in heads.items():
            with whole_or_absent(target) as file, drafts[target].open("rb") as drafted:
                file.write(_json(head)[:-1] + b',"features":[')
                shutil.copyfileobj(drafted, file)
                file.write(b"\n]}\n")
    in_system = {system: [name for name in system_of if system_of[name] == system] for system in WARNINGS}
    warnings[:0] = [WARNINGS[system].format(listing(names, 3)) for system, names in in_system.items() if names]
    patterns = [f"{parent}{layer}.geojson" for parent in ("", "*/") for layer in LAYERS]
    return Exported(files, len(feeders), left_out, warnings + older_files(options.folder, patterns, files))


def _is_current(feeder: FeederStatus) -> bool:
    """A map may lack values that were never computed, but not because they are stale."""
    states = {stage.state for stage in feeder.stages.values()}
    return "scan" in feeder.current and not states & {State.STALE, State.FAILED}


def _year_to_show(study: Context, feeder: FeederStatus, options: ExportOptions, scratch: Path) -> MapYear:
    """The study's own year is stored. Any other is solved again, with its LMVs and its zones."""
    (number, _, variant), case = find_year(study, options.year, options.case)
    value, hosting = (study.result(name) if name in feeder.current else xr.Dataset() for name in ("value", "hosting"))
    year = in_year(study, variant, case) if "mcc" in feeder.current else scanned(study, variant)
    if is_priced := "price" in feeder.current and has_prices(year):
        year = with_lmvs(study, year, scratch)
    zoned = value
    if year is not study:
        zoned = zones.find_zones(year) if is_priced and zones.coords(year) else xr.Dataset()
    return MapYear(year, number, is_priced, zoned, value.sel(case=case) if "case" in value.dims else value, hosting)


def _system(study: Context, placed: Places | None, crs: str | None) -> str:
    if placed is None:
        return NONE
    return STATED.format(crs=crs) if crs else ASSUMED if in_degrees(study.case, placed) else UNKNOWN


def _cautions(feeder: FeederStatus, shown: MapYear, placed: Places | None) -> list[str]:
    name, status, notes = feeder.name, summary_rows(feeder)[0]["status"], []
    if placed and (unplaced := int((~placed.own).sum())):
        notes.append(
            f"{name}: the file does not place {counted(unplaced, 'bus')}. Each is at the nearest one upstream."
        )
    if len(shown.context.hours_of_need) and "node_value" not in shown.zones:
        notes.append(f"{name} has a need but has not been valued, so its values are null. `lmv status` says why.")
    elif status not in ("ok", "missing"):
        notes.append(f"{name} has the status `{status}`. Read its page before you publish it.")
    if (of_hosting := shown.hosting.attrs.get("year", shown.year)) != shown.year:
        notes.append(
            f"{name}: the values are for {shown.year}, but the hosting capacity is for `hosting.year`, {of_hosting}."
        )
    return notes


def _head(layer: str, feeders: list[FeederStatus], system_of: dict[str, str]) -> dict[str, Any]:
    systems = {system_of[feeder.name]: feeder.name for feeder in feeders if system_of[feeder.name] != NONE}
    if len(systems) > 1:
        raise LmvError(
            f"{systems[ASSUMED]} is in longitude and latitude and {systems[UNKNOWN]} is not, so they cannot share "
            "a file. Leave out --merge, or choose feeders with --feeder."
        )
    system, currency = next(iter(systems), NONE), feeders[0].entry.study.currency
    head = {"type": "FeatureCollection", "name": layer, "coordinate_system": system}
    # GeoJSON is longitude and latitude unless `crs` is null, its older way of saying that no system can be assumed.
    return head | ({"crs": None} if system == UNKNOWN else {}) | {"currency": currency, "lmv_version": installed("lmv")}


def _json(value: Any) -> bytes:
    return json.dumps(value, ensure_ascii=False, allow_nan=False, separators=(",", ":")).encode()
