"""The plan against cases that were each solved as one plain mixed-integer program."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lmv
from tests.support.decisions import FINANCE, answer

CASES = json.loads((Path(__file__).parent / "plan_cases.json").read_text())
TIME = pd.date_range("2026-07-18", periods=5 * 24, freq="h")
SHAPE = pd.Series(np.where(TIME.dayofyear.isin([200, 201, 202]) & TIME.hour.isin(range(15, 19)), 1.0, 0.5), TIME)


def planned(case, **more):
    assets = case["assets"]
    rows = [
        {"feeder": name, "parent": None if name == "bank" else "bank", "rating_mw": asset["rating_mw"]}
        for name, asset in assets.items()
    ]
    forecast = [
        {"asset": name, "year": 2026 + t, "peak_mw": peak}
        for name, asset in assets.items()
        for t, peak in enumerate(asset["peaks"])
    ]
    return lmv.evaluate(
        {"assets": rows},
        SHAPE,
        40.0,
        {"cost_by_asset": {name: asset["cost"] for name, asset in assets.items()}},
        "decide",
        forecast=forecast,
        finance=FINANCE,
        horizon={"lead_years": case["lead_years"]},
        resources={"battery": case["battery"] | {"reactive": False, "efficiency": 0.88}},
        bids=case["bids"],
        **more,
    )


@pytest.mark.filterwarnings("ignore::lmv.LmvWarning")
@pytest.mark.parametrize("number", range(len(CASES)))
def test_the_costs_are_those_of_the_plain_program(number):
    result, expected = planned(CASES[number]["case"]), CASES[number]["answer"]
    stored = result.decision.squeeze("scenario")
    assert stored.wires_year.to_series().to_dict() == expected["wires_year"]
    assert float(stored.wires_present_cost) == pytest.approx(expected["wires_present_cost"], rel=2e-4)
    assert float(stored.present_cost) == pytest.approx(expected["present_cost"], rel=2e-4)
    assert stored.lower_bound <= expected["present_cost"] + 1 and stored.gap < 2e-4
    assert float(stored.net_benefit[-1]) == pytest.approx(float(stored.wires_present_cost - stored.present_cost))
    assert answer(result)["verdict"].startswith("DER is cheaper." if expected["net_benefit"] else "Wires are cheaper.")
    rows = stored.part_present_cost.sum() + stored.bought_present_cost.sum() + stored.signed_present_cost.sum()
    assert float(rows) == pytest.approx(float(stored.present_cost))
