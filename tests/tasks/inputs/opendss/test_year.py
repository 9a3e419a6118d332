"""Two days of synthetic models against OpenDSS's yearly mode, run on the script as it is written."""

import numpy as np
import pandas as pd
import pytest

import lmv
from tests.support.opendss import OpenDss, written
from tests.support.studies import said

pytestmark = pytest.mark.filterwarnings("ignore::lmv.LmvWarning")

HOURS = pd.date_range("2018-01-01", periods=48, freq="h")
DAY = np.array([4, 4, 4, 4, 4, 5, 6, 7, 7, 7, 7, 7, 7, 7, 8, 8, 9, 10, 10, 10, 9, 7, 5, 4]) / 10
SUN = np.array([0, 0, 0, 0, 0, 0.2, 1, 3, 5, 7, 9, 10, 10, 9, 7, 5, 3, 1, 0, 0, 0, 0, 0, 0]) / 10
HEAD = f"""Clear
New Circuit.c basekv=12.47 pu=1.0 bus1=s mvasc3=2000 mvasc1=2000
New Loadshape.day npts=24 interval=1 mult={DAY.tolist()}
New Loadshape.sun npts=24 interval=1 mult={SUN.tolist()}
New Loadshape.kw npts=24 interval=1 mult={(2000 * DAY).tolist()} useactual=yes
New Loadshape.cycle npts=24 interval=1 mult={[-0.5] * 6 + [0] * 10 + [1] * 4 + [0] * 4}
New Line.head bus1=s bus2=a r1=.3 x1=.6 r0=.6 x0=1.8 c1=0 c0=0 length=1 units=km normamps=100
"""
AT = "bus1=a kv=12.47"
LOAD = f"New Load.l {AT} kw=2000 pf=.95 yearly=day\n"
PV = f"New PVSystem.p {AT} kva=1000 pmpp=1000"
STORAGE = f"New Storage.s {AT} kwrated=500 kva=500 kwhrated=2000"
CAPACITOR = f"New Capacitor.c {AT} kvar=600\nNew CapControl.c capacitor=c element=line.head"
UNEVEN = "New Loadshape.t npts=5 interval=0 hour=[0 6 17 20 24] mult=[.4 .6 1 .5 .4]"
MODELS = {
    "exempt": f"{LOAD}New Load.e {AT} kw=1000 yearly=day status=exempt\nSet loadmult=1.3",
    "fixed": f"{LOAD}New Load.e {AT} kw=1000 yearly=day status=fixed\nSet loadmult=1.3",
    "actual kW, then kvar": f"New Load.l {AT} yearly=kw kw=2000 kvar=1000",
    "actual kW, no power factor": f"New Load.l {AT} yearly=kw kw=2000",
    "actual kW, the usual power factor": f"New Load.l {AT} yearly=kw kw=2000 pf=0.88",
    "allocated": f"New Load.l {AT} xfkva=3000 pf=.9 yearly=day\nNew EnergyMeter.m line.head peakcurrent=[90 90 90]\n"
    "CalcV\nAllocateLoads\nLine.head.length=1",
    "two-hour steps": f"New Loadshape.t npts=12 interval=2 mult={DAY[::2].tolist()}\n{LOAD.replace('=day', '=t')}",
    "uneven steps": f"{UNEVEN}\n{LOAD.replace('=day', '=t')}",
    "uneven steps, held": f"{UNEVEN} interpolation=edge\n{LOAD.replace('=day', '=t')}",
    "power factor first": f"{LOAD}{PV} pf=-.85 kvarmax=200 kvarmaxabs=200 pfpriority=yes yearly=sun",
    "no vars at night": f"{LOAD}{PV} kvar=440 %pminnovars=5 %pminkvarmax=20 yearly=sun",
    "vars ramp": f"{LOAD}{PV} kvar=440 kvarmax=440 %cutin=1 %cutout=1 %pminnovars=5 %pminkvarmax=60 yearly=sun",
    "late start": f"{LOAD}{PV} dutystart=6 yearly=sun",
    "cut in above cut out": f"{LOAD}{PV} %cutin=40 %cutout=5 yearly=sun",
    "fuel": f"{LOAD}New Generator.g {AT} kw=500 pf=1 yearly=day usefuel=yes fuelkwh=2000 %fuel=100",
    "fixed kvar": f"{LOAD}New Generator.g {AT} kw=500 kvar=300 model=4 yearly=sun",
    "fixed reactance": f"{LOAD}New Generator.g {AT} kw=500 kvar=300 model=5 yearly=sun",
    "holds its voltage": f"{LOAD}New Generator.g {AT} kw=500 model=3 vpu=1 maxkvar=300 minkvar=-300 yearly=sun",
    "charges at two": f"{LOAD}{STORAGE} dischargetrigger=.95 yearly=day",
    "lossy storage": f"{LOAD}New XYCurve.e npts=2 xarray=[.1 1] yarray=[.8 .85]\n"
    f"{STORAGE} %stored=30 effcurve=e dispmode=follow yearly=cycle",
    "storage with vars": f"{LOAD}{STORAGE} %stored=30 dispmode=follow yearly=cycle pf=.9",
    "storage cuts out": f"{LOAD}{STORAGE} %stored=30 dispmode=follow yearly=cycle %cutin=60 %cutout=60",
    "vars of an inverter that is off when read": f"{LOAD}New Loadshape.bright npts=24 mult={(6 * SUN).tolist()}\n"
    f"{PV} kvar=300 irradiance=.14 yearly=bright varfollowinverter=yes",
    "reset": f"{LOAD}New Line.b bus1=a bus2=b switch=y\nNew Load.b bus1=b kv=12.47 kw=500 yearly=day\n"
    "New SwtControl.s switchedobj=line.b normal=closed state=open\nSolve\nReset",
    "stays off": f"{LOAD}{CAPACITOR} type=current ctratio=1 onsetting=100 offsetting=50",
    "goes on late": f"{LOAD}{CAPACITOR} type=current ctratio=1 onsetting=90 offsetting=50",
    "by the clock": f"{LOAD}{CAPACITOR} type=time onsetting=8 offsetting=22",
    "by night": f"{LOAD}{CAPACITOR} type=time onsetting=17 offsetting=3",
}


def model(folder, text):
    return written(folder, f"{HEAD}{text}\nSet voltagebases=[12.47]\nCalcV\nSolve\n")


def scanned(master, hours=HOURS, **settings):
    return lmv.evaluate(master, price=pd.Series(30.0, hours), until="scan", **settings)


def by_hour(day):
    return pd.Series(np.resize(day, len(HOURS)), HOURS)


@pytest.mark.parametrize("name", MODELS)
def test_the_head_current_is_that_of_opendss(tmp_path, name):
    master = model(tmp_path, MODELS[name])
    scan, theirs = scanned(master).scan, OpenDss(master).year(len(HOURS))
    first = int(name == "by night")  # OpenDSS waits for the first evening
    assert scan.max_loading_percent.values[first:] == pytest.approx(theirs[first:], abs=0.02)
    assert scan.attrs["audit"] == "agrees"


@pytest.mark.parametrize("shapes", [1, 5])
def test_capacitors_remember_through_a_long_study(tmp_path, shapes):
    """With one shape their readings are fitted, and with five they are solved."""
    rng, hours = np.random.default_rng(0), pd.date_range("2018-01-01", periods=400, freq="h")
    loads = "".join(
        f"New Loadshape.s{k} npts=400 mult={(np.resize(DAY, 400) * rng.uniform(0.7, 1.2, 400)).round(3).tolist()}\n"
        f"New Load.l{k} {AT} kw={2000 / shapes} pf=.9 yearly=s{k}\n"
        for k in range(shapes)
    )
    second = f"New Capacitor.d {AT} kvar=300\nNew CapControl.d capacitor=d element=line.head type=kvar on=330 off=-120"
    master = model(tmp_path, f"{loads}{CAPACITOR} type=current ctratio=1 on=90 off=45 delay=5 delayoff=5\n{second}")
    scan = scanned(master, hours).scan
    assert len(np.unique(scan.capacitor_steps, axis=0)) > 2
    assert scan.max_loading_percent.values == pytest.approx(OpenDss(master).year(400), abs=0.02)


def test_a_catalogs_shape_leaves_a_fixed_load_alone(tmp_path):
    master = model(tmp_path, f"{LOAD}New Load.plant {AT} kw=1200 pf=.95 status=fixed")
    result = scanned(master, load_shape=by_hour(DAY))
    assert result.scan.max_loading_percent.values == pytest.approx(OpenDss(master).year(48), abs=0.01)
    assert result.scan.attrs["audit"] == "agrees"
    assert not said(result, "Held at nameplate")


def test_if_every_load_is_fixed_the_shape_is_for_them(tmp_path):
    result = scanned(model(tmp_path, f"New Load.l {AT} kw=2000 pf=1 status=fixed"), load_shape=by_hour(DAY))
    assert result.scan.import_kw.values == pytest.approx(2000 * by_hour(DAY).values, rel=0.01)
    assert result.scan.attrs["audit"] == "agrees"
    assert said(result, "status=fixed")


@pytest.mark.parametrize("scale", [1, 2])
@pytest.mark.parametrize(
    "unit",
    [
        "PVSystem.p {AT} kva={0}200 pmpp={0}000 pf=.9",
        "PVSystem.p {AT} kva={0}000 pmpp={0}300 pf=-.9 wattpriority=yes",
        "PVSystem.p {AT} kva={0}200 pmpp={0}000 kvar=200",
        "Generator.g {AT} kw={0}000 pf=.9",
    ],
)
def test_a_catalogs_shape_of_generation_acts_as_one_in_the_model(tmp_path, unit, scale):
    unit = "New " + unit.format(1, AT=AT)
    result = scanned(model(tmp_path, LOAD + unit), generation={"shape": by_hour(SUN), "scale": scale})
    copies = "\n".join(f"{unit.replace('.', f'.copy{k}', 1)} yearly=sun" for k in range(scale))
    assert result.scan.max_loading_percent.values == pytest.approx(
        OpenDss(model(tmp_path, LOAD + copies)).year(48), abs=0.01
    )
    assert result.scan.attrs["audit"] == "agrees"


@pytest.mark.parametrize("name", ["exempt", "fixed", "actual kW, the usual power factor", "allocated", "fuel"])
@pytest.mark.parametrize("load", [{"scale": 1.4}, {"shape": by_hour(DAY[::-1]), "peak_mw": 2.5}])
def test_the_audit_knows_what_the_catalog_changes(tmp_path, name, load):
    spot = {"spot_loads": [{"bus": "a", "kw": 300}]}
    result = scanned(
        model(tmp_path, MODELS[name] + "\nSet %growth=3 year=4"), load=load | spot, generation={"scale": 1.5}
    )
    assert result.scan.attrs["audit"] == "agrees"


@pytest.mark.parametrize("units", ["", f"{PV} yearly=sun\nNew PVSystem.q {AT}\n"])
def test_an_inverter_control_may_lack_its_units(tmp_path, units):
    control = "New XYCurve.vv npts=2 xarray=[.9 1.1] yarray=[1 -1]\nNew InvControl.i mode=voltvar vvc_curve1=vv"
    listed = " derlist=[pvsystem.p pvsystem.q]\nDisable pvsystem.q" * bool(units)
    assert scanned(model(tmp_path, LOAD + units + control + listed)).scan.attrs["audit"] == "agrees"


VOLT_VAR = f"""{LOAD}{PV} yearly=sun
New XYCurve.vv npts=2 xarray=[.9 1.1] yarray=[1 -1]
{{}}
New InvControl.i mode=voltvar vvc_curve1=vv {{}}"""


@pytest.mark.parametrize(
    ("unit", "listed"),
    [
        ("PVSystem.q", "derlist=[pvsystem.p pvsystem.q]"),
        ("PVSystem.q", "pvsystemlist=[p, q]"),
        ("Storage.q", "derlist=(file=units.txt)"),
    ],
)
def test_a_unit_that_is_disabled_before_a_control_lists_it_is_left_out(tmp_path, unit, listed):
    """OpenDSS itself crashes on these, so the model without that unit is the reference."""
    written(tmp_path, "PVSystem.p\nStorage.q\n", "units.txt")
    scan = scanned(model(tmp_path, VOLT_VAR.format(f"New {unit} {AT} enabled=no", listed))).scan
    assert scan.attrs["audit"] == "agrees"
    assert scan.import_kw.values == pytest.approx(scanned(model(tmp_path, VOLT_VAR.format("", ""))).scan.import_kw)


@pytest.mark.parametrize("name", ["pvsystem.absent", "p", "load.l"])
def test_a_control_that_lists_what_is_no_inverter_is_refused(tmp_path, name):
    with pytest.raises(lmv.LmvError, match=f"line 12: InvControl.i lists `{name}`, which is no PVSystem or Storage"):
        scanned(model(tmp_path, VOLT_VAR.format("", f"derlist=[pvsystem.p {name}]")))


def test_the_audit_takes_the_mean_of_quarter_hours(tmp_path):
    noise = np.random.default_rng(0).uniform(0.5, 1.2, 96)
    shapes = "".join(
        f"New Loadshape.{name} npts=96 minterval=15 mult={(np.repeat(day, 4) * noise).round(3).tolist()}\n"
        for name, day in (("fast", DAY), ("clouds", SUN[::-1]))
    )
    units = f"{LOAD.replace('=day', '=fast')}{PV} yearly=clouds\n{STORAGE} dischargetrigger=.95 yearly=fast"
    assert scanned(model(tmp_path, shapes + units)).scan.attrs["audit"] == "agrees"


@pytest.mark.parametrize(
    ("text", "named"),
    [
        (f"{LOAD}New Load.c {AT} kw=900 model=4 yearly=day cvrcurve=far\nVsource.source.pu=0.96", "Load.c"),
        (f"{LOAD}{PV} yearly=day limitcurrent=yes vminpu=1.1 vmaxpu=1.2 kvar=400", "PVSystem.p"),
        (
            "New Transformer.r buses=[a b] kvs=[12.47 12.47] kvas=[9000 9000] xhl=.1\n"
            f"New RegControl.r transformer=r winding=2 ptratio=60 ctprim=100 ldc_z=5\n{LOAD.replace('=a', '=b')}",
            "Transformer.r",
        ),
    ],
)
def test_the_audit_names_what_is_not_modelled(tmp_path, text, named):
    result = scanned(model(tmp_path, f"New Loadshape.far npts=1 mult=[3] qmult=[6]\n{text}"))
    assert result.scan.attrs["audit"] == "differs"
    assert result.scan.attrs["audit_elements"][0] == named
    assert said(result, "OpenDSS", named)


@pytest.mark.parametrize(("regulators", "audit"), [("centre", "differs"), ("steps", "agrees")])
def test_so_it_does_where_a_regulators_band_decides_the_finding(tmp_path, regulators, audit):
    """At the centre of the band the lowest voltage is 0.956 p.u., and OpenDSS rests 2.5 V below that."""
    text = f"""New Transformer.r buses=[a b] kvs=[12.47 12.47] kvas=[9000 9000] xhl=.1
New RegControl.r transformer=r winding=2 ptratio=60 vreg=121.6 band=6
New Line.far bus1=b bus2=c r1=3 x1=3 length=1
{LOAD.replace("=a", "=c")}"""
    scan = scanned(model(tmp_path, text), regulators=regulators).scan
    assert scan.attrs["audit"] == audit
    assert bool(scan.undervoltage_pu.any()) == (regulators == "steps")


@pytest.mark.parametrize(
    ("control", "name"),
    [
        (f"{STORAGE}\nNew StorageController.c element=line.head kwtarget=1500", "StorageController.c"),
        (f"{PV} yearly=sun\nNew ExpControl.c", "ExpControl.c"),
        (f"{PV} yearly=sun\nNew InvControl.c mode=dynamicreaccurr", "InvControl.c"),
        ("New Loadshape.v npts=2 mult=[1 .96]\nVsource.source.yearly=v", "the shape of Vsource.source"),
    ],
)
def test_a_control_that_is_not_run_is_named_only_if_it_could_change_the_finding(tmp_path, control, name):
    master = model(tmp_path, LOAD + control)
    near, far = (scanned(master, ampacity_a={"head": amps}) for amps in (100, 400))
    assert near.scan.attrs["controls_not_run"] == [name]
    assert "controls_not_run" not in far.scan.attrs
    assert far.scan.attrs["audit"] == ("differs" if "Vsource" in name else "agrees")
    assert said(far, name, "not run")


@pytest.mark.parametrize("scope", ["all", "primary"])
def test_the_audit_agrees_on_many_things_at_once(tmp_path, scope):
    """The service is overloaded and low, which is no finding where only the primary system counts."""
    text = f"""{LOAD}{PV}\n{STORAGE} dischargetrigger=.95 yearly=day\nNew Generator.g {AT} kw=200 pf=.9 daily=day
{CAPACITOR} type=current ctratio=1 onsetting=70 offsetting=40
New XYCurve.vv npts=4 xarray=[.9 .99 1 1.1] yarray=[1 0 0 -1]\nNew InvControl.i mode=voltvar vvc_curve1=vv
New Line.twin bus1=s bus2=a r1=.3 x1=.6 length=9 normamps=200
New Transformer.pole phases=1 buses=[a.1 house.1] kvs=[7.2 .12] kvas=[25 25] xhl=9 %r=4
New Load.house bus1=house.1 phases=1 kv=.12 kw=40 yearly=day"""
    settings = {"generation": {"shape": by_hour(SUN), "scale": 2}, "contingencies": {"outages": ["twin"]}}
    result = scanned(model(tmp_path, text), scope=scope, ampacity_a={"head": 200}, timezone="Asia/Tokyo", **settings)
    assert result.scan.attrs["audit"] == "agrees"
    assert bool(result.scan.attrs["hours_overloaded"]) == (scope == "all")


def test_an_opened_load_draws_nothing(tmp_path):
    """OpenDSS's own answer is infinite in some runs, so the model without that load is the reference."""
    scan = scanned(model(tmp_path, f"{LOAD}New Load.o {AT} kw=500 yearly=day\nOpen load.o 1")).scan
    assert scan.max_loading_percent.values == pytest.approx(OpenDss(model(tmp_path, LOAD)).year(48), abs=0.01)
    assert scan.attrs["audit"] == "agrees"
