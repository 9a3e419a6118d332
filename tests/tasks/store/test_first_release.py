"""A study that release 0.1.0 stored opens whole, and is made again only where it may be wrong."""

import logging
import os
import zipfile
from datetime import datetime, timedelta
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import lmv
from tasks.commands.diff import diff
from tasks.report.causes import UPGRADED
from tasks.store.corrections import _uneven_years
from tasks.study.calendar import yearly_weights
from tests.support.in_process import not_fresh, run
from tests.support.studies import ROOT, Study

CORRECTED = {
    "sagging": "mcc: stale, voltage is priced anew",
    "part-years": "ingest: stale, its series are read and checked anew",  # three spikes set its peak
    "mexican": "ingest: stale, it may have used outdated rules of its time zone",
}


@pytest.fixture
def old(tmp_path):
    with zipfile.ZipFile(ROOT / "tests/tasks/store/cases/stored-by-0.1.0.zip") as packed:
        packed.extractall(tmp_path)
    return Study(tmp_path)


def test_it_opens_whole_and_says_what_is_corrected(old, caplog):
    assert not_fresh(old) == dict.fromkeys(("plain", "steady"), "decide: missing, ") | CORRECTED
    with caplog.at_level(logging.WARNING, "lmv"):
        tree = lmv.open_results(old.results)
    assert {name: len(feeder) for name, feeder in tree.items()} == dict.fromkeys(old.summary(), 5)
    assert tree["sagging/lmv"].stale == "voltage is priced anew"
    assert "corrects the one that stored them" in caplog.text
    assert float(tree["plain/lmv"].p_lmv.max()) == pytest.approx(float(old.summary()["plain"]["peak_lmv"]))


def test_a_run_makes_only_those_again_and_the_diff_tells_why(old):
    before, outcome = old.summary(), run(old)
    first = {name: next(iter(stages)) for name, stages in outcome.ran.items()}
    assert first == dict.fromkeys(before, "decide") | {name: why.partition(":")[0] for name, why in CORRECTED.items()}
    assert (not_fresh(old), old.summary()["plain"]["der_cost"]) == ({}, before["plain"]["der_cost"])
    changes = diff(old.catalog, None, None, [], 0.0)
    assert changes.items == outcome.changes.items
    assert {one.feeder for one in changes.items if one.what == "der_cost"} == {"sagging", "part-years"}
    assert {one.text for one in changes.items if one.kind == "cause"} == {UPGRADED}


@pytest.mark.parametrize(
    ("key", "value", "why"),
    [
        ("ampacity_a", {"trunk": 180, "line:0": 250}, "ingest: stale, ampacity_a changed"),
        ("scenarios/offers/limits", {}, "procure: stale, scenarios changed"),
        ("price", 41, "price: stale, price changed"),
    ],
)
def test_edits_that_its_recipes_missed_are_seen(old, key, value, why):
    old.set(f"feeders/plain/{key}", value)
    assert not_fresh(old)["plain"] == why


@pytest.mark.parametrize("size", [0, 20])
def test_a_cut_chunk_is_seen_without_a_checksum(old, size):
    os.truncate(old.results / "plain/lmv.zarr/p_lmv/c.0.0", size)
    assert not_fresh(old)["plain"] == "price: stale, lmv.zarr is damaged"


@pytest.mark.parametrize("start", [datetime(2021, 1, 1), datetime(2023, 7, 1, 5), datetime(2024, 1, 1)])
@pytest.mark.parametrize("hours", [48, 8760, 8761, 8784, 8785, 13000, 17520, 17544, 26304])
def test_a_period_is_corrected_just_when_its_weights_differ(start, hours):
    stored = SimpleNamespace(
        entry=SimpleNamespace(study=SimpleNamespace(year=None)),
        figures=lambda kind: SimpleNamespace(hours=hours),
        period=(start, start + timedelta(hours=hours)),
    )
    then = 8760 / hours if hours > 8784 else 1.0
    now = yearly_weights(pd.date_range(start, periods=hours, freq="h"))
    assert _uneven_years(stored) == (not np.allclose(now, then, rtol=1e-9))
