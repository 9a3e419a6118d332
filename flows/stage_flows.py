"""A flow for each stage, so that one can be started alone from Prefect's UI."""

from prefect import Flow, flow

from flows.study import print_crash, study
from tasks.study.stages import REPORT, STAGES


def _stage_flow(stage: str) -> Flow:
    def one_stage(
        catalog: str,
        feeders: list[str] | None = None,
        engine: str | None = None,
        workers: int | None = None,
        dask: str | None = None,
    ) -> None:
        study.fn(catalog, feeders, only=stage, engine=engine, workers=workers, dask=dask)

    one_stage.__name__ = one_stage.__qualname__ = stage  # Prefect finds a deployed flow by this name
    description = f"Run {stage} alone for the selected feeders, even if it is fresh."
    return flow(name=f"lmv-{stage}", description=description, persist_result=False, on_crashed=[print_crash])(one_stage)


STAGE_FLOWS = {stage: _stage_flow(stage) for stage in (*STAGES, REPORT)}
globals().update(STAGE_FLOWS)
