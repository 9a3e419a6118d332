"""Starting a run from the command line or from Python. Prefect is imported only if there is work for it."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict
from importlib.util import find_spec
from typing import Any

from flows.plan import Selection
from flows.run import Outcome, Watcher, open_run
from models.errors import LmvError
from models.solvers.choice import require_installed
from tasks.inputs.catalog.contents import Catalog, Entry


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
        from flows.runtime.server import prefect_api
        from flows.runtime.workers import local_workers

        with local_workers(workers) as pool:
            pool.warm_up(0 if dask else max(2, len(run.plans)))
            with prefect_api(verbose):
                from flows.study import FeedersFailed, study

                with suppress(FeedersFailed):
                    parameters: dict[str, Any] = asdict(selection) | {"feeders": list(selection.feeders)}
                    study(str(catalog.path), engine=catalog.engine, workers=workers, dask=dask, **parameters)
        assert run.outcome
        return run.outcome
