"""Telling Prefect how a run came out: the summary as an artifact, and events for its automations."""

import re
from typing import Any

from prefect.artifacts import TableArtifact
from prefect.client.schemas.actions import ArtifactCreate
from prefect.context import SyncClientContext
from prefect.events import emit_event
from prefect.runtime import flow_run

from models.errors import without_secrets
from tasks.commands.run import RunOutcome
from tasks.inputs.catalog.contents import Catalog
from tasks.inputs.remote.addresses import as_written
from tasks.store.cache_keys import fingerprint

ARTIFACT_ROWS = 1000
MOST_CHARACTERS = 2000


def study_name(catalog: Catalog) -> str:
    """Studies in folders of one name may share a server."""
    return f"{re.sub(r'[^A-Za-z0-9_-]+', '-', catalog.path.parent.name)}-{fingerprint(catalog.address)[:6]}"


def announce(catalog: Catalog, outcome: RunOutcome) -> None:
    def emit(event: str, feeder: str, **facts: Any) -> None:
        resource = {
            "prefect.resource.id": f"lmv.feeder.{study_name(catalog)}.{feeder}",
            "prefect.resource.name": feeder,
            "lmv.study": catalog.path.parent.name,
        }
        emit_event(event, resource, payload={"feeder": feeder, **facts, "log": as_written(outcome.log)})

    for feeder, cause in outcome.failed.items():
        emit("lmv.feeder.failed", feeder, cause=without_secrets(cause)[:MOST_CHARACTERS], resume=outcome.resume)
    for turned in outcome.changes.verdicts:
        emit("lmv.verdict.changed", turned.feeder, scenario=turned.subject, before=turned.before, after=turned.after)
    rows = [{key: row[key] for key in list(row)[:8]} for row in outcome.rows[:ARTIFACT_ROWS]]
    artifact = ArtifactCreate(
        type="table",
        key="lmv-summary",
        description=f"The first {ARTIFACT_ROWS:,} rows of summary.csv",
        data=TableArtifact(table=rows).format(),
        flow_run_id=flow_run.get_id(),
    )
    # This client gives up on a lost server, while `create_table_artifact` would make a new one.
    with SyncClientContext.get_or_create() as context:
        context.client.create_artifact(artifact)
