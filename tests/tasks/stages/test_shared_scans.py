"""The scans of later years, as one worker leaves them for another."""

import xarray as xr

from benchmarks import cases
from tasks.stages.scan import SharedScans, rescanned, scanned


def test_a_worker_reads_each_year_that_another_has_scanned(tmp_path):
    net, settings = cases.feeder(88)
    settings |= {"horizon": {"years": 3, "growth": 0.05, "discount_rate": 0.07}}
    first, second = (cases.ingested(net, settings) for _ in range(2))
    first.kept[SharedScans] = second.kept[SharedScans] = SharedScans(tmp_path / "years")
    for year in first.years[1:]:
        scanned(first, year.variant)
    written = {file: file.stat().st_ino for file in (tmp_path / "years").iterdir()}
    for year in reversed(second.years[1:]):
        alone = rescanned(second.varied(year.variant)).result("scan")
        xr.testing.assert_identical(scanned(second, year.variant).result("scan"), alone)
    assert len(written) == 2
    assert written == {file: file.stat().st_ino for file in (tmp_path / "years").iterdir()}
