"""Writing nodes, lines and zones as GeoJSON, for a GIS."""

import json
import shutil
import tempfile
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from models.errors import LmvError, counted, listing
from tasks.commands.export import NOTHING_CURRENT, Exported, older_files, refuse_overwriting, whole_or_absent
from tasks.commands.work import stored_context
from tasks.report.coordinates import in_degrees, places, to_degrees
from tasks.report.map_layers import LAYERS, Feature, map_layers
from tasks.report.sections.content import Findings
from tasks.store.cache_keys import installed
from tasks.store.freshness import FeederStatus, State
from tasks.store.workspace import Workspace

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


@dataclass
class MapNotes:
    systems: dict[str, str] = field(default_factory=dict)  # the coordinate system, by feeder
    warnings: list[str] = field(default_factory=list)


def export_maps(
    workspace: Workspace, feeders: list[FeederStatus], crs: str | None, folder: Path, merge: bool, overwrite: bool
) -> Exported:
    """Write `<folder>/<feeder>/<layer>.geojson`, or merged, `<folder>/<layer>.geojson`. An error writes nothing."""
    if crs:
        to_degrees(crs)
    if not (feeders := [feeder for feeder in feeders if not feeder.entry.settings.assets]):
        raise LmvError("Assets with no model have no nodes to map. Join summary.csv to your GIS by `feeder`.")
    left_out = [feeder.name for feeder in feeders if not _is_current(feeder)]
    if not (feeders := [feeder for feeder in feeders if _is_current(feeder)]):
        raise LmvError(NOTHING_CURRENT)
    groups = {folder: feeders} if merge else {folder / feeder.name: [feeder] for feeder in feeders}
    files, notes = [target / f"{layer}.geojson" for target in groups for layer in LAYERS], MapNotes()
    refuse_overwriting(files, overwrite)
    with tempfile.TemporaryDirectory() as scratch:
        drafts, heads = [Path(scratch, str(number)) for number in range(len(files))], []
        for number, members in enumerate(groups.values()):
            _draft(workspace, members, crs, drafts[number * len(LAYERS) :][: len(LAYERS)], notes)
            heads += [_head(layer, members, notes.systems) for layer in LAYERS]
        for target, head, draft in zip(files, heads, drafts, strict=True):
            with whole_or_absent(target) as file, draft.open("rb") as features:
                file.write(_json(head)[:-1] + b',"features":[')
                shutil.copyfileobj(features, file)
                file.write(b"\n]}\n")
    warnings = [
        text.format(listing(names, 3))
        for system, text in WARNINGS.items()
        if (names := [name for name in notes.systems if notes.systems[name] == system])
    ]
    older = older_files(folder, [f"{parent}{layer}.geojson" for parent in ("", "*/") for layer in LAYERS], files)
    return Exported(files, len(feeders), left_out, warnings + notes.warnings + older)


def _is_current(feeder: FeederStatus) -> bool:
    """A map may lack values that were never computed, but not because they are stale."""
    states = {stage.state for stage in feeder.stages.values()}
    return "scan" in feeder.current and not states & {State.STALE, State.FAILED}


def _draft(
    workspace: Workspace, feeders: list[FeederStatus], crs: str | None, paths: list[Path], out: MapNotes
) -> None:
    """Write the features of each layer, a feeder at a time, so that a whole system fits in memory."""
    with ExitStack() as stack:
        files = {layer: stack.enter_context(path.open("wb")) for layer, path in zip(LAYERS, paths, strict=True)}
        for feeder in feeders:
            findings = Findings(stored_context(workspace, feeder.name, feeder.entry, feeder.cache_keys), feeder)
            for layer, features in _layers(findings, crs, out).items():
                for feature in features:
                    files[layer].write((b",\n" if files[layer].tell() else b"\n") + _json(feature))


def _layers(findings: Findings, crs: str | None, out: MapNotes) -> dict[str, list[Feature]]:
    name, case = findings.feeder.name, findings.context.case
    if (placed := places(case)) is None:
        out.systems[name] = NONE
    else:
        out.systems[name] = STATED.format(crs=crs) if crs else ASSUMED if in_degrees(case, placed) else UNKNOWN
        if unplaced := int((~placed.own).sum()):
            out.warnings.append(
                f"{name}: the file does not place {counted(unplaced, 'bus')}. Each is at the nearest one upstream."
            )
    if len(findings.context.hours_of_need) and not findings.has("value"):
        out.warnings.append(
            f"{name} has a need but has not been valued, so its values are null. `lmv status` says why."
        )
    elif findings.summary[0].status not in ("ok", "missing"):
        out.warnings.append(
            f"{name} has the status `{findings.summary[0].status}`. Read its page before you publish it."
        )
    try:
        return map_layers(findings, placed, to_degrees(crs) if crs else lambda xy: xy)
    except LmvError as error:
        raise LmvError(*(f"{name}: {problem}" for problem in error.problems)) from None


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
