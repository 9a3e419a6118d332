"""What reading a network leaves unchecked is in the verdict, and not only in a warning."""

import numpy as np
import pytest

from tests.support import networks
from tests.support.opendss import BASES, TOWN, TRUNK, written
from tests.support.studies import evaluate, hourly

pytestmark = pytest.mark.filterwarnings("ignore::lmv.LmvWarning")

LANES = "".join(f"New Line.lane{k} bus1=a bus2=b{k}\nNew Load.b{k} bus1=b{k} kv=12.47 kw=100\n" for k in range(2))


def verdict(network, *loads, **settings):
    (decision,) = evaluate(network, *loads, until="decide", **settings).decision.attrs["scenarios"].values()
    return decision["verdict"]


def test_unrated_lines_below_a_rated_head_are_counted(tmp_path):
    master = written(tmp_path, TRUNK + TOWN + LANES + BASES)
    assert verdict(master).startswith("No overload of a rated branch")
    assert verdict(master).endswith("2 branches with no rating are not checked.")
    assert verdict(master, ampacity_a={"default": 100}) == "No overload."


def test_a_line_that_is_rated_in_one_season_only_is_counted():
    net = networks.chain(amps=(400, np.nan, 400))
    month = hourly(1).index[0].month
    rated, other = ({"some": {"months": [k], "ampacity_a": {"line:1": 400}}} for k in (month, month % 12 + 1))
    assert verdict(net, seasons=rated) == "No overload."
    assert verdict(net, seasons=other).endswith("1 branch with no rating is not checked.")


def test_a_tap_that_pandapower_ignores_is_named():
    net = networks.substation()
    net.trafo["tap_changer_type"], net.load["scaling"] = None, 0.1
    assert "The tap of trafo:0 is taken to be at neutral" in verdict(net, voltage_pu=(0.8, 1.2))


def test_a_shape_that_drops_its_kvar_is_named(tmp_path):
    shape = "New Loadshape.t npts=3 interval=0 hour=[0 6 24] mult=[.4 .6 .4] interpolation=edge\nLoad.town.yearly=t\n"
    assert "Load.town has no kVAr" in verdict(written(tmp_path, TRUNK + TOWN + shape + BASES), None, (40, 40))


def test_a_control_that_is_not_run_is_tried_in_later_years_too(tmp_path):
    """The trunk is at 81% and grows to 95%. The battery could add 8%."""
    battery = "New Storage.s bus1=a kv=12.47 kwrated=250 kva=250\nNew StorageController.c element=line.trunk\n"
    master, horizon = written(tmp_path, TRUNK + TOWN + battery + BASES), {"years": 5, "discount_rate": 0.07}
    assert verdict(master, horizon=horizon | {"growth": 0}) == "No overload."
    assert verdict(master, horizon=horizon | {"growth": 0.035}).startswith("Incomplete: StorageController.c is not run")
