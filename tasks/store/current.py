"""The note by which an output folder can be read without its catalog: what the last run held to be current."""

from pathlib import Path

from tasks.inputs.catalog.contents import Catalog
from tasks.inputs.catalog.paths import relative_name
from tasks.store.cache_keys import fingerprint
from tasks.store.freshness import FeederStatus, State
from tasks.store.workspace import Workspace
from tasks.study.figures import Frozen


class LastRun(Frozen):
    catalog: str | None = None  # its path from the output folder
    engine: str | None = None
    wanted: dict[str, dict[str, str]] | None = None  # fingerprints by feeder and stage; None takes any


def note_current(catalog: Catalog, feeders: list[FeederStatus], scratch: Path) -> None:
    note = LastRun(
        catalog=relative_name(catalog.path, catalog.output),
        engine=catalog.engine,
        wanted={feeder.name: _wanted(feeder) for feeder in feeders},
    )
    Workspace(catalog.output).write_note("cache", "current", note.model_dump(), scratch)


def _wanted(feeder: FeederStatus) -> dict[str, str]:
    """Return the fingerprint of each fresh result, and of each missing one, which a run may yet publish."""
    wanted = {}
    for name, stage in feeder.stages.items():
        if stage.provenance and stage.state is State.FRESH:
            wanted[name] = stage.provenance.fingerprint
        elif stage.state is State.MISSING:
            wanted[name] = fingerprint(feeder.cache_keys[name])
    return wanted


def last_run(workspace: Workspace) -> LastRun:
    """There is no note if only the feeders' folders were copied."""
    try:
        return LastRun.model_validate(workspace.note("cache", "current"))
    except ValueError:
        return LastRun()
