"""One element of a model as OpenDSS has solved it, with the ratings that the script states for it."""

import re
from functools import cached_property

import numpy as np

from models.arrays import ComplexArray
from tasks.inputs.network.links import ROOT_3
from tasks.inputs.network.opendss.objects import DssObject, complexes
from tasks.inputs.network.opendss.session import Session
from tasks.inputs.network.opendss.vocabulary import ENTERED, LINES, TRANSFORMERS

PLACEHOLDER_A, EMERGENCY_PLACEHOLDER_A = 400.0, 600.0
USUAL_EMERGENCY = 1.5  # times a wire's normal amps or a transformer's kVA, unless the script says otherwise
KM_PER_UNIT = {1: 1.609344, 2: 0.3048, 3: 1.0, 4: 1e-3, 5: 0.3048e-3, 6: 2.54e-5, 7: 1e-5, 8: 1e-6}  # by OpenDSS's code
SEASONAL_SHARE = 1.1  # of a transformer's seasonal kVA, which OpenDSS takes for its normal rating
CABLE = re.compile(r'"(cn|ts)(data\.|cables")')  # conductors with a concentric neutral or a tape shield
LIVE = 0.3  # a conductor below this share of the highest voltage is a neutral


def source_span(phases: int) -> float:
    """Return a source's `basekv` over its voltage to neutral."""
    return float(2 * np.sin(np.pi / phases)) if phases > 1 else 1.0


class DssElement(DssObject):
    """Its attributes are read once, and stay when the model changes. Arrays are by (terminal, conductor)."""

    rating_a = np.inf  # the lowest that the model states
    placeholder = False  # nobody entered its rating
    emergency = np.nan  # times its rating, if the script states one
    seasonal_a: tuple[float, ...] = ()  # by season, and then outside them
    windings: tuple[tuple[float, float], ...] = ()  # kV and kVA
    normal_kva = 0.0
    length_km = np.nan  # also for a switch
    is_cable = False

    def __init__(self, session: Session, label: str) -> None:
        super().__init__(session.dss, label)
        element = self.activate()
        written = element.BusNames()
        self.buses: list[str] = [bus.partition(".")[0].lower() for bus in written]
        self.enabled, self.phases, self.width = element.Enabled(), element.NumPhases(), element.NumConductors()
        self.is_line = self.kind == "line" or (self.kind in LINES and len(set(self.buses)) > 1)
        shape = element.NumTerminals(), self.width
        self.opened, self.is_open = np.zeros(shape, bool), False
        if self.enabled:
            self.nodes: list[int] = element.NodeOrder()  # by pin
            self.volts, self.amps = complexes(element.Voltages() + element.Currents()).reshape(2, *shape)
        else:
            self.nodes = [node for bus in written for node in written_nodes(bus, self.phases, self.width)]
            self.volts, self.amps = np.zeros((2, *shape), complex)
        if not self.enabled or any(element.IsOpen(end + 1, 0) for end in range(shape[0])):
            for end, wire in np.ndindex(shape):
                self.opened[end, wire] = not self.enabled or element.IsOpen(end + 1, wire + 1)
            self.is_open = bool(self.opened[:, : self.phases].any(axis=0).all())
        self.conducts = not self.is_open and len(set(self.buses)) > 1  # a switch onto its own bus is open too
        if self.is_line or self.kind in TRANSFORMERS:
            self._read_ratings(element.NormalAmps(), element.EmergAmps(), session.normal_shares)
        if self.kind == "line":
            self._read_construction()

    def _read_construction(self) -> None:
        lines = self.dss.Lines
        lines.Name(self.name)
        self.length_km = (not lines.IsSwitch() and lines.Length() * KM_PER_UNIT.get(lines.Units(), np.nan)) or np.nan
        self.is_cable = self.text("linetype").startswith("ug")
        if (geometry := lines.Geometry()) or lines.Spacing():
            conductors = DssObject(self.dss, f"linegeometry.{geometry}") if geometry else self
            self.is_cable |= bool(CABLE.search(conductors.written()))

    def _read_ratings(self, normal_a: float, emergency_a: float, normal_shares: list[float]) -> None:
        """Take only what the script entered, which `ENTERED` has marked, and not what OpenDSS made up."""
        if self.is_line:
            if self.kind == "line":
                derived = (abs(normal_a / share - EMERGENCY_PLACEHOLDER_A) <= 1e-11 for share in normal_shares)
                self.placeholder = normal_a == PLACEHOLDER_A or any(derived)
            else:
                self.placeholder = not (normal_a and 0 < abs(normal_a / float(f"{normal_a:.6g}") - 1) < 1e-11)
            rating_a = 0.0 if self.placeholder else float(f"{normal_a:.10g}")
        else:
            self.windings = tuple(zip(self.numbers("kvs"), self.numbers("kvas"), strict=True))
            self.normal_kva, rating_a = self["normhkva"], normal_a
            if self.kind == "autotrans":  # OpenDSS divides the whole rating by the series winding's voltage alone
                rating_a = self.normal_kva / self.windings[0][0] / (ROOT_3 if self.phases > 1 else 1)
        if rating_a > 0:
            self.rating_a = rating_a
            if emergency_a > 0 and self._states_emergency(emergency_a, emergency_a / normal_a):
                self.emergency = float(f"{emergency_a / normal_a:.10g}")
        if self.kind in ("line", "transformer") and self["seasons"] > 1:
            self._read_seasons(rating_a)

    def _states_emergency(self, amps: float, ratio: float) -> bool:
        if self.windings:
            return abs(ratio * self.normal_kva / self.windings[0][1] - USUAL_EMERGENCY) > 1e-13
        is_unusual = self.kind == "line" and amps != EMERGENCY_PLACEHOLDER_A and abs(ratio - USUAL_EMERGENCY) > 1e-13
        return is_unusual or abs(amps / float(f"{amps:.9g}") - ENTERED["emergamps"]) < 1e-14

    def _read_seasons(self, rating_a: float) -> None:
        per_unit = 1.0 if self.kind == "line" else SEASONAL_SHARE * rating_a / self.normal_kva
        if (stated := [per_unit * rating for rating in self.numbers("ratings")]) and min(stated) > 0:
            self.seasonal_a = (*stated, rating_a if rating_a > 0 else min(stated))
            self.rating_a, self.placeholder = min(self.seasonal_a), False
            self.normal_kva *= self.rating_a / self.seasonal_a[-1]

    @cached_property
    def wires(self) -> list[tuple[str, int]]:
        """Return the bus and node of each pin. An autotransformer's series winding ends on its second bus."""
        buses = [bus for bus in self.buses for _ in range(self.width)]
        if self.kind == "autotrans":
            buses[self.phases : 2 * self.phases] = [self.buses[1]] * self.phases
        return list(zip(buses, self.nodes, strict=True))

    @cached_property
    def live(self) -> list[bool]:
        """Say whether each conductor of the first terminal is a phase and not a neutral."""
        sizes = list(map(abs, self.volts[0].tolist()))
        if (highest := max(sizes)) > 1:
            return [size > LIVE * highest for size in sizes]
        return [wire < min(self.phases, 3) for wire in range(self.width)]

    @property
    def mva(self) -> complex:
        """Return the power that it draws at all terminals together."""
        return complex((self.volts * self.amps.conj()).sum()) / 1e6

    @property
    def loading_percent(self) -> float:
        """Return the loading of its worst phase."""
        return 100 * float(np.abs(self.amps[0, : self.phases]).max()) / self.rating_a

    def admittance(self) -> ComplexArray:
        """Return its present matrix over its pins."""
        return complexes(self.activate().YPrim()).reshape(len(self.nodes), -1).T

    def terminal_nodes(self, terminal: int) -> list[int]:
        return self.nodes[terminal * self.width : (terminal + 1) * self.width]

    def winding_span(self, winding: int) -> float:
        """Return a winding's voltage over its bus's. It lies from phase to neutral, between phases, or across legs."""
        if self.phases > 1 or self.kind == "autotrans":
            return ROOT_3 if self.phases > 1 else 1.0
        start, end = self.volts[winding, :2].tolist()
        if (highest := max(abs(start), abs(end))) < 1:
            return ROOT_3 if {*self.terminal_nodes(winding)[:2]} <= {1, 2, 3} else 1.0
        return min((1.0, ROOT_3, 2.0), key=lambda span: abs(span - abs(start - end) / highest))

    def winding_rating_kva(self, number: int) -> float:
        """A winding shares the first's allowance above its nameplate only if its bus has as many kVA as the first."""
        share, windings = self.normal_kva / self.windings[0][1], zip(self.buses, self.windings, strict=True)
        on_its_bus = sum(kva for bus, (_, kva) in windings if bus == self.buses[number])
        return self.windings[number][1] * (share if on_its_bus >= self.windings[0][1] else min(share, 1.0))

    @property
    def rated_windings(self) -> dict[int, float]:
        """Return, for each winding that may fill before the first, the first's amps for each of its own amps."""
        return {
            number: kv / self.windings[0][0] * self.normal_kva / self.winding_rating_kva(number)
            for number, (kv, kva) in enumerate(self.windings)
            if number > (self.kind == "autotrans") and (len(set(self.buses)) > 2 or kva < self.windings[0][1])
        }


def written_nodes(bus: str, phases: int, width: int) -> list[int]:
    """Return the nodes of a terminal that is written as `bus.2.1`. Those left out are the next phases, then ground."""
    given = [int(number) for number in bus.split(".")[1:] if number.isdigit()]
    return (given + [wire + 1 if wire < phases else 0 for wire in range(len(given), width)])[:width]
