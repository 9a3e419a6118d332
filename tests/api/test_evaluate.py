import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import lmv
from tests.support import networks
from tests.support.oracle import Oracle
from tests.support.studies import evaluate, hourly, said


def test_warnings_are_issued_and_kept():
    with pytest.warns(lmv.LmvWarning, match="covers 2 hours, less than a year"):
        result = lmv.evaluate(networks.chain(), load_shape=hourly(1, 0.5), price=hourly(40, 20), project={"cost": 1e3})
    assert result.scan.attrs["warnings"] == list(result.warnings)


def test_until_stops_early():
    result = evaluate(networks.chain(), price=None, until="mcc")
    assert (result.mcc.sizes["branch"], result.lmv, result.procurement) == (1, None, None)


def test_no_overload_gives_empty_cubes():
    result = evaluate(networks.chain(amps=(400, 400, 400)))
    assert (result.mcc.sizes["branch"], result.lmv.sizes["time"], result.procurement.sizes["time"]) == (0, 0, 0)


def test_an_overload_with_no_cost_is_scanned_but_not_priced():
    with pytest.warns(lmv.LmvWarning):
        result = lmv.evaluate(networks.chain(), hourly(1), 40)
    assert (result.scan.attrs["hours_overloaded"], result.mcc) == (1, None)
    assert said(result, "no `project`")


def test_unit_costs_stand_in_for_a_project():
    with pytest.warns(lmv.LmvWarning):
        mcc = lmv.evaluate(
            networks.substation(), hourly(1), until="mcc", unit_costs={"line_per_km": 1e5, "trafo_per_mva": 4e4}
        ).mcc
    peak_mva = 6.3 * Oracle(networks.substation()).solve(1.0).net.res_trafo.loading_percent[0] / 100
    assert mcc.allocated_cost.values[:2] == pytest.approx([2e5, 4e4 * peak_mva])
    assert mcc.attrs["cost_basis"] == "estimated"


def test_shapes_classes_scale_and_generation():
    net = networks.exporting(pv_mw=0.2)
    net.sgen["q_mvar"] = 0.1
    net.load["type"] = ["shop", "home", "home"]
    load = {"scale": 2.0, "growth": 0.1, "classes": {"shop": hourly(10, 40)}}
    with pytest.warns(lmv.LmvWarning):
        scan = lmv.evaluate(net, hourly(8, 4), until="scan", load=load, generation={"shape": hourly(1, 5)}).scan
    for h, (factors, sun) in enumerate((([0.25, 1, 1], 0.2), ([1, 0.5, 0.5], 1.0))):
        oracle = Oracle(net, 2.2 * np.array(factors)[:, None], sun).solve(1.0)
        assert float(scan.import_kw[h]) == pytest.approx(1e3 * oracle.net.res_ext_grid.p_mw[0])


def test_a_measured_peak_is_that_of_all_loads_together():
    net = networks.chain()
    net.line["r_ohm_per_km"] = 0.0
    net.load["type"] = ["shop", "home", "home"]
    with pytest.warns(lmv.LmvWarning):
        scan = lmv.evaluate(
            net, hourly(8, 4), until="scan", load={"peak_mw": 2, "classes": {"shop": hourly(1, 4)}}
        ).scan
    assert float(scan.import_kw.max()) == pytest.approx(2000)


def test_series_are_aligned_by_time_and_not_by_position():
    load, price = hourly(1, 0.5, 0.99), hourly(10, 20, 30, 40).shift(-1, freq="h")
    with pytest.warns(lmv.LmvWarning):
        result = lmv.evaluate(
            networks.chain(), load.tz_localize("UTC").tz_convert("Asia/Tokyo"), price[::-1], {"cost": 1}
        )
    assert result.lmv.p_energy.sel(node=0).to_series().to_dict() == {load.index[0]: 20, load.index[2]: 40}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"load_shape": pd.Series([1.0, 2.0])}, "needs a time for each value"),
        ({"load_shape": hourly(1, np.nan, 1)}, "no value for 1 hour of the study: 2021-07-01 01:00"),
        ({"load_shape": hourly(1, 1).resample("15min").ffill()}, "more than one value an hour"),
        ({"load_shape": hourly(0, 0)}, "never above 0"),
        ({"price": hourly(1).shift(400, freq="D")}, "share no hour"),
        ({"price": None}, "Pass price"),
        ({"price": "lmp"}, "pass a pandas Series"),
        ({"until": "lmv"}, "no stage `lmv`"),
        ({"voltage": 1}, "Did you mean `voltage_pu`"),
        ({"engine": "cplex"}, "no engine `cplex`"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(lmv.LmvError, match=message):
        lmv.evaluate(networks.chain(), **{"load_shape": hourly(1, 1), "price": 40} | arguments)


def test_several_islands_need_a_choice():
    net = networks.chain()
    net.line.loc[2, "in_service"] = False
    pp.create_ext_grid(net, 3, index=7)
    with pytest.raises(lmv.LmvError, match="ext_grid=, from 0 and 7"):
        evaluate(net)
    assert evaluate(net, ext_grid=7, lmv_hours="all").lmv.p_lmv.to_series().tolist() == [40]
