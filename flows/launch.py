"""Starting a run from the command line or from Python. Prefect is imported only if there is work for it."""

from collections.abc import Iterable
from contextlib import AbstractContextManager, closing, suppress
from contextvars import ContextVar
from dataclasses import asdict
from importlib import import_module
from importlib.util import find_spec
from typing import Any, NamedTuple

from flows.runtime.dask_cluster import dask_workers
from flows.runtime.health import HealthCheck, surviving_server_loss, unreachable
from flows.runtime.server import prefect_api
from flows.runtime.workers import ProcessWorkers, Workers
from models.errors import LmvError, Unfinished
from models.solvers.choice import require_installed
from tasks.commands.plan import Selection
from tasks.commands.run import Outcome, Run, Watcher, open_run
from tasks.inputs.catalog.contents import Catalog, Entry

SERVED = "LMV_SERVED"  # is in the environment of each run that `lmv serve` starts


class Session(NamedTuple):
    """What a flow run works with. `launch` sets it up beforehand, and a deployed flow does so itself."""

    run: Run
    workers: Workers
    health: HealthCheck


current_session: ContextVar[Session | None] = ContextVar("session", default=None)


def require_extras(entries: Iterable[Entry], dask: str | None) -> None:
    for engine in {entry.settings.engine for entry in entries}:
        require_installed(engine)
    if dask and not find_spec("distributed"):
        raise LmvError("--dask needs Dask. Install lmv with its `dask` extra, or leave the flag out.")


def start_workers(run: Run, count: int | None, dask: str | None) -> AbstractContextManager[Workers]:
    return dask_workers(run, dask, count) if dask and run.has_work else closing(ProcessWorkers(count))


def launch(
    catalog: Catalog, selection: Selection, watcher: Watcher, workers: int | None, dask: str | None, verbose: bool
) -> Outcome:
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
                is_recorded = _run_flow(Session(run, pool, health), parameters)
        assert run.outcome
        if health.lost or not is_recorded:
            run.outcome.notes.append(
                f"{health.news}, so its record of this run is incomplete. The results are not affected."
            )
        return run.outcome


def _run_flow(session: Session, parameters: dict[str, Any]) -> bool:
    """Return False if all is stored, but Prefect could not be told."""
    from flows.study import FeedersFailed, study

    run, token = session.run, current_session.set(session)
    try:
        with suppress(FeedersFailed):
            study(run.planner.catalog.address, engine=run.planner.catalog.engine, **parameters)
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
