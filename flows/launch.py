"""Starting a run from the command line or from Python. Prefect is imported only if there is work for it."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict
from importlib.util import find_spec
from typing import Any

from flows.plan import Selection
from flows.run import Outcome, Run, Watcher, open_run
from flows.runtime import backlog
from flows.runtime.lookout import Lookout, unreachable, watching
from models.errors import LmvError, Unfinished
from models.solvers.choice import require_installed
from tasks.inputs.catalog.contents import Catalog, Entry

UNRECORDED = "{}, so its record of this run is incomplete. The results are not affected."


def require_extras(entries: Iterable[Entry], dask: str | None) -> None:
    for engine in {entry.settings.engine for entry in entries}:
        require_installed(engine)
    if dask and not find_spec("prefect_dask"):
        raise LmvError("--dask needs prefect-dask. Install lmv with its `dask` extra, or leave the flag out.")


def launch(
    catalog: Catalog, selection: Selection, watcher: Watcher, workers: int | None, dask: str | None, verbose: bool
) -> Outcome:
    if workers is not None and workers < 1:
        raise LmvError("There must be at least one worker.")
    with open_run(catalog, selection, watcher) as run:
        if not run.has_work:
            return run.conclude()
        require_extras((plan.status.entry for plan in run.plans if plan.steps), dask)
        from flows.runtime.pools import pool_of
        from flows.runtime.server import prefect_api

        with pool_of(run, workers, dask) as pool:
            pool.warm_up(max(2, len(run.plans)))
            with prefect_api(verbose) as url, watching(url) as lookout:
                parameters = asdict(selection) | {"feeders": list(selection.feeders), "engine": catalog.engine}
                _run_flow(run, lookout, parameters | {"workers": workers, "dask": dask})
        assert run.outcome
        return run.outcome


def _run_flow(run: Run, lookout: Lookout, parameters: dict[str, Any]) -> None:
    from flows.study import FeedersFailed, study

    try:
        with lookout.impatient(), suppress(FeedersFailed):
            study(run.planner.catalog.address, **parameters)
    except (LmvError, OSError):
        raise
    except Exception as error:
        if run.outcome:  # all is stored, and it is only Prefect that could not be told
            run.outcome.notes.append(UNRECORDED.format(lookout.news))
        elif lookout.lost or unreachable(lookout.url):
            resume = f"lmv run{run.planner.flags(list(run.planner.selection.feeders))}"
            raise Unfinished(f"{lookout.news}. What was finished is stored. To resume: {resume}") from error
        else:
            raise
    finally:
        if not lookout.attempt(backlog.deliver):
            backlog.drop()
            if run.outcome and not run.outcome.notes:
                run.outcome.notes.append(UNRECORDED.format(lookout.news))
