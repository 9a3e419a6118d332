"""One feeder of a circuit, with the catalog's ratings, switching and root voltage."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import compress

import numpy as np

from models.arrays import FloatArray, IntArray
from models.errors import LmvError, counted, listing
from models.network.demand import Demand
from models.network.phases.circuit import Circuit, ElementKind, Schedule, Stepping
from models.network.phases.model import PhaseNetwork
from tasks.inputs.catalog.schema import Settings
from tasks.inputs.network.links import ampacity_a
from tasks.inputs.network.opendss.elements import source_span
from tasks.inputs.network.opendss.injections import INJECTION
from tasks.inputs.network.tables import CIRCUIT, INJECTIONS, MODEL_SCALE, SUN, Net, labels, numbers
from tasks.inputs.network.wiring import DEFAULT_LIMITS_PU

STIFF_PU = 1e-7  # on 1 MVA: the impedance of a source whose terminals are held at a voltage
BALANCED_ONLY = (
    "`reconfiguration` switches a balanced feeder only. Set `phases: balanced`, or list what to open under "
    "`open_switches`.",
    "`root_voltage: highest` has no meaning by phase. Set `phases: balanced`, or set it to `source` or a number.",
)


def phase_network(whole: Net, ext_grid: int, settings: Settings) -> PhaseNetwork:
    """Return the feeder of one ext_grid. `whole` has all islands, with the catalog's ratings and switching."""
    asked = bool(settings.reconfiguration), settings.root_voltage == "highest"
    if any(asked):
        raise LmvError(*compress(BALANCED_ONLY, asked))
    circuit: Circuit = whole[CIRCUIT]
    names = np.char.lower(circuit.elements.name)
    source = int(np.flatnonzero(names == f"vsource.{whole.ext_grid.name[ext_grid]}".lower())[0])
    circuit = _switched(circuit, whole).rated(ratings(circuit, whole))
    circuit = circuit.switched(np.setdiff1d(np.flatnonzero(circuit.elements.kind == ElementKind.SOURCE), source), False)
    if settings.regulators == "centre":
        circuit = circuit._replace(stepping=Stepping())
    if not isinstance(settings.root_voltage, str):
        circuit = _held_at(circuit, source, settings.root_voltage)
    return PhaseNetwork.of(circuit, source, settings.voltage_pu or DEFAULT_LIMITS_PU)


def _by_element(circuit: Circuit, net: Net, line: FloatArray, trafo: FloatArray, otherwise: float) -> FloatArray:
    known = dict(
        zip([*labels("line", net.line.index), *labels("trafo", net.trafo.index)], [*line, *trafo], strict=True)
    )
    return np.array([known.get(label, otherwise) for label in circuit.elements.label.tolist()], float)


def ratings(circuit: Circuit, net: Net) -> FloatArray:
    """Return the ampacity of each element of the circuit, from the network's tables."""
    return _by_element(circuit, net, ampacity_a(net.line, "line"), ampacity_a(net.trafo, "trafo"), np.inf)


def _switched(circuit: Circuit, net: Net) -> Circuit:
    """An element that is open in the model and stays so keeps the state of each pin, as one end may charge it."""
    wanted, modelled = (
        _by_element(circuit, net, numbers(net.line, column), numbers(net.trafo, column), np.nan)
        for column in ("in_service", "opendss_conducts")
    )
    return circuit.switched(np.flatnonzero(wanted < modelled), False).switched(np.flatnonzero(wanted > modelled), True)


def _held_at(circuit: Circuit, source: int, voltage_pu: float) -> Circuit:
    """Return the circuit with an all but ideal source, whose p.u. are those of its bus."""
    first, width, given = circuit.first_pin, circuit.elements.width[source], circuit.primitives
    base_v = circuit.buses.base_v[circuit.nodes.bus[circuit.pins.node[first[source]]]]
    ohm, start = STIFF_PU * 3 * base_v**2 / 1e6, (np.diff(first)[:source] ** 2).sum()
    admittance, source_pu, emf_v = given.admittance.copy(), given.source_pu.copy(), circuit.pins.emf_v.copy()
    admittance[start : start + 4 * width**2] = np.kron([[1, -1], [-1, 1]], np.eye(width) / (1j * ohm)).ravel()
    emf_v[first[source] : first[source + 1]] *= base_v / abs(emf_v[first[source]])
    source_pu[source] = voltage_pu
    kv = base_v / 1e3 * source_span(width)
    impedances = " ".join(f"{name}=[0 {ohm:.17g}]" for name in ("z1", "z0", "z2"))
    command = f'\nedit "{circuit.elements.name[source]}" model=thevenin basekv={kv:.17g} {impedances}'
    script = np.append(given.script, np.frombuffer(command.encode(), np.uint8))
    primitives = given._replace(admittance=admittance, source_pu=source_pu, script=script)
    return circuit._replace(primitives=primitives, pins=circuit.pins._replace(emf_v=emf_v))


def placed(network: PhaseNetwork, net: Net, demand: Demand, model_hour: IntArray) -> tuple[PhaseNetwork, Demand]:
    """Move the demand to the circuit's own injections. A load that the catalog adds is spread over its bus."""
    injection, scale, bus = (
        np.concatenate([numbers(net[kind], column) for kind in INJECTIONS])
        for column in (INJECTION, MODEL_SCALE, "bus")
    )
    added, model_scale = np.isnan(injection), np.full(len(network.circuit.injections.law), np.nan)
    node = np.where(added, len(model_scale) + bus, injection).astype(np.int64)
    model_scale[node[~added]] = scale[~added]
    schedule = Schedule(model_hour=model_hour, sun=net.get(SUN, np.empty(0)), model_scale=model_scale)
    return replace(network, more_loaded=bus[added].astype(np.int64), schedule=schedule), demand._replace(node=node)


def unsupplied_phases(network: PhaseNetwork, demand: Demand) -> Iterator[str]:
    """Yield a warning if some load or generator has a phase that the source does not reach."""
    circuit = network.circuit
    if len(
        dead := circuit.injections.name[
            np.intersect1d(circuit.ports.owner[~network.layout.wiring.drawing], demand.node)
        ]
    ):
        yield (
            f"Nothing supplies a phase of {counted(len(dead), 'element')} ({listing(dead, 4)}), so that part is left "
            "out. Check the phases of the lines that lead there."
        )
