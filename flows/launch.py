"""Starting a run from the command line or from Python. Prefect is imported only if there is work for it."""

from contextlib import suppress
from dataclasses import asdict

from flows.plan import Selection
from flows.run import Outcome, Watcher, open_run
from models.engines import require_installed
from tasks.catalog.loader import Catalog


def launch(catalog: Catalog, selection: Selection, watcher: Watcher, workers: int | None, verbose: bool) -> Outcome:
    with open_run(catalog, selection, watcher) as run:
        if not run.has_work:
            return run.conclude()
        for engine in {plan.status.entry.settings.engine for plan in run.plans}:
            require_installed(engine)
        from flows.server import prefect_api
        from flows.workers import local_workers

        with local_workers(workers) as pool:
            pool.warm_up(max(2, len(run.plans)))
            with prefect_api(verbose):
                from flows.study import FeedersFailed, study

                with suppress(FeedersFailed):
                    parameters = asdict(selection) | {"feeders": list(selection.feeders)}
                    study(str(catalog.path), engine=catalog.engine, workers=workers, **parameters)
        assert run.outcome
        return run.outcome
