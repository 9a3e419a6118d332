"""Ways of writing a model, each against OpenDSS's own yearly solution of the script as it is written."""

import numpy as np
import pandas as pd
import pytest

from tasks.stages.in_memory import build_context
from tests.support.opendss import BASES, TOWN, TRUNK, OpenDss, written

DAY = "New Loadshape.day npts=4 interval=1 mult=[0.3 0.7 1.0 0.6]\nLoad.town.yearly=day\n"
SPUR = "New Line.spur bus1=a bus2=b linecode=oh3 length=1\nNew Load.b bus1=b kv=12.47 kw=900 pf=0.9 yearly=day\n"
METER = "New Loadshape.meter npts=4 interval=1 mult=[300 700 500 600] useactual=yes\n"
SCRIPTS = {
    "an open switch": SPUR + "New SwtControl.s SwitchedObj=Line.spur SwitchedTerm=1 normal=open state=open",
    "an open fuse": SPUR + "New Fuse.f MonitoredObj=Line.spur ratedcurrent=500 state=[open open open]",
    "a growth shape": "New GrowthShape.g npts=2 year=[1 3] mult=[1.05 1.02]\nLoad.town.growth=g\nSet year=5",
    "a generator in kW": METER + "New Generator.g bus1=a kv=12.47 yearly=meter kw=100 pf=0.9",
    "uneven hours": "New Loadshape.n npts=3 interval=0 hour=[1 3 4] mult=[0.2 1 0.5]\nLoad.town.yearly=n",
    "a battery": "New Loadshape.s npts=4 interval=1 mult=[-1 0.5 1 1]\n"
    "New Storage.s bus1=a kv=12.47 kwrated=500 kwhrated=1000 %stored=50 dispmode=follow yearly=s",
    "steps of a solution": "Solve\nCleanup\nFinishTimeStep",
}


def imported_kva(master):
    price = pd.Series(40.0, pd.date_range("2021", periods=4, freq="h"))
    return 1e3 * build_context(master, {"price": price}, {}).case.operate(np.arange(4)).imported.T


@pytest.mark.parametrize("name", SCRIPTS)
def test_a_year_is_that_of_opendss(tmp_path, name):
    master = written(tmp_path, TRUNK + TOWN + DAY + BASES + SCRIPTS[name])
    theirs = OpenDss(master, "set mode=yearly number=1 stepsize=1h hour=0 tolerance=1e-9")
    by_hour = [theirs.run("solve").dss.Circuit.TotalPower() for _ in range(4)]
    assert imported_kva(master) == pytest.approx(-np.array(by_hour), rel=1e-5)


@pytest.mark.parametrize("device", ["Fuse.f ratedcurrent=5", "Recloser.r phasetrip=10"])
def test_protection_does_not_cut_off_an_overload(tmp_path, device):
    plain = TRUNK + TOWN + DAY + SPUR + BASES
    protected = written(tmp_path, f"{plain}New {device} MonitoredObj=Line.spur\nSolve", "protected.dss")
    assert imported_kva(protected) == pytest.approx(imported_kva(written(tmp_path, plain)))
