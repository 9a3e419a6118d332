"""Starting a run from the command line or from Python. Prefect is imported only if there is work for it."""

from collections.abc import Iterable
from functools import cache
from importlib.util import find_spec

from flows.runtime.server import PrefectApi, silence_prefect
from models.errors import LmvError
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
    """Run a study in this process, which must end soon afterwards, by `exit_after`."""
    if workers is not None and workers < 1:
        raise LmvError("There must be at least one worker.")
    if not verbose:
        silence_prefect()
    api = cache(PrefectApi)  # its server starts while the rest is planned
    with open_run(catalog, selection, watcher, on_work=api) as run:
        if not run.has_work:
            return run.conclude()
        require_extras((plan.status.entry for plan in run.plans if plan.steps), dask)
        from flows.study import run_flow

        return run_flow(run, api(), workers, dask)
