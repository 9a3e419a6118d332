"""Letting OpenDSS work out an hour for itself, in its yearly mode, from the model's own script and shapes.

It is told only what the catalog adds to the model, and what the hours before have left in its controls. So it does not
share a misreading of a shape, a load or a control.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from models.arrays import ComplexArray, FloatArray, IntArray
from models.network.demand import Demand
from models.network.phases.circuit import Circuit
from models.network.phases.model import PhaseNetwork
from models.network.phases.point import PhasePoint
from tasks.inputs.network.opendss.objects import Dss, DssObject, enabled
from tasks.inputs.network.opendss.replay import Replayer, stored_script
from tasks.inputs.network.opendss.session import TOO_MANY_CONTROL_ITERATIONS, recompiled
from tasks.inputs.network.opendss.shapes import restore_shapes, steps_per_hour
from tasks.inputs.network.opendss.vocabulary import GENERATORS

WITHOUT_NETWORK = re.compile(r'(?i)set |clear|\w+ "?(circuit|storage|generator|\w+shape|xycurve|spectrum)\.')
TOLERANCE_PU, INVERTER_TOLERANCE = 1e-7, 5e-4
FLAT, SUN = "lmv_flat", "lmv_sun"

HourlyKva = dict[str, dict[int, complex]]  # by an element's label, and then by hour of the model's year


class Solution(NamedTuple):
    """The mean of an hour's steps."""

    current_a: FloatArray  # by conductor
    voltage_pu: FloatArray  # by site
    drawn_kva: ComplexArray  # by injection; empty unless it was asked for
    moved: list[str]  # the regulators and capacitors that left their settings in every step


@contextmanager
def yearly_mode(network: PhaseNetwork, demand: Demand, hours: IntArray) -> Iterator["YearlyMode"]:
    """Yield the feeder in OpenDSS, ready for any of these hours of the study."""
    stored_kva = _stored_energy_kva(network.circuit, hours)
    with recompiled(stored_script(network.circuit)) as session:
        yield YearlyMode(session.dss, network, demand, stored_kva)


def _restore_year(dss: Dss, circuit: Circuit) -> int:
    """Give a stored circuit its shapes, and return the steps of an hour in the finest one that an injection follows."""
    restore_shapes(dss, circuit.shapes)
    for generator in enabled(dss, "generator"):  # anything else takes its daily shape if it has no yearly one
        if shape := generator.shape():
            generator.edit(yearly=shape)
    steps = dict(zip(np.char.lower(circuit.shapes.name), map(steps_per_hour, circuit.shapes.interval_h), strict=True))
    if max(steps.values(), default=1) == 1:
        return 1
    return max((steps.get(element.shape(), 1) for element in enabled(dss, "load", *GENERATORS)), default=1)


def _stored_energy_kva(circuit: Circuit, hours: IntArray) -> HourlyKva:
    """Return what each storage unit and each generator with a fuel tank draws in these hours.

    OpenDSS runs them from 1 January, each on a source of its own.
    """
    if not re.search(rb'(?i)new "?storage\.|usefuel=', circuit.primitives.script.tobytes()):
        return {}
    with recompiled(filter(WITHOUT_NETWORK.match, stored_script(circuit))) as session:
        dss, units = session.dss, list[DssObject]()
        steps, done = _restore_year(dss, circuit), 0
        for number, unit in enumerate(enabled(dss, "storage", "generator")):
            if unit.kind == "generator" and not unit.holds("usefuel"):
                unit.activate().Enabled(False)
                continue
            units.append(unit)
            unit.edit(conn="wye", bus1=f"lmv_{number}")
            size = f"phases={int(unit['phases'])} basekv={unit['kv']}"
            dss.Text.Command(f"new vsource.lmv_{number} bus1=lmv_{number} {size} r1=0 x1=1e-6 r0=0 x0=1e-6")
        drawn: HourlyKva = {unit.label: defaultdict(complex) for unit in units}
        dss.Text.Command(f"set mode=yearly stepsize={3600 / steps} controlmode=off")
        for model_hour in np.unique(circuit.schedule.model_hour[hours]).tolist() if units else ():
            if model_hour > done:
                dss.Text.Command(f"solve number={steps * (model_hour - done)}")
            for _ in range(steps):
                dss.Text.Command("solve number=1")
                for unit in units:
                    drawn[unit.label][model_hour] += unit.drawn_kva / steps
            done = model_hour + 1
    return drawn


class YearlyMode(Replayer):
    """A stored circuit in OpenDSS's yearly mode, until `solve` makes it a plain Replayer.

    A control that lmv does not run rests here too.
    """

    def __init__(self, dss: Dss, network: PhaseNetwork, demand: Demand, stored_kva: HourlyKva) -> None:
        self.acting, self.steps = dss.Solution.ControlMode() >= 0, _restore_year(dss, network.circuit)
        super().__init__(dss, network)
        self.command(f"set mode=yearly tolerance={TOLERANCE_PU}")
        self.elements[network.source].edit(pu=network.root_voltage_pu)
        self.demand, self.stored_kva, self.schedule = demand, stored_kva, network.schedule
        self.switching = enabled(dss, "regcontrol", "capcontrol")
        for name in (FLAT, SUN):
            self.command(f"new loadshape.{name} npts=1 mult=[1]")
        self.copies: dict[tuple[str, float], str] = {}  # of shapes in actual kW, by their name and factor
        # These are by element of the demand.
        self.shaped_loads: dict[int, tuple[str, float, float]] = {}  # name, and kW and kVAr for each MW and MVAr
        self.stateful: dict[int, dict[int, complex]] = {}  # the kVA that OpenDSS found, by the model's hour
        self.solar: dict[int, tuple[DssObject, float, float]] = {}  # with its cut-in and cut-out
        self.adopted = np.array([self._adopt(element) for element in range(len(demand.node))], bool)
        self._prepare_controls()

    def _prepare_controls(self) -> None:
        """Let inverters converge closely, and regulators and capacitors start from where they are put.

        An inverter control keeps only the units that run here, since OpenDSS crashes on one that is disabled.
        """
        running = [self.injections[k] for k in self.demand.node[self.adopted]]
        inverters = [unit.label.lower() for unit in running if unit.kind in ("pvsystem", "storage")]
        damping = self.network.system(self.demand).inverter_controls(self.demand).damping.min(initial=0.5)
        self.command(f"set maxcontroliter={100 + int(20 / damping)}")
        for control in self.inverter_controls:
            listed = set(control.words("derlist"))
            if units := [f'"{unit}"' for unit in inverters if unit in listed or not listed]:
                control.edit(derlist=" ".join(units), enabled="yes", rateofchangemode="inactive")
                control.edit(deltaq_factor=damping, varchangetolerance=INVERTER_TOLERANCE)
                control.edit(deltap_factor=damping, activepchangetolerance=INVERTER_TOLERANCE)
        self.dss.Text.Commands(["batchedit regcontrol..* revdelay=0", "batchedit capcontrol..* deadtime=0"])

    def _adopt(self, element: int) -> bool:
        """Give OpenDSS the catalog's factor or shape for one element of the demand. If not, a load stands in for it."""
        demand, injection = self.demand, self.demand.node[element]
        if injection >= len(self.injections):  # the catalog adds it
            return False
        unit, nominal = self.injections[injection], self.circuit.injections.nominal_va[injection] / 1e6
        size = demand.p_mw[element] / nominal.real if nominal.real else demand.q_mvar[element] / (nominal.imag or 1)
        scale, is_controlled = self.schedule.model_scale[injection], injection in self.circuit.inverters.injection
        if unit.kind == "load" and np.isnan(scale):
            others = 1.0 if unit.text("status") == "fixed" else self.dss.Solution.LoadMult()
            kw = unit["kw"] / nominal.real if nominal.real else 1e3 / others
            self.shaped_loads[element] = unit.name, kw, unit["kvar"] / nominal.imag if nominal.imag else kw
            self.dss.Loads.Name(unit.name)
            self.dss.Loads.Yearly(FLAT)
        elif unit.kind == "pvsystem" and (np.isfinite(scale) or is_controlled):
            self._adopt_pv(element, unit, size, lit=bool(np.isfinite(scale)))
        elif np.isnan(scale) or unit.label in self.stored_kva:
            if np.isfinite(scale) and not is_controlled:
                self.stateful[element] = {hour: size * kva for hour, kva in self.stored_kva[unit.label].items()}
            return False
        elif size * scale != 1:
            self._scale(unit, size * scale, size if self.fixed_reactive[injection] else size * scale)
        return True

    def _adopt_pv(self, element: int, unit: DssObject, size: float, lit: bool) -> None:
        if size != 1:
            names = ["pmpp", "kva", "kvarmax", "kvarmaxabs", *["kvar"] * (not unit.keeps_power_factor)]
            unit.edit(**{name: max(size, 1e-9) * unit[name] for name in names})
        if not lit:
            unit.edit(irradiance=0)
        elif len(self.schedule.sun):
            unit.edit(yearly=SUN)
        if unit["%cutin"] != unit["%cutout"]:
            self.solar[element] = unit, unit["%cutin"], unit["%cutout"]

    def _scale(self, unit: DssObject, real: float, reactive: float) -> None:
        """Scale a load or a generator. If its shape is in actual kW, it gets a scaled copy of that."""
        shapes, name = self.dss.LoadShape, unit.shape()
        if not (
            name and DssObject(self.dss, f"loadshape.{name}").holds("useactual") and unit.text("status") != "fixed"
        ):
            limits = ("maxkvar", "minkvar") if unit.kind == "generator" else ()
            unit.edit(kw=real * unit["kw"], **{key: reactive * unit[key] for key in ("kvar", *limits)})
            return
        if (name, real) not in self.copies:
            self.copies[name, real] = copy = f"lmv_copy{len(self.copies)}"
            self.command(f"new loadshape.{copy}")
            self.dss.Properties.Value("like", name)
            shapes.Name(copy)
            for values in (shapes.PMult, shapes.QMult):
                if len(values()) == shapes.Npts():
                    values(real * np.array(values()))
        unit.edit(yearly=self.copies[name, real])

    def at_hour(self, hour: int, ours: PhasePoint) -> None:
        """Set what the catalog says of this hour. `ours` is lmv's solution of it."""
        self.ours, self.model_hour, load = ours, int(self.schedule.model_hour[hour]), self.dss.Loads
        kva = self._kva(self.demand, hour, ours)
        for element, (name, kw, kvar) in self.shaped_loads.items():
            load.Name(name)
            load.kW(kw * kva[element].real / 1e3)
            load.kvar(kvar * kva[element].imag / 1e3)
        if len(self.schedule.sun):
            self.command(f"edit loadshape.{SUN} mult=[{self.schedule.sun[hour]:.17g}]")
        for element, (unit, cut_in, cut_out) in self.solar.items():
            threshold = cut_out if self.demand.profiles[self.demand.p_profile[element], hour] else cut_in
            unit.edit(**{"%cutin": threshold, "%cutout": threshold})
        for element, by_hour in self.stateful.items():
            kva[element] = by_hour[self.model_hour]
        self._stand_in(self.demand, kva, ~self.adopted)

    def solution(self, controls: FloatArray, free: bool, powers: bool = False) -> Solution | None:
        """Solve the hour from these taps and capacitor steps, which move only if `free`. None if that fails."""
        for control in self.switching:
            control.activate().Enabled(free)
        self.command(f"set controlmode={'static' if self.acting else 'off'}")
        steps, moved = [], []
        for step in range(1, self.steps + 1):
            self._set_controls(controls)
            self.dss.Solution.Hour(self.model_hour + step // self.steps)
            self.dss.Solution.Seconds(3600 * (step % self.steps) / self.steps)
            if not self._solved():
                return None
            steps.append((*self._phasors(), self._drawn_kva() if powers else np.empty(0, complex)))
            moved.append(set(self._moved(controls)))
        amps, volts, drawn = (np.mean(by_step, axis=0) for by_step in zip(*steps, strict=True))
        return Solution(*self._magnitudes(amps, volts), drawn, sorted(set.intersection(*moved)))

    def _drawn_kva(self) -> ComplexArray:
        """Return the kVA that each injection of the circuit draws, with the loads that stand in for it."""
        drawn = np.array([unit.drawn_kva for unit in self.injections], complex)
        for port, injection in enumerate(self.network.system(self.demand).port_injection.tolist()):
            if injection < len(drawn) and (load := self.stand_ins.get(f"port{port}")):
                drawn[injection] += load.drawn_kva
        return drawn

    def _solved(self) -> bool:
        solution = self.dss.Solution
        solution.InitSnap()
        solution.SolveNoControl()
        self._start_from(self.ours)
        try:
            solution.SolveSnap()
        except self.dss.DSSException as error:
            if error.args[0] != TOO_MANY_CONTROL_ITERATIONS:
                raise
            self.command("set controlmode=static")  # any command lets it solve again
        return bool(solution.Converged())

    def _moved(self, controls: FloatArray) -> Iterator[str]:
        for element, winding, setting in self._controlled(controls):
            if abs((element.steps_on if winding is None else element.numbers("taps")[winding]) - setting) > 1e-5:
                yield element.label
