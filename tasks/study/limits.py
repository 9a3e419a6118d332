"""What a verdict must say about a feeder's limits, besides its overloads."""

import xarray as xr

from tasks.study.assumptions import data_doubts, hidden_by_highest_root, source_voltage_pu
from tasks.study.context import Context
from tasks.study.figures import LimitChecks
from tasks.study.opendss_audit import controls_not_run
from tasks.study.violations import first_of_each, out_of_scope, voltage_needs


def checked_limits(context: Context, scan: xr.Dataset, year: int, earlier: LimitChecks) -> LimitChecks:
    """Add one scanned year to what the earlier years showed. Each finding keeps the first year that has it."""
    hidden = first_of_each([*earlier.hidden, *hidden_by_highest_root(context, scan, year)])
    kinds = {violation.kind for violation in earlier.voltage}
    outside = out_of_scope(context, scan, year)
    return LimitChecks(
        voltage=[*earlier.voltage, *(need for need in voltage_needs(context, scan, year) if need.kind not in kinds)],
        hidden=hidden,
        source_pu=source_voltage_pu(context) if hidden else earlier.source_pu,
        doubts=data_doubts(context, scan, year, earlier.doubts),
        controls_not_run=earlier.controls_not_run or controls_not_run(context, scan),
        out_of_scope=sorted({*earlier.out_of_scope, *(violation.asset for violation in outside)}),
    )
