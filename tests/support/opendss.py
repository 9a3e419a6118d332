"""Synthetic OpenDSS models, and OpenDSS's own solution of them, with none of lmv's reader in between."""

import numpy as np
import pytest

from tasks.stages.in_memory import build_context
from tests.support.studies import ROOT, hourly

opendssdirect = pytest.importorskip("opendssdirect")

BIRCH = ROOT / "tests/models/network/phases/birch.dss"
CODES = """Clear
New Circuit.test basekv=12.47 pu=1.0 bus1=sub MVAsc3=20000 MVAsc1=20000
New Linecode.oh3 nphases=3 r1=0.2 x1=0.4 r0=0.5 x0=1.2 c1=0 c0=0 units=km normamps=300 emergamps=400
"""
TRUNK = CODES + "New Line.trunk bus1=sub bus2=a linecode=oh3 length=2 units=km\n"
TOWN = "New Load.town bus1=a kv=12.47 kw=5000 pf=0.95 vminpu=0.7\n"
BASES = "Set VoltageBases=[12.47 4.16]\nCalcVoltageBases\n"


def written(folder, text, name="Master.dss"):
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    (folder / name).write_text(text)
    return folder / name


def case_of(master, *loads, **settings):
    return build_context(master, {"load": {"shape": hourly(*loads)}, "price": 40.0} | settings, {}).case


class OpenDss:
    def __init__(self, master, *commands):
        self.dss = opendssdirect.NewContext()
        self.dss.Basic.AllowChangeDir(False)
        self.dss.Basic.AllowEditor(False)
        self.run(f'compile "{master}"', "set maxiterations=300 maxcontroliter=200", *commands)

    def run(self, *commands):
        for command in commands:
            self.dss.Text.Command(command)
        return self

    def at_settings(self, network, point, hour, whole_steps=False):
        """With the taps and capacitors of one of lmv's hours."""
        settings, (regulators, capacitors) = point.controls[:, hour].tolist(), network.controls
        self.run("set controlmode=off tolerance=1e-10")
        for name, winding, tap in zip(regulators, network.circuit.regulators.terminal, settings, strict=False):
            tap = round(tap / 0.00625) * 0.00625 if whole_steps else tap
            self.run(f"edit {self._label('trafo', name)} wdg={winding + 1} tap={tap}")
        for name, steps, on in zip(
            capacitors, network.circuit.capacitors.steps, settings[len(regulators) :], strict=True
        ):
            self.run(
                f"capacitor.{name}.states={[int(step < on) for step in range(steps)]}", f"close capacitor.{name} 1"
            )
        return self

    def year(self, hours, label="line.head"):
        """The highest current of one line in each of the first hours of OpenDSS's yearly mode."""
        self.run("set mode=yearly number=1 stepsize=1h tolerance=1e-8")
        return np.array([self.run("solve").amps(label).max() for _ in range(hours)])

    def taps(self, network):
        found = []
        for name, winding in zip(network.controls.regulators, network.circuit.regulators.terminal, strict=True):
            self.run(f"edit {self._label('trafo', name)} wdg={winding + 1}")
            found.append(float(self.dss.Properties.Value("tap")))
        return found

    def _label(self, kind, name):
        kinds = ("transformer", "autotrans") if kind == "trafo" else ("line", "reactor", "capacitor")
        return next(label for one in kinds if self.dss.Circuit.SetActiveElement(label := f"{one}.{name}") >= 0)

    @property
    def head_kw(self):
        return -self.dss.Circuit.TotalPower()[0]

    def amps(self, label):
        """By (terminal, phase)."""
        self.dss.Circuit.SetActiveElement(label)
        element = self.dss.CktElement
        return np.reshape(element.CurrentsMagAng()[::2], (element.NumTerminals(), -1))[:, : min(element.NumPhases(), 3)]

    def worst_amps(self, network):
        """By branch: a line's at either end, and a transformer's in its first winding."""
        kinds = [label.split(":")[0] for label in network.branches.label]
        return np.array(
            [
                self.amps(self._label(kind, name))[: 1 if kind == "trafo" else 2].max()
                for kind, name in zip(kinds, network.branches.name, strict=True)
            ]
        )


def random_feeder(seed, buses=25):
    """Every kind of line, transformer, load and control that is modelled, on a tree with one loop."""
    rng = np.random.default_rng(seed)
    lines = [
        "Clear",
        "New Circuit.random bus1=grid basekv=69 pu=1.02 angle=30 mvasc3=1200 mvasc1=900",
        "New Transformer.station buses=[grid n0.1.2.3.4] conns=[delta wye] kvs=[69 12.47] kvas=[12000 12000] xhl=6",
        "New Reactor.earthing phases=1 bus1=n0.4 bus2=n0.0 r=0.1 x=0.6",
        "New RegControl.ltc transformer=station winding=2 vreg=123 ptratio=60 ctprim=600 r=1 x=2 ptphase=max",
        "New WireData.acsr gmrac=0.0244 diam=0.721 rac=0.306 runits=mi radunits=in gmrunits=ft normamps=530",
        "New LineGeometry.pole nconds=4 nphases=4 units=ft",
        *(
            f"~ cond={k} wire=acsr x={x} h={h} units=ft"
            for k, x, h in ((1, 0, 28), (2, 2.5, 28), (3, 7, 28), (4, 4, 24))
        ),
    ]
    phases = {0: [1, 2, 3]}

    def load(name, bus, count, kv, kw, connection="wye"):
        model = rng.integers(1, 9)
        zipv = "zipv=[0.3 0.3 0.4 0.2 0.1 0.7 0.6]" * int(model == 8)
        limits = (
            "vminpu=0.7 vmaxpu=1.3 cvrwatts=0.7 cvrvars=2.6" if model in (3, 4, 6, 7) else "vminpu=0.99 vmaxpu=1.02"
        )
        size = f"kw={kw * rng.uniform(0.3, 1):.2f} pf={rng.uniform(0.85, 0.99):.3f}"
        lines.append(
            f"New Load.{name} bus1={bus} phases={count} conn={connection} kv={kv} {size} model={model} {zipv} {limits}"
        )

    def matrix(count, own, mutual):
        rows = (
            " ".join(f"{(own if i == j else mutual) * rng.uniform(0.9, 1.1):.4f}" for j in range(i + 1))
            for i in range(count)
        )
        return f"[{' | '.join(rows)}]"

    def line(name, a, b, wires):
        nodes, count = ".".join(map(str, wires)), len(wires)
        ohms = f"rmatrix={matrix(count, 0.35, 0.1)} xmatrix={matrix(count, 0.65, 0.25)} cmatrix={matrix(count, 10, -2)}"
        length = f"length={rng.uniform(0.2, 1.2):.3f} units=km normamps={rng.integers(60, 300)}"
        lines.append(f"New Line.{name} phases={count} bus1={a}.{nodes} bus2={b}.{nodes} {ohms} {length}")

    for k in range(1, buses):
        above = int(rng.integers(max(0, k - 4), k)) if k > 6 else k - 1
        count = 3 if k <= 6 else min(len(phases[above]), int(rng.choice([1, 2, 3, 3])))
        phases[k] = wires = sorted(rng.choice(phases[above], count, replace=False).tolist())
        line(f"l{k}", f"n{above}" if k != 2 else "boosted", f"n{k}", wires)
        load(f"a{k}", f"n{k}.{wires[0]}", 1, 7.2, 150)
        if count > 1:
            load(f"b{k}", f"n{k}.{wires[-1]}.{wires[0]}", 1, 12.47, 120, "delta")
        if count == 3:
            load(f"c{k}", f"n{k}", 3, 12.47, 250, rng.choice(["wye", "delta"]))
    for p in (1, 2, 3):
        lines += [
            f"New Transformer.reg{p} phases=1 buses=[n1.{p} boosted.{p}] kvs=[7.2 7.2] kvas=[3000 3000]",
            "~ xhl=0.01 %loadloss=0.01",
            f"New RegControl.reg{p} transformer=reg{p} winding=2 vreg={121 + p} band=2 ptratio=60 ctprim=400 r=2 x=3",
        ]
    line("loop", "n3", "n6", [1, 2, 3])
    for k, pair in enumerate(("wye wye", "delta wye", "wye delta", "delta delta")):
        lines.append(
            f"New Transformer.t{k} buses=[n{k + 2} s{k}] conns=[{pair}] kvs=[12.47 0.48] kvas=[500 500] xhl=4 %imag=1"
        )
        load(f"s{k}", f"s{k}", 3, 0.48, 300, pair.split()[1])
        load(f"u{k}", f"s{k}.1.2", 1, 0.48, 60, "delta")
    lines += [
        "New Transformer.pole phases=1 windings=3 buses=[n4.2 drop.1.0 drop.0.2] kvs=[7.2 0.12 0.12] kvas=[50 50 50]",
        "~ xhl=2 xht=2 xlt=1.4 %noloadloss=0.3",
        "New Transformer.open1 phases=1 buses=[n5.1 pump.1.2] kvs=[7.2 0.48] kvas=[100 100] xhl=2",
        "New Transformer.open2 phases=1 buses=[n5.2 pump.2.3] kvs=[7.2 0.48] kvas=[100 100] xhl=2",
        "New AutoTrans.step phases=3 windings=2 buses=[n6 old] conns=[s w] kvs=[12.47 4.16] kvas=[2000 2000] xhx=3",
        "New Reactor.limiter bus1=old bus2=older r=0.02 x=0.2 normamps=250",
        "New Line.fourwire bus1=n3.1.2.3.0 bus2=far.1.2.3.4 geometry=pole length=1 units=km",
        "New Reactor.rod phases=1 bus1=far.4 bus2=far.0 r=20 x=0",
        "New Capacitor.fixed bus1=n3 kv=12.47 kvar=300 conn=delta",
        "New Capacitor.switched bus1=n5 kv=12.47 numsteps=2 kvar=[150 150]",
        "New CapControl.switched capacitor=switched element=line.l2 type=kvar onsetting=900 offsetting=300",
        "New Generator.engine bus1=n4 kv=12.47 kw=300 pf=0.95 vminpu=1.01 status=fixed",
    ]
    load("leg", "drop.1", 1, 0.12, 20)
    load("house", "drop.1.2", 1, 0.24, 25)
    load("pump", "pump", 3, 0.48, 90, "delta")
    load("older", "older", 3, 4.16, 600)
    load("far", "far.1.4", 1, 7.2, 300)
    return "\n".join([*lines, "Set VoltageBases=[69 12.47 4.16 0.48 0.208]", "CalcVoltageBases", ""])
