"""The plan on published feeders, and on many bids or kinds of battery."""

import time
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
import yaml

import lmv
from benchmarks import cases
from benchmarks.measuring import Row, at_most
from benchmarks.phases import published

FEEDERS = {"EPRI ckt5": "epri/ckt5/Master_ckt5.dss", "EPRI K1": "epri/K1/Master_NoPV.dss"}
TEN_YEARS = {"years": 10, "growth": 0.01, "discount_rate": 0.07}
TRUNK_COST, TRUNK_SHARE = 3e6, 0.92  # its rating, as a share of its peak in the first year


def demo() -> dict[str, Any]:
    """Return the demo's finance, and its PV, battery and demand response."""
    catalog = yaml.safe_load((cases.DATA.parent / "data_catalog.yaml").read_text())
    resources = {name: spec for name, spec in catalog["resources"].items() if "cost" in spec}
    resources["pv"]["profile"] = cases.year().solar
    return {"resources": resources, "finance": catalog["defaults"]["finance"], "timezone": catalog["study"]["timezone"]}


def evaluated(net: Any, **settings: Any) -> tuple[float, lmv.Evaluation]:
    """Return the processor time, and the result."""
    started = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lmv.LmvWarning)
        result = lmv.evaluate(net, cases.year().residential, cases.year().lmp, **settings)
    return time.process_time() - started, result


def with_a_small_trunk(net: Any, scan: xr.Dataset) -> dict[str, Any]:
    """Return settings in which the primary line that carries most is too small, and every other one is ample."""
    context = cases.ingested(net, {"load": {"shape": cases.year().residential}, "price": 40.0, "scope": "primary"})
    peak, rating = scan.peak_current_a.to_series(), scan.ampacity_a.to_series()
    lines = peak[context.scope.branches & peak.index.str.startswith("line:")]
    ample = (1.25 * lines)[1.25 * lines > rating[lines.index]].to_dict()
    trunk = {lines.idxmax(): TRUNK_SHARE * lines.max()}
    return {"ampacity_a": ample | trunk, "scope": "primary", "project": {"cost": TRUNK_COST}}


def gap_row(work: str, decision: xr.Dataset, target: float) -> Row:
    gap = float(decision.gap.max())
    return Row(f"{work}, gap", ours=f"{gap:.2%}", target=f"at most {target:.0%}", met=gap <= target)


def ten_years_of_a_real_feeder() -> Iterator[Row]:
    for name, path in FEEDERS.items():
        scan = partial(evaluated, published(path), until="scan")
        scan_s, scanned = min((scan() for _ in range(3)), key=lambda timed: timed[0])
        settings = with_a_small_trunk(published(path), scanned.scan) | demo() | {"horizon": TEN_YEARS}
        seconds, result = evaluated(published(path), until="decide", **settings)
        assert result.decision
        yield at_most(f"Every stage, ten years of {name}", "one year's scan", seconds, scan_s, 40)
        yield gap_row(f"Ten years of {name}", result.decision, 0.01)


def _whole_bids(count: int) -> dict[str, Any]:
    rng = np.random.default_rng(count)
    offers = zip(rng.integers(100, 500, count).tolist(), rng.integers(60, 160, count).tolist(), strict=True)
    common = {"node": 1, "resource": "battery", "divisible": False}
    return {
        "bids": [common | {"name": f"bid {k}", "kw": kw, "per_kw_year": price} for k, (kw, price) in enumerate(offers)]
    }


def _kinds_of_battery(count: int) -> dict[str, Any]:
    rng = np.random.default_rng(count)
    kinds = {}
    for k in range(count):
        cost = {"per_kw": rng.uniform(250, 900), "per_kwh": rng.uniform(150, 300), "fixed": rng.uniform(0, 2e5)}
        hours, efficiency = float(rng.choice([2, 4, 6, 8])), rng.uniform(0.7, 0.92)
        kinds[f"kind {k}"] = {
            "kind": "battery",
            "hours": hours,
            "efficiency": efficiency,
            "cost": cost | {"life_years": 15},
        }
    return {"resources": kinds}


def many_options() -> Iterator[Row]:
    asset = partial(
        evaluated, {"rating_mw": 10, "peak_mw": 11.2}, until="decide", project={"cost": 5e6}, finance=demo()["finance"]
    )
    asset(**_whole_bids(2))  # loads the kernels and Pyomo
    for work, options, count in (
        ("indivisible battery bids", _whole_bids, 200),
        ("kinds of battery", _kinds_of_battery, 30),
    ):
        (many_s, result), (few_s, _) = (asset(**options(each)) for each in (count, count // 10))
        assert result.decision
        yield at_most(f"{count} {work} on one asset", "a tenth as many", many_s, few_s, 15)
        yield gap_row(f"{count} {work}", result.decision, 0.01)
