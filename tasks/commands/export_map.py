"""Writing nodes, lines and zones as GeoJSON, for a GIS."""

import json
import shutil
import tempfile
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from models.errors import LmvError, counted, listing
from tasks.commands.export import refuse_overwriting, whole_or_absent
from tasks.commands.work import stored_context
from tasks.report.coordinates import in_degrees, places, to_degrees
from tasks.report.map_layers import LAYERS, Feature, map_layers
from tasks.report.sections.content import Findings
from tasks.store.freshness import FeederStatus, State
from tasks.store.recipes import installed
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
class Mapped:
    files: list[Path] = field(default_factory=list)
    systems: dict[str, str] = field(default_factory=dict)  # by feeder
    left_out: list[str] = field(default_factory=list)  # as they are not current
    notes: list[str] = field(default_factory=list)

    @property
    def warnings(self) -> list[str]:
        alike = {text: [name for name, own in self.systems.items() if own == one] for one, text in WARNINGS.items()}
        return [*(text.format(listing(names, 3)) for text, names in alike.items() if names), *self.notes]


def export_maps(
    workspace: Workspace, feeders: list[FeederStatus], crs: str | None, folder: Path, merge: bool, overwrite: bool
) -> Mapped:
    """`<folder>/<feeder>/<layer>.geojson`, or merged, `<folder>/<layer>.geojson`. An error leaves nothing written."""
    if crs:
        to_degrees(crs)
    if not (feeders := [one for one in feeders if not one.entry.settings.assets]):
        raise LmvError("Assets with no model have no nodes to map. Join summary.csv to your GIS by `feeder`.")
    mapped = Mapped(left_out=[one.name for one in feeders if not _is_current(one)])
    if not (feeders := [one for one in feeders if _is_current(one)]):
        raise LmvError("There are no current results to export. Run `lmv run` first.")
    groups = {folder: feeders} if merge else {folder / one.name: [one] for one in feeders}
    mapped.files = [target / f"{layer}.geojson" for target in groups for layer in LAYERS]
    refuse_overwriting(mapped.files, overwrite)
    with tempfile.TemporaryDirectory() as scratch:
        drafts, heads = [Path(scratch, str(number)) for number in range(len(mapped.files))], []
        for number, members in enumerate(groups.values()):
            _draft(workspace, members, crs, drafts[number * len(LAYERS) :][: len(LAYERS)], mapped)
            heads += [_head(layer, members, mapped) for layer in LAYERS]
        for target, head, draft in zip(mapped.files, heads, drafts, strict=True):
            with whole_or_absent(target) as file, draft.open("rb") as features:
                file.write(_json(head)[:-1] + b',"features":[')
                shutil.copyfileobj(features, file)
                file.write(b"\n]}\n")
    return mapped


def _is_current(feeder: FeederStatus) -> bool:
    """A map may lack values that were never computed, but not because they are stale."""
    states = {stage.state for stage in feeder.stages.values()}
    return "scan" in feeder.current and not states & {State.STALE, State.FAILED}


def _draft(workspace: Workspace, feeders: list[FeederStatus], crs: str | None, paths: list[Path], out: Mapped) -> None:
    """The features of each layer, a feeder at a time, so that a whole system fits in memory."""
    with ExitStack() as stack:
        files = {layer: stack.enter_context(path.open("wb")) for layer, path in zip(LAYERS, paths, strict=True)}
        for feeder in feeders:
            found = Findings(stored_context(workspace, feeder.name, feeder.entry), feeder)
            for layer, features in _layers(found, crs, out).items():
                for feature in features:
                    files[layer].write((b",\n" if files[layer].tell() else b"\n") + _json(feature))


def _layers(found: Findings, crs: str | None, out: Mapped) -> dict[str, list[Feature]]:
    name, case = found.feeder.name, found.context.case
    if (placed := places(case)) is None:
        out.systems[name] = NONE
    else:
        out.systems[name] = STATED.format(crs=crs) if crs else ASSUMED if in_degrees(case, placed) else UNKNOWN
        if unplaced := int((~placed.own).sum()):
            out.notes.append(
                f"{name}: the file does not place {counted(unplaced, 'bus')}. Each is at the nearest one upstream."
            )
    if len(found.context.hours_of_need) and not found.has("value"):
        out.notes.append(f"{name} has a need but has not been valued, so its values are null. `lmv status` says why.")
    elif found.summary[0].status not in ("ok", "missing"):
        out.notes.append(f"{name} has the status `{found.summary[0].status}`. Read its page before you publish it.")
    try:
        return map_layers(found, placed, to_degrees(crs) if crs else lambda xy: xy)
    except LmvError as error:
        raise LmvError(*(f"{name}: {problem}" for problem in error.problems)) from None


def _head(layer: str, feeders: list[FeederStatus], mapped: Mapped) -> dict[str, Any]:
    systems = {mapped.systems[one.name]: one.name for one in feeders if mapped.systems[one.name] != NONE}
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
