"""A study's schedule and a deployment of each stage: served from here, or handed to a work pool."""

import os
import shlex
import signal
from collections.abc import Callable
from contextlib import ExitStack, chdir, suppress
from typing import Any

from filelock import FileLock, Timeout

from flows.runtime.health import PING_EVERY_S, HealthCheck
from flows.runtime.process import SERVED, exit_after
from flows.runtime.server import PrefectApi, chosen_server, silence_prefect
from models.errors import LmvError, without_secrets
from tasks.inputs.catalog.contents import Catalog
from tasks.store.background import every
from tasks.store.workspace import Workspace
from tasks.study.stages import REPORT, STAGES, stages_of


def serve_study(
    catalog: Catalog, workers: int | None, dask: str | None, verbose: bool, say: Callable[[str], None]
) -> None:
    """Serve until Ctrl-C or SIGTERM. Each run is a new process, which reads the catalog afresh."""
    if not verbose:
        silence_prefect()
    schedule = _schedule(catalog)
    home = Workspace(catalog.output).private / "prefect"
    home.mkdir(parents=True, exist_ok=True)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with ExitStack() as stack, suppress(KeyboardInterrupt):
        try:
            stack.enter_context(FileLock(home / "serve.lock", timeout=0))
        except Timeout:
            raise LmvError("This study is already being served. Stop the other `lmv serve` first.") from None
        url = stack.enter_context((api := PrefectApi(home)).in_use())
        # A run imports `flows` from its working folder first, so it gets one that holds nobody else's.
        stack.enter_context(chdir(home))
        stack.enter_context(every(PING_EVERY_S, (health := HealthCheck(url)).ping))

        def give_up() -> None:
            """With no server nothing is scheduled, and whatever supervises this process should know."""
            say(f"{health.news}, so no run can start. A run that is under way will finish. Start `lmv serve` again.")
            exit_after(0, 1)

        # For a server that is not ours, Prefect waits some minutes, and then ends.
        health.on_loss = give_up if not api.chosen else lambda: say(f"{health.news}. No run starts until it is back.")
        os.environ[SERVED] = "1"
        from prefect import serve
        from prefect.settings import PREFECT_UI_URL

        deployments = _deployments(catalog, schedule, workers, dask)
        ui = url.removesuffix("/api") if url.startswith("http://127.0.0.1") else PREFECT_UI_URL.value()
        say(f"Serving {catalog.address} on the schedule `{catalog.study.schedule}` ({catalog.study.timezone}).")
        say(f"Prefect UI: {without_secrets(str(ui))}\nStop with Ctrl-C.")
        serve(*deployments, limit=1, print_starting_message=False)  # one run at a time; others wait their turn
    say("Stopped.")


def deploy_study(catalog: Catalog, pool: str, name: str | None, workers: int | None, dask: str | None) -> str:
    """Return the name by which Prefect knows the whole study's deployment. Deploying again replaces it."""
    silence_prefect()
    schedule = _schedule(catalog) if catalog.study.schedule else None
    if not chosen_server():
        raise LmvError("A work pool needs a server. Set PREFECT_API_URL, or use `lmv serve`.")
    from prefect.client.orchestration import get_client
    from prefect.exceptions import ObjectNotFound, PrefectException

    with PrefectApi().in_use(), get_client(sync_client=True) as client:
        try:
            client.read_work_pool(pool)
        except ObjectNotFound:
            create = f"prefect work-pool create {shlex.quote(pool)} --type process"
            raise LmvError(f"There is no work pool `{pool}`. Make it with `{create}`.") from None
        try:
            # A run that falls due while another is under way waits its turn.
            deployments = _deployments(catalog, schedule, workers, dask, name, work_pool_name=pool, concurrency_limit=1)
            for deployment in deployments:
                deployment.apply()
        except (PrefectException, ValueError) as error:
            raise LmvError(without_secrets(f"Prefect refused the deployment: {error}")) from None
    return deployments[0].full_name


def _schedule(catalog: Catalog) -> Any:
    if not catalog.study.schedule:
        raise LmvError('The catalog has no study.schedule. Add a cron line, such as schedule: "0 2 * * 1".')
    from prefect.schedules import Cron

    try:
        return Cron(catalog.study.schedule, timezone=catalog.study.timezone)
    except ValueError:
        raise LmvError(
            f'study.schedule: `{catalog.study.schedule}` is not a cron line. Write one such as "0 2 * * 1".'
        ) from None


def _deployments(
    catalog: Catalog, schedule: Any, workers: int | None, dask: str | None, name: str | None = None, **options: Any
) -> list[Any]:
    from prefect.types.entrypoint import EntrypointType

    from flows.announce import study_name
    from flows.stage_flows import STAGE_FLOWS
    from flows.study import study

    shared: dict[str, Any] = options | {
        "name": name or study_name(catalog),
        "parameters": {"catalog": catalog.address, "engine": catalog.engine, "workers": workers, "dask": dask},
        "entrypoint_type": EntrypointType.MODULE_PATH,
    }
    in_use = {stage for entry in catalog.entries for stage in stages_of(entry.settings)}
    stages = [*(name for name, stage in STAGES.items() if name in in_use and not stage.on_request), REPORT]
    return [
        study.to_deployment(schedule=schedule, **shared),
        *(STAGE_FLOWS[name].to_deployment(**shared) for name in stages),
    ]
