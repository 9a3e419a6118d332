"""Starting a run from the command line or from Python. Prefect is imported only if there is work for it."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from flows.runtime.health import surviving_server_loss, unreachable
from flows.runtime.server import prefect_api
from flows.session import FlowSession, current_session, start_workers
from models.errors import LmvError, Unfinished
from models.solvers.choice import require_installed
from tasks.commands.plan import Selection
from tasks.commands.run import RunOutcome, Watcher, open_run
from tasks.inputs.catalog.contents import Catalog, Entry


def require_extras(entries: Iterable[Entry], dask: str | None) -> None:
    for engine in {entry.settings.engine for entry in entries}:
        require_installed(engine)
    if dask and not find_spec("distributed"):
        raise LmvError("--dask needs Dask. Install lmv with its `dask` extra, or leave the flag out.")


def launch(
    catalog: Catalog, selection: Selection, watcher: Watcher, workers: int | None, dask: str | None, verbose: bool
) -> RunOutcome:
    if workers is not None and workers < 1:
        raise LmvError("There must be at least one worker.")
    with open_run(catalog, selection, watcher) as run:
        if not run.has_work:
            return run.conclude()
        require_extras((plan.status.entry for plan in run.plans if plan.steps), dask)
        parameters = asdict(selection) | {"feeders": list(selection.feeders), "workers": workers, "dask": dask}
        with start_workers(run, workers, dask) as pool:
            pool.warm_up(max(2, len(run.plans)))
            with (
                prefect_api(verbose, meanwhile=lambda: import_module("flows.study")) as url,
                surviving_server_loss(url) as health,
            ):
                is_recorded = _run_flow(FlowSession(run, pool, health), parameters)
        assert run.outcome
        if health.lost or not is_recorded:
            run.outcome.notes.append(
                f"{health.news}, so its record of this run is incomplete. The results are not affected."
            )
        return run.outcome


def _run_flow(session: FlowSession, parameters: dict[str, Any]) -> bool:
    """Return False if all is stored, but Prefect could not be told."""
    from flows.study import FeedersFailed, study

    run, token = session.run, current_session.set(session)
    try:
        with suppress(FeedersFailed):
            study(run.catalog.address, engine=run.catalog.engine, **parameters)
    except (LmvError, OSError):
        raise
    except Exception as error:
        if run.outcome:
            return False
        if session.health.lost or unreachable(session.health.url):
            resume = f"lmv run{run.planner.flags(list(run.planner.selection.feeders))}"
            raise Unfinished(f"{session.health.news}. What was finished is stored. To resume: {resume}") from error
        raise
    finally:
        current_session.reset(token)
    return True
