from datetime import datetime

import pytest

from tasks.inputs.catalog.loader import load_catalog
from tasks.store.first_reader import may_be_misread
from tests.support.in_process import edit

PERIOD = (datetime(2021, 7, 1), datetime(2021, 7, 3))


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("time", "time", False),
        ("time", "Time zone,0\ntime", True),
        ("time", "UTCTime", True),
        (",0.7\n", ",9999\n", True),
    ],
)
def test_only_plain_series_were_surely_read_rightly(study, old, new, expected):
    edit(study, "load.csv", old, new)
    entry = load_catalog(study.catalog).entries[0]
    assert may_be_misread(entry, [entry.sources["load"]], PERIOD) is expected
    assert may_be_misread(entry, [entry.sources["load"]], (datetime(2021, 7, 1, 6), PERIOD[1]))
