"""Letting OpenDSS work out an hour for itself, in its yearly mode, from the model's own script and shapes.

It is told only what the catalog adds to the model, and what the hours before have left in its controls. So it does not
share a misreading of a shape, a load or a control.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from models.arrays import ComplexArray, FloatArray, IntArray
from models.network.demand import Demand
from models.network.phases.model import PhaseNetwork
from models.network.phases.point import PhasePoint
from tasks.inputs.network.opendss.injections import FIXED_STATUS
from tasks.inputs.network.opendss.properties import Properties, array
from tasks.inputs.network.opendss.replay import STAND_IN, Replayer, stored_session
from tasks.inputs.network.opendss.rewriting import TOO_MANY_CONTROL_ITERATIONS
from tasks.inputs.network.opendss.session import Dss, Session
from tasks.inputs.network.opendss.shapes import restore_shapes, steps_per_hour
from tasks.inputs.network.opendss.survey import complexes

WITHOUT_NETWORK = re.compile(r'(?i)set |clear|\w+ "?(circuit|storage|generator|\w+shape|xycurve|spectrum)\.')
TOLERANCE_PU, INVERTER_TOLERANCE = 1e-7, 5e-4
FLAT, SUN = "lmv_flat", "lmv_sun"


class Solution(NamedTuple):
    """The mean of an hour's steps."""

    current_a: FloatArray  # by conductor
    voltage_pu: FloatArray  # by site
    drawn_kva: ComplexArray  # by injection; empty unless it was asked for
    moved: list[str]  # the regulators and capacitors that left their settings in every step


def _steps(network: PhaseNetwork, dss: Dss) -> int:
    """Return the steps of an hour in the finest shape that a load, generator, PV or storage unit follows."""
    shapes = network.circuit.shapes
    fine = {name.lower(): steps_per_hour(h) for name, h in zip(shapes.name.tolist(), shapes.interval_h, strict=True)}
    if max(fine.values(), default=1) == 1:
        return 1
    present = (name for name in network.circuit.injections.name.tolist() if dss.Circuit.SetActiveElement(name) >= 0)
    return max((fine.get(Properties(dss, name).shape(), 1) for name in present), default=1)


def _follow_daily_shapes(dss: Dss) -> None:
    """OpenDSS's yearly mode takes the daily shape of anything that has no yearly one, except for a generator."""
    for name in [dss.Generators.Name() for _ in dss.Generators]:
        if shape := Properties(dss, f"generator.{name}").shape():
            dss.Properties.Value("yearly", shape)


def stored_energy_kva(network: PhaseNetwork, hours: IntArray) -> dict[str, dict[int, complex]]:
    """Return what each storage unit and each generator with a fuel tank draws in these hours, by its label.

    OpenDSS runs them from 1 January, each on a source of its own.
    """
    circuit, drawn = network.circuit, dict[str, dict[int, complex]]()
    if not re.search(rb'(?i)new "?storage\.|usefuel=', circuit.primitives.script.tobytes()):
        return drawn
    with stored_session(network, WITHOUT_NETWORK) as session:
        dss = session.dss
        restore_shapes(dss, circuit.shapes)
        _follow_daily_shapes(dss)
        for number, label in enumerate(session.enabled(("storage", "generator"))):
            given = Properties(dss, label)
            if label.lower().startswith("generator.") and not given.holds("usefuel"):
                dss.CktElement.Enabled(False)
                continue
            phases, kv, drawn[label] = int(given["phases"]), given["kv"], {}
            dss.Properties.Value("conn", "wye")
            dss.Properties.Value("bus1", f"lmv_{number}")
            dss.Text.Command(
                f"new vsource.lmv_{number} bus1=lmv_{number} phases={phases} basekv={kv} r1=0 x1=1e-6 r0=0 x0=1e-6"
            )
        steps, done = _steps(network, dss), 0
        dss.Text.Command(f"set mode=yearly stepsize={3600 / steps} controlmode=off")
        for model_hour in np.unique(circuit.schedule.model_hour[hours]).tolist() if drawn else ():
            if model_hour > done:
                dss.Text.Command(f"solve number={steps * (model_hour - done)}")
            for _ in range(steps):
                dss.Text.Command("solve number=1")
                for label, by_hour in drawn.items():
                    dss.Circuit.SetActiveElement(label)
                    by_hour[model_hour] = by_hour.get(model_hour, 0) + complexes(dss.CktElement.Powers()).sum() / steps
            done = model_hour + 1
    return drawn


class YearlyMode(Replayer):
    """A stored circuit in OpenDSS's yearly mode, until `solve` makes it a plain Replayer.

    `stored_kva` is from `stored_energy_kva`. A control that lmv does not run rests here too.
    """

    def __init__(
        self, session: Session, network: PhaseNetwork, demand: Demand, stored_kva: dict[str, dict[int, complex]]
    ) -> None:
        dss, circuit = session.dss, network.circuit
        self.acting = dss.Solution.ControlMode() >= 0
        restore_shapes(dss, circuit.shapes)
        _follow_daily_shapes(dss)
        self.steps = _steps(network, dss)
        super().__init__(session, network)
        self._command(f"set mode=yearly tolerance={TOLERANCE_PU}")
        self._set(circuit.elements.name[network.source], pu=network.root_voltage_pu)
        self.demand, self.stored_kva, self.schedule = demand, stored_kva, circuit.schedule
        self.switching = session.enabled(("regcontrol", "capcontrol"))
        for name in (FLAT, SUN):
            self._command(f"new loadshape.{name} npts=1 mult=[1]")
        self.copies: dict[tuple[str, float], str] = {}  # of shapes in actual kW, by their name and factor
        self.shaped_loads: list[tuple[int, str, float, float]] = []  # element of the demand, name, kW and kVAr
        self.stateful: dict[int, dict[int, complex]] = {}  # by element: the kVA that OpenDSS found, by the model's hour
        self.given = np.ones(len(demand.node), bool)  # by element of the demand: lmv's own power stands in for it
        self.solar: list[tuple[int, Properties, float, float]] = []  # element, properties, cut-in and cut-out
        for element in np.flatnonzero(demand.node < len(circuit.injections.name)).tolist():
            self._adopt(element)
        self._prepare_controls()

    def _prepare_controls(self) -> None:
        """Let inverters converge closely, and regulators and capacitors start from where they are put.

        An inverter control keeps only the units that run here, since OpenDSS crashes on one that is disabled.
        """
        running = np.char.lower(self.circuit.injections.name[self.demand.node[~self.given]]).tolist()
        damping = min(self.network.system(self.demand).inverter_controls(self.demand).damping.min(initial=1.0), 0.5)
        self._command(f"set maxcontroliter={100 + int(20 / damping)}")
        for label in self.inverter_controls:
            listed = set(Properties(self.dss, label).words("derlist"))
            units = [
                unit
                for unit in running
                if unit.startswith(("pvsystem.", "storage.")) and (unit in listed or not listed)
            ]
            if not units:
                continue
            self._set(label, derlist=" ".join(f'"{unit}"' for unit in units), enabled="yes")
            tolerances = dict.fromkeys(("varchangetolerance", "activepchangetolerance"), INVERTER_TOLERANCE)
            self._set(label, deltaq_factor=damping, deltap_factor=damping, rateofchangemode="inactive", **tolerances)
        self._command("batchedit regcontrol..* revdelay=0")
        self._command("batchedit capcontrol..* deadtime=0")

    def _adopt(self, element: int) -> None:
        """Give OpenDSS the catalog's factor on one element, or the catalog's shape for it."""
        demand, injection = self.demand, self.demand.node[element]
        label, nominal = (
            str(self.circuit.injections.name[injection]),
            self.circuit.injections.nominal_va[injection] / 1e6,
        )
        kind, _, name = label.lower().partition(".")
        size = demand.p_mw[element] / nominal.real if nominal.real else demand.q_mvar[element] / (nominal.imag or 1)
        scale = self.schedule.model_scale[injection]
        if kind == "load" and np.isnan(scale):
            self.dss.Loads.Name(name)
            loads = self.dss.Loads
            others = 1.0 if loads.Status() == FIXED_STATUS else self.dss.Solution.LoadMult()
            kw = loads.kW() / nominal.real if nominal.real else 1e3 / others
            self.shaped_loads.append((element, name, kw, loads.kvar() / nominal.imag if nominal.imag else kw))
            loads.Yearly(FLAT)
        elif kind == "pvsystem" and (np.isfinite(scale) or injection in self.circuit.inverters.injection):
            self._adopt_pv(element, Properties(self.dss, label), size, lit=bool(np.isfinite(scale)))
        elif np.isnan(scale) or label in self.stored_kva:
            if np.isfinite(scale) and injection not in self.circuit.inverters.injection:
                self.stateful[element] = {hour: size * kva for hour, kva in self.stored_kva[label].items()}
            return
        elif size * scale != 1:
            self._scale(
                Properties(self.dss, label), size * scale, size if self.fixed_reactive[injection] else size * scale
            )
        self.given[element] = False

    def _adopt_pv(self, element: int, given: Properties, size: float, lit: bool) -> None:
        if size != 1:
            names = ["pmpp", "kva", "kvarmax", "kvarmaxabs", *["kvar"] * (not given.keeps_power_factor)]
            self._set(given.label, **{name: max(size, 1e-9) * given[name] for name in names})
        if not lit:
            self._set(given.label, irradiance=0)
        elif len(self.schedule.sun):
            self._set(given.label, yearly=SUN)
        if given["%cutin"] != given["%cutout"]:
            self.solar.append((element, given, given["%cutin"], given["%cutout"]))

    def _scale(self, given: Properties, real: float, reactive: float) -> None:
        """Scale a load or a generator. If its shape is in actual kW, it gets a scaled copy of that."""
        shapes = self.dss.LoadShape
        if name := given.shape():
            shapes.Name(name)
        if not (name and shapes.UseActual() and given.text("status") != "fixed"):
            limits = ("maxkvar", "minkvar") if given.label.lower().startswith("generator.") else ()
            self._set(given.label, kw=real * given["kw"], **{key: reactive * given[key] for key in ("kvar", *limits)})
            return
        if (name, real) not in self.copies:
            self.copies[name, real] = f"lmv_copy{len(self.copies)}"
            self._command(f"new loadshape.{self.copies[name, real]}")
            self.dss.Properties.Value("like", name)
            shapes.Name(self.copies[name, real])
            for values in (shapes.PMult, shapes.QMult):
                if len(values()) == shapes.Npts():
                    values(real * np.array(values()))
        self._set(given.label, yearly=self.copies[name, real])

    def at_hour(self, hour: int, ours: PhasePoint) -> None:
        """Set what the catalog says of this hour. `ours` is lmv's solution of it."""
        self.ours, self.model_hour, loads = ours, int(self.schedule.model_hour[hour]), self.dss.Loads
        kva = self._kva(self.demand, hour, ours)
        for element, name, kw, kvar in self.shaped_loads:
            loads.Name(name)
            loads.kW(kw * kva[element].real / 1e3)
            loads.kvar(kvar * kva[element].imag / 1e3)
        if len(self.schedule.sun):
            self._command(f"edit loadshape.{SUN} mult=[{self.schedule.sun[hour]:.17g}]")
        for element, given, cut_in, cut_out in self.solar:
            threshold = cut_out if self.demand.profiles[self.demand.p_profile[element], hour] else cut_in
            self._set(given.label, **{"%cutin": threshold, "%cutout": threshold})
        for element, by_hour in self.stateful.items():
            kva[element] = by_hour[self.model_hour]
        self._stand_in(self.demand, kva, self.given)

    def solution(self, controls: FloatArray, free: bool, powers: bool = False) -> Solution | None:
        """Solve the hour from these taps and capacitor steps, which move only if `free`. None if that fails."""
        for label in self.switching:
            self._active(label)
            self.dss.CktElement.Enabled(free)
        self._command(f"set controlmode={'static' if self.acting else 'off'}")
        steps = []
        for step in range(1, self.steps + 1):
            self._set_controls(controls)
            self.dss.Solution.Hour(self.model_hour + step // self.steps)
            self.dss.Solution.Seconds(3600 * (step % self.steps) / self.steps)
            if not self._solved():
                return None
            kva = self._drawn_kva() if powers else np.empty(0, complex)
            steps.append((self._pin_amps(), self._node_volts(), kva, set(self._moved(controls))))
        amps, volts, drawn, moved = zip(*steps, strict=True)
        return Solution(
            self._by_conductor(np.mean(amps, axis=0)),
            self._by_site(np.mean(volts, axis=0)),
            np.mean(drawn, axis=0),
            sorted(set.intersection(*moved)),
        )

    def _drawn_kva(self) -> ComplexArray:
        """Return the kVA that each injection of the circuit draws, with the loads that stand in for it."""
        names, injection = self.circuit.injections.name.tolist(), self.network.system(self.demand).port_injection
        ports = [name for name in self.dss.Loads.AllNames() if f"load.{name}".startswith(f"{STAND_IN}port")]
        owners = [*enumerate(names), *((injection[int(name.partition("port")[2])], f"load.{name}") for name in ports)]
        drawn = np.zeros(len(names) + 1, complex)
        for owner, label in owners:
            self._active(label)
            if self.dss.CktElement.Enabled():
                drawn[min(owner, len(names))] += complexes(self.dss.CktElement.Powers()).sum()
        return drawn[:-1]

    def _solved(self) -> bool:
        solution = self.dss.Solution
        solution.InitSnap()
        solution.SolveNoControl()
        self._start_from(self.ours.node_v()[:, 0])
        try:
            solution.SolveSnap()
        except self.dss.DSSException as error:
            if error.args[0] != TOO_MANY_CONTROL_ITERATIONS:
                raise
            self._command("set controlmode=static")  # any command lets it solve again
        return bool(solution.Converged())

    def _moved(self, controls: FloatArray) -> Iterator[str]:
        circuit, (regulators, capacitors) = self.circuit, (self.circuit.regulators, self.circuit.capacitors)
        for element, terminal, tap in zip(regulators.element, regulators.terminal, controls, strict=False):
            self._active(circuit.elements.name[element])
            if abs(array(self.dss, "taps")[terminal] - tap) > 1e-5:
                yield str(circuit.elements.name[element])
        for element, on in zip(capacitors.element, controls[len(regulators.tap) :], strict=True):
            self._active(circuit.elements.name[element])
            if on != sum(array(self.dss, "states")) * (not self.dss.CktElement.IsOpen(1, 0)):
                yield str(circuit.elements.name[element])
