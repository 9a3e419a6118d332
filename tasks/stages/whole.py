"""A whole stage at once, on arrays in memory."""

import xarray as xr

from tasks.stages.code import CODE
from tasks.study.context import Context
from tasks.study.figures import Figures
from tasks.study.stages import STAGES


def whole_stage(context: Context, stage: str) -> tuple[xr.Dataset, Figures]:
    plan = CODE[stage].layout(context)
    arrays = plan.allocate()
    for rows in plan.blocks() if STAGES[stage].mapped and not plan.parts else [slice(None)]:
        CODE[stage].fill(context, plan, arrays, rows)
    result = plan.dataset(arrays)
    return result, CODE[stage].describe(context, result)
