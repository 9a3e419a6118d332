"""What a model holds, and how it runs at its own load. Both the circuit and its equivalent are made from this."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeVar

import numpy as np

from models.arrays import BoolArray, ComplexArray, IntArray
from models.errors import LmvError, listing
from tasks.inputs.network.opendss.properties import array
from tasks.inputs.network.opendss.rewriting import ENTERED
from tasks.inputs.network.opendss.session import Dss, Session
from tasks.inputs.network.opendss.vocabulary import DER_CONTROLS

LINES = ("line", "reactor", "capacitor")  # the last two where they lie between two buses
TRANSFORMERS = ("transformer", "autotrans")
GENERATORS = ("generator", "pvsystem", "storage")
MODELLED = (*LINES, *TRANSFORMERS, *GENERATORS, "load", "vsource")
PASSED_OVER = ("swtcontrol", "fuse", "relay", "recloser", "energymeter", "sensor")
PLACEHOLDER_A, EMERGENCY_PLACEHOLDER_A = 400.0, 600.0
USUAL_EMERGENCY = 1.5  # times a wire's normal amps or a transformer's kVA, unless the script says otherwise
KM_PER_UNIT = {1: 1.609344, 2: 0.3048, 3: 1.0, 4: 1e-3, 5: 0.3048e-3, 6: 2.54e-5, 7: 1e-5, 8: 1e-6}  # by OpenDSS's code
SEASONAL_SHARE = 1.1  # of a transformer's seasonal kVA, which OpenDSS takes for its normal rating
LIVE = 0.3  # a conductor below this share of the highest voltage is a neutral

Table = TypeVar("Table")


def complexes(pairs: list[float]) -> ComplexArray:
    return np.asarray(pairs, float).view(complex)


@dataclass
class DssElement:
    """One element. Arrays are by (terminal, conductor)."""

    label: str  # such as Line.650632
    buses: list[str]
    phases: int
    nodes: IntArray
    opened: BoolArray  # all of them, if it is disabled
    volts: ComplexArray
    amps: ComplexArray
    enabled: bool
    rating_a: float = np.inf  # the lowest that the model states
    seasonal_a: list[float] = field(default_factory=list)  # by season, and then outside them; empty without seasons
    placeholder: bool = False  # nobody entered its rating
    emergency: float = np.nan  # times its rating, if the script states one
    length_km: float = np.nan  # 0 for a switch
    windings: list[tuple[float, float]] = field(default_factory=list)  # kV and kVA
    normal_kva: float = 0.0

    @cached_property
    def kind(self) -> str:
        return self.label.split(".", 1)[0].lower()

    @property
    def name(self) -> str:
        return self.label.split(".", 1)[1]

    @cached_property
    def wires(self) -> list[tuple[str, int]]:
        """Return the bus and node of each pin. An autotransformer's series winding ends on its second bus."""
        buses = np.repeat(np.arange(len(self.buses)), self.nodes.shape[1])
        if self.kind == "autotrans":
            buses[self.phases : 2 * self.phases] = 1
        return [(self.buses[bus], wire) for bus, wire in zip(buses.tolist(), self.nodes.ravel().tolist(), strict=True)]

    @cached_property
    def is_line(self) -> bool:
        return self.kind == "line" or (self.kind in LINES and len(set(self.buses)) > 1)

    @cached_property
    def is_open(self) -> bool:
        return bool(self.opened[:, : self.phases].any(axis=0).all())

    @property
    def conducts(self) -> bool:
        """A switch onto spare nodes of its own bus is open too."""
        return not self.is_open and len(set(self.buses)) > 1

    @cached_property
    def live(self) -> BoolArray:
        """Say whether each conductor of the first terminal is a phase and not a neutral."""
        size = np.abs(self.volts[0])
        return size > LIVE * size.max() if size.max() > 1 else np.arange(len(size)) < min(self.phases, 3)

    def winding_rating_kva(self, number: int) -> float:
        """A winding shares the first's allowance above its nameplate only if its bus has as many kVA as the first."""
        share, windings = self.normal_kva / self.windings[0][1], zip(self.buses, self.windings, strict=True)
        on_its_bus = sum(kva for bus, (_, kva) in windings if bus == self.buses[number])
        return self.windings[number][1] * (share if on_its_bus >= self.windings[0][1] else min(share, 1.0))

    @property
    def rated_windings(self) -> dict[int, float]:
        """Return, for each winding that may fill before the first, the first's amps for each of its own amps."""
        if not self.windings:
            return {}
        (first_kv, first_kva), apart = self.windings[0], len(set(self.buses)) > 2
        return {
            number: kv / first_kv * self.normal_kva / self.winding_rating_kva(number)
            for number, (kv, kva) in enumerate(self.windings)
            if number > (self.kind == "autotrans") and (apart or kva < first_kva)
        }

    @property
    def mva(self) -> complex:
        """Return the power that it draws at all terminals together."""
        return complex((self.volts * self.amps.conj()).sum()) / 1e6

    @property
    def loading_percent(self) -> float:
        """Return the loading of its worst phase."""
        return 100 * float(np.abs(self.amps[0, : self.phases]).max()) / self.rating_a


@dataclass
class SolvedModel:
    session: Session
    parts: list[DssElement]
    controls: list[str]  # the labels of the regulator and capacitor controls that act
    der_controls: list[str]  # likewise of the controls of PV, storage and generators
    steps_on: dict[str, int]  # by capacitor, before the controls acted at the model's own load
    first_taps: dict[str, list[float]]  # likewise by winding, for each regulated transformer's label in lower case
    given_kv: dict[str, float]  # by bus, from phase to neutral; 0 where the model gives none
    notes: list[str]

    @property
    def dss(self) -> Dss:
        return self.session.dss

    def banks(self) -> list[list[DssElement]]:
        """Return the transformers that a balanced equivalent takes as one. Units on the same phases are in parallel."""
        groups: dict[tuple[int, frozenset[str]], list[DssElement]] = {}
        seen: Counter[tuple[frozenset[tuple[str, int]], frozenset[str]]] = Counter()
        for part in self.parts:
            if part.kind in TRANSFORMERS and not part.is_open:
                buses, first = frozenset(part.buses), min(range(len(part.buses)), key=part.buses.__getitem__)
                place = frozenset((part.buses[first], node) for node in part.nodes[first].tolist() if node), buses
                groups.setdefault((seen[place], buses), []).append(part)
                seen[place] += 1
        return [groups[key] for key in sorted(groups, key=lambda key: key[0])]


def survey(session: Session) -> SolvedModel:
    dss = session.dss
    steps_on = {dss.Capacitors.Name(): _steps_on(dss) for _ in dss.Capacitors}
    first_taps, notes = _taps(dss), _script_notes(session)
    _ground_neutrals(session)
    if not session.solve():
        notes.append("At the model's own load, its controls do not come to rest in OpenDSS. Check their bands.")
    if not dss.Solution.Converged():
        raise LmvError("OpenDSS itself does not converge on it. Make it solve there first.")
    parts, controls, der_controls, unmodelled = [], [], [], []
    for label in dss.Circuit.AllElementNames():
        kind = label.split(".")[0].lower()
        dss.Circuit.SetActiveElement(label)
        if not dss.CktElement.Enabled():
            parts += [_part(session, label, False)] if kind in ("line", *TRANSFORMERS) else []
        elif kind in MODELLED:
            parts.append(_part(session, label, True))
        elif kind in ("regcontrol", "capcontrol"):
            controls.append(label)
        elif kind in DER_CONTROLS:
            der_controls.append(label)
        elif kind not in PASSED_OVER:
            unmodelled.append(label)
    if unmodelled:
        raise LmvError(f"{listing(unmodelled)}: this kind of element is not modelled. Disable it in the model.")
    if dss.Solution.ControlMode() < 0:
        controls, der_controls = [], []
    if not any(np.abs(part.volts).max() > 1 for part in parts if part.kind == "vsource"):
        raise LmvError("In OpenDSS its source has no voltage. Give the source and the circuit one frequency.")
    given_kv = {}
    for number, name in enumerate(dss.Circuit.AllBusNames()):
        dss.Circuit.SetActiveBusi(number)
        given_kv[name] = dss.Bus.kVBase()
    parts.sort(key=lambda part: not part.enabled)
    return SolvedModel(session, parts, controls, der_controls, steps_on, first_taps, given_kv, notes)


def _ground_neutrals(session: Session) -> None:
    """Replace the neutral impedance of each load with a reactor, since loads have no admittance of their own here."""
    dss = session.dss
    for name in [dss.Loads.Name() for _ in dss.Loads if dss.Loads.Rneut() >= 0 and not dss.Loads.IsDelta()]:
        dss.Loads.Name(name)
        element, ohms = dss.CktElement, complex(dss.Loads.Rneut(), dss.Loads.Xneut()) or 1e-6
        written = element.BusNames()[0]
        if neutral := _written_nodes(written, element.NumPhases(), element.NumConductors())[-1]:
            bus = written.split(".")[0]
            session.send(f'edit "load.{name}" rneut=-1')
            session.send(
                f'new "reactor.neutral_of_{name}" phases=1 bus1="{bus}.{neutral}" bus2="{bus}.0" '
                f"z=[{ohms.real!r} {ohms.imag!r}]"
            )


def _steps_on(dss: Dss) -> int:
    return 0 if dss.CktElement.IsOpen(1, 0) else int(sum(dss.Capacitors.States()))


def _taps(dss: Dss) -> dict[str, list[float]]:
    labels = [f"{kind}.{dss.RegControls.Transformer()}".lower() for _ in dss.RegControls for kind in TRANSFORMERS]
    return {label: array(dss, "taps") for label in labels if dss.Circuit.SetActiveElement(label) >= 0}


def _script_notes(session: Session) -> list[str]:
    notes = []
    if session.cut_short:
        places = listing((f"({command})" for command in session.cut_short), 3)
        notes.append(f"As in OpenDSS, whatever follows an empty value on a line is ignored {places}. Fill it in.")
    if session.not_solved:
        notes.append(
            f"{session.not_solved[0]}: only a snapshot is solved, so controls and storage start as they were before."
        )
    return notes


def _part(session: Session, label: str, enabled: bool) -> DssElement:
    dss = session.dss
    element, written = dss.CktElement, dss.CktElement.BusNames()
    shape, phases = (element.NumTerminals(), element.NumConductors()), element.NumPhases()
    opened = np.full(shape, not enabled)
    for end in range(shape[0]):
        if enabled and element.IsOpen(end + 1, 0):
            opened[end] = [element.IsOpen(end + 1, wire + 1) for wire in range(shape[1])]
    if enabled:
        nodes = np.reshape(element.NodeOrder(), shape)
        volts, amps = (complexes(pairs).reshape(shape) for pairs in (element.Voltages(), element.Currents()))
    else:
        nodes = np.array([_written_nodes(bus, phases, shape[1]) for bus in written])
        volts, amps = np.zeros((2, *shape), complex)
    part = DssElement(
        label, [bus.split(".")[0].lower() for bus in written], phases, nodes, opened, volts, amps, enabled
    )
    if part.kind in TRANSFORMERS:
        _read_windings(dss, part)
    elif part.is_line:
        part.rating_a = _entered_rating(session, part)
    if 0 < part.rating_a < np.inf:
        part.emergency = _entered_emergency(dss, part)
    if session.mentions_seasons and part.kind in ("line", "transformer") and int(dss.Properties.Value("seasons")) > 1:
        _read_seasons(dss, part)
    part.placeholder, part.rating_a = bool(np.isnan(part.rating_a)), part.rating_a if part.rating_a > 0 else np.inf
    if part.kind == "line":
        dss.Lines.Name(part.name)
        part.length_km = (
            0.0 if dss.Lines.IsSwitch() else dss.Lines.Length() * KM_PER_UNIT.get(dss.Lines.Units(), np.nan)
        )
    return part


def _written_nodes(bus: str, phases: int, width: int) -> list[int]:
    given = [int(number) for number in bus.split(".")[1:] if number.isdigit()]
    return (given + [wire + 1 if wire < phases else 0 for wire in range(len(given), width)])[:width]


def _entered_rating(session: Session, part: DssElement) -> float:
    """Return a branch's rating, or NaN if OpenDSS made it up: a line's placeholder, or a reactor's default."""
    amps = session.dss.CktElement.NormalAmps()
    rounded = float(f"{amps:.10g}")
    if part.kind == "line":
        shares = session.normal_shares
        entered = amps != PLACEHOLDER_A and all(abs(amps / share - EMERGENCY_PLACEHOLDER_A) > 1e-11 for share in shares)
    else:
        entered = 0 < abs(amps / float(f"{amps:.6g}") - 1) < 1e-11 if amps else False
    return rounded if entered else np.nan


def _entered_emergency(dss: Dss, part: DssElement) -> float:
    """Return the emergency rating over the normal one, or NaN if the script did not state it."""
    amps, normal = dss.CktElement.EmergAmps(), dss.CktElement.NormalAmps()
    if part.kind in TRANSFORMERS:
        entered = abs(amps / normal * part.normal_kva / part.windings[0][1] - USUAL_EMERGENCY) > 1e-13
    else:
        entered = amps > 0 and abs(amps / float(f"{amps:.9g}") - ENTERED["emergamps"]) < 1e-14
        entered |= (
            part.kind == "line" and amps != EMERGENCY_PLACEHOLDER_A and abs(amps / normal - USUAL_EMERGENCY) > 1e-13
        )
    return float(f"{amps / normal:.10g}") if entered and amps > 0 else np.nan


def _read_seasons(dss: Dss, part: DssElement) -> None:
    per_unit = 1.0 if part.kind == "line" else SEASONAL_SHARE * part.rating_a / part.normal_kva
    if not (stated := [per_unit * rating for rating in array(dss, "ratings")]) or min(stated) <= 0:
        return
    part.seasonal_a = [*stated, part.rating_a if part.rating_a > 0 else min(stated)]
    if part.kind == "transformer":
        part.normal_kva *= min(part.seasonal_a) / part.rating_a
    part.rating_a = min(part.seasonal_a)


def _read_windings(dss: Dss, part: DssElement) -> None:
    part.windings = list(zip(array(dss, "kvs"), array(dss, "kvas"), strict=True))
    part.normal_kva, part.rating_a = float(dss.Properties.Value("normhkva")), dss.CktElement.NormalAmps()
    if part.kind == "autotrans":  # OpenDSS divides the whole rating by the series winding's voltage alone
        part.rating_a = part.normal_kva / part.windings[0][0] / (np.sqrt(3) if part.phases > 1 else 1)


def table(kind: type[Table], rows: Sequence[Sequence[object]], types: Sequence[type]) -> Table:
    """Return a named tuple of columns from a list of rows, which may be empty."""
    return kind(*(np.array([row[k] for row in rows], dtype) for k, dtype in enumerate(types)))
