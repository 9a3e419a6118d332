"""What a model holds, and how it runs at its own load. Both the circuit and its equivalent are made from this."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import TypeVar

import numpy as np

from models.errors import LmvError, counted, listing
from models.network.phases.circuit import GROUND
from tasks.inputs.network.islands import components
from tasks.inputs.network.links import ROOT_3
from tasks.inputs.network.opendss.elements import DssElement, source_span, written_nodes
from tasks.inputs.network.opendss.objects import DssObject, enabled, objects
from tasks.inputs.network.opendss.session import Session
from tasks.inputs.network.opendss.vocabulary import DER_CONTROLS, GENERATORS, LINES, METERS, PROTECTION, TRANSFORMERS

MODELLED = (*LINES, *TRANSFORMERS, *GENERATORS, "load", "vsource")
CONTROLS = ("regcontrol", "capcontrol", *DER_CONTROLS)
AGREES = 0.12  # 13.8 kV windings serve 12.47 kV systems, but 240 V is not 208 V

Table = TypeVar("Table")


class SolvedModel:
    """The elements of a compiled model, once OpenDSS has solved it, and the notes that reading it gathers."""

    def __init__(self, session: Session) -> None:
        self.session, self.dss = session, (dss := session.dss)
        self.notes: dict[str, list[str]] = {}  # each with the elements that it is about
        self.caveats: list[str] = []  # for the verdict
        # The capacitors' steps and the windings' taps, by label in lower case, before the controls have acted.
        self.first_steps = {bank.label.lower(): bank.steps_on for bank in enabled(dss, "capacitor")}
        self.first_taps = {unit.label.lower(): unit.numbers("taps") for unit in self._regulated()}
        self._solve()
        self.parts: list[DssElement] = []  # disabled lines and transformers come last, as the catalog may close them
        self.controls: list[DssObject] = []  # those that act
        unmodelled: list[DssObject] = []
        for label in dss.Circuit.AllElementNames():
            named = DssObject(dss, label)
            if named.kind in MODELLED:
                part = DssElement(session, label)
                self.parts += [part] * (part.enabled or part.kind in ("line", *TRANSFORMERS))
            elif named.kind not in ("swtcontrol", *PROTECTION, *METERS) and named.activate().Enabled():
                (self.controls if named.kind in CONTROLS else unmodelled).append(named)
        if unmodelled:
            labels = listing(element.label for element in unmodelled)
            raise LmvError(f"{labels}: this kind of element is not modelled. Disable it in the model.")
        if dss.Solution.ControlMode() < 0:
            self.controls.clear()
        if not any(np.abs(part.volts).max() > 1 for part in self.of("vsource")):
            raise LmvError("In OpenDSS its source has no voltage. Give the source and the circuit one frequency.")
        self.parts.sort(key=lambda part: not part.enabled)
        self.kv = self._nominal_kv()  # by bus, to neutral
        self.bus = {name: number for number, name in enumerate(self.kv)}

    def of(self, *kinds: str) -> list[DssElement]:
        return [part for part in self.parts if part.kind in kinds]

    def note(self, text: str, *labels: str) -> None:
        """Record a warning. Those with the same text become one, which begins with the labels of them all."""
        self.notes.setdefault(text, []).extend(labels)

    @cached_property
    def node(self) -> dict[tuple[str, int], int]:
        """Return the circuit's number for each wire at each bus."""
        wires = {wire for part in self.parts for wire in part.wires}
        live = sorted((wire for wire in wires if wire[1]), key=lambda wire: (self.bus[wire[0]], wire[1]))
        return {wire: number for number, wire in enumerate(live)} | {wire: GROUND for wire in wires if not wire[1]}

    @cached_property
    def banks(self) -> list[list[DssElement]]:
        """Return the transformers that a balanced equivalent takes as one. Units on the same phases are in parallel."""
        groups: dict[tuple[int, frozenset[str]], list[DssElement]] = defaultdict(list)
        seen: Counter[object] = Counter()
        for part in self.of(*TRANSFORMERS):
            if not part.is_open:
                buses, nodes = frozenset(part.buses), part.terminal_nodes(part.buses.index(min(part.buses)))
                place = buses, frozenset(nodes) - {0}
                groups[seen[place], buses].append(part)
                seen[place] += 1
        return [groups[key] for key in sorted(groups, key=lambda key: key[0])]

    @cached_property
    def branches(self) -> dict[str, list[DssElement]]:
        """Return the rows of pandapower's tables. Lines and each bank's first unit stand as in the equivalent."""
        units = dict.fromkeys([bank[0] for bank in self.banks] + self.of(*TRANSFORMERS))
        return {"line": [part for part in self.parts if part.is_line], "trafo": list(units)}

    def mva_per_a(self, part: DssElement) -> float:
        """Return the MVA that a branch carries at its nominal voltage, for each amp in every conductor."""
        if part.windings:
            return part.windings[0][0] * (1 if part.phases == 1 else part.phases / ROOT_3) / 1e3
        return min(sum(part.live), 3) * self.kv[part.buses[0]] / 1e3

    def _regulated(self) -> list[DssObject]:
        names = {control.text("transformer") for control in objects(self.dss, "regcontrol")}
        return [unit for unit in objects(self.dss, *TRANSFORMERS) if unit.name.lower() in names]

    def _solve(self) -> None:
        session = self.session
        if session.cut_short:
            places = listing((f"({command})" for command in session.cut_short), 3)
            self.note(f"As in OpenDSS, whatever follows an empty value on a line is ignored {places}. Fill it in.")
        for command in session.not_solved[:1]:
            self.note(f"{command}: only a snapshot is solved, so controls and storage start as they were before.")
        _ground_neutrals(session)
        if not session.solve():
            self.note("At the model's own load, its controls do not come to rest in OpenDSS. Check their bands.")
        if not self.dss.Solution.Converged():
            raise LmvError("OpenDSS itself does not converge on it. Make it solve there first.")

    def _nominal_kv(self) -> dict[str, float]:
        """A bus keeps the model's base if a winding or a source on its level of voltage agrees.

        OpenDSS's own bases only label its results, so they may be absent or wrong.
        """
        given = {}
        for number, name in enumerate(self.dss.Circuit.AllBusNames()):
            self.dss.Circuit.SetActiveBusi(number)
            given[name] = self.dss.Bus.kVBase()
        given |= {bus: 0.0 for part in self.parts for bus in part.buses if bus not in given}
        position = {name: number for number, name in enumerate(given)}
        lines = [[position[bus] for bus in part.buses] for part in self.parts if part.is_line and part.conducts]
        level = dict(zip(given, components(len(given), np.array(lines, int).reshape(-1, 2).T).tolist(), strict=True))
        rated: dict[int, set[float]] = defaultdict(set)
        for part in self.of("vsource"):
            rated[level[part.buses[0]]].add(part["basekv"] / source_span(part.phases))
        for part in self.of(*TRANSFORMERS):
            for winding, (kv, _) in enumerate(part.windings):
                rated[level[part.buses[winding]]].add(kv / part.winding_span(winding))
        kept = {bus: kv for bus, kv in given.items() if any(abs(kv / to - 1) <= AGREES for to in rated[level[bus]])}
        of_level = {at: min(kvs) for at, kvs in rated.items() if kvs} | {level[bus]: kv for bus, kv in kept.items()}
        bases = {bus: kept.get(bus) or of_level.get(level[bus], kv or 1.0) for bus, kv in given.items()}
        if changed := [bus for bus, kv in given.items() if kv and kv != bases[bus]]:
            live = {bus for part in self.parts for k, bus in enumerate(part.buses) if abs(part.volts[k, 0]) > 1}
            if wrong := [bus for bus in changed if bus in live]:
                self.note(
                    f"The voltage base of {counted(len(wrong), 'bus')} ({listing(wrong, 3)}) fits no winding there, "
                    f"so voltages are in p.u. of the winding's: {bases[wrong[0]]:.4g} kV to neutral, "
                    f"not {given[wrong[0]]:.4g}."
                )
        return bases


def _ground_neutrals(session: Session) -> None:
    """Replace the neutral impedance of each load with a reactor, since loads have no admittance of their own here."""
    loads, element = session.dss.Loads, session.dss.CktElement
    for name in [loads.Name() for _ in loads if loads.Rneut() >= 0 and not loads.IsDelta()]:
        loads.Name(name)
        written, ohms = element.BusNames()[0], complex(loads.Rneut(), loads.Xneut()) or 1e-6
        if neutral := written_nodes(written, element.NumPhases(), element.NumConductors())[-1]:
            bus = written.split(".")[0]
            session.send(f'edit "load.{name}" rneut=-1')
            session.send(
                f'new "reactor.neutral_of_{name}" phases=1 bus1="{bus}.{neutral}" bus2="{bus}.0" '
                f"z=[{ohms.real!r} {ohms.imag!r}]"
            )


def table(kind: type[Table], rows: Sequence[Sequence[object]], types: Sequence[type]) -> Table:
    """Return a named tuple of columns from a list of rows, which may be empty."""
    return kind(*(np.array([row[k] for row in rows], dtype) for k, dtype in enumerate(types)))
