"""A later year of the study, with its own scan and MCC."""

from dataclasses import replace
from functools import cache

import numpy as np

from models.arrays import FloatArray
from tasks.stages import mcc, scan
from tasks.study.context import Context
from tasks.study.variant import AS_GIVEN, Variant


def in_year(study: Context, variant: Variant, case: str | None = None) -> Context:
    """Return one year of a growth case, by default the main one. Each is solved once, however many stages ask."""
    capital = mcc.capital_costs(study, case)
    if variant is AS_GIVEN and np.array_equal(capital, mcc.capital_costs(study), equal_nan=True):
        return study
    if (key := (variant, capital.tobytes())) not in study.priced_years:
        study.priced_years[key] = with_mcc(scan.scanned(study, variant), capital)
    return study.priced_years[key]


def with_mcc(scanned: Context, capital: FloatArray) -> Context:
    """Give a scanned year the MCC of these costs by branch. It is worked out when it is first asked for."""
    priced = cache(lambda: mcc.in_memory(scanned, capital))
    return replace(scanned, result=lambda stage: priced() if stage == "mcc" else scanned.result(stage))
