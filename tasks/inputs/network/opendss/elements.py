"""What the solved model says of one element, reduced to its balanced equivalent."""

from dataclasses import dataclass

import numpy as np

from models.errors import LmvError
from tasks.inputs.network.links import ROOT_3, ComplexArray
from tasks.inputs.network.opendss.session import Dss

LIVE = 0.3  # a conductor below this share of the highest voltage is a neutral


def _complex(pairs: list[float]) -> ComplexArray:
    return np.asarray(pairs, float).view(complex)


@dataclass
class Terminals:
    """The active element of the model."""

    label: str  # such as Line.650632
    buses: list[str]
    volts: ComplexArray  # (terminal, conductor)
    mva: complex  # drawn at all terminals together
    is_open: bool
    loading_percent: float  # of its worst phase
    amps: float

    @property
    def name(self) -> str:
        return self.label.split(".", 1)[1]


def terminals(dss: Dss) -> Terminals:
    element = dss.CktElement
    count, phases, amps = element.NumTerminals(), element.NumPhases(), element.NormalAmps()
    opened = [[element.IsOpen(end + 1, phase + 1) for phase in range(phases)] for end in range(count)]
    is_open = bool(np.any(opened, axis=0).all())
    if np.any(opened) and not is_open:
        raise LmvError(
            f"{element.Name()} is open on some phases only, which has no balanced equivalent. Open all or none."
        )
    currents = np.abs(_complex(element.Currents())).reshape(count, -1)[0, :phases]
    return Terminals(
        label=element.Name(),
        buses=[bus.split(".")[0].lower() for bus in element.BusNames()],
        volts=_complex(element.Voltages()).reshape(count, -1),
        mva=complex(_complex(element.Powers()).sum()) / 1e3,
        is_open=is_open,
        loading_percent=100 * float(currents.max()) / amps if amps > 0 else np.nan,
        amps=amps,
    )


def series_equivalent(dss: Dss, at: Terminals) -> tuple[complex, complex, int]:
    """Ohms in series and siemens in shunt of a three-phase line with the same losses and drop; and the live phases.

    Each conductor is taken to carry an equal current, in step with its own voltage. So one phase stands for
    three with three times its impedance, and the two legs of a split-phase service cancel as they should.
    """
    size, volts = at.volts.shape[1], at.volts[0]
    if np.abs(volts).max() > 1:
        direction = np.where(np.abs(volts) > LIVE * np.abs(volts).max(), np.exp(1j * np.angle(volts)), 0)
    else:  # nothing supplies it
        direction = np.where(np.arange(size) < 3, np.exp(-2j * np.pi / 3 * np.arange(size)), 0)
    phases = int(np.count_nonzero(direction))
    admittance = _complex(dss.CktElement.YPrim()).reshape(2 * size, 2 * size)
    through, own = -admittance[:size, size:], admittance[:size, :size]
    ohm = direction.conj() @ np.linalg.solve(through, direction) / phases
    siemens = 2 * direction.conj() @ (own - through) @ direction / phases
    return complex(ohm * 3 / phases), complex(siemens * phases / 3), phases


@dataclass
class Unit:
    """One transformer, with per-unit values on its own rating."""

    at: Terminals
    mva: float
    normal_mva: float
    ratio: tuple[float, float]  # each side's tapped winding voltage, over the nominal voltage across it
    impedance: complex
    iron: float
    magnetising: float


def transformer_unit(dss: Dss, at: Terminals, line_to_neutral_kv: dict[str, float]) -> Unit:
    trafo, phases = dss.Transformers, dss.CktElement.NumPhases()
    centre_tapped = len(at.buses) == 3 and at.buses[1] == at.buses[2]
    if len(at.buses) > 2 and not centre_tapped:
        raise LmvError(
            f"{at.label} has three windings on three buses, which is not modelled. Replace it by two-winding ones."
        )
    ratio, resistance, kva = [], [], []
    for winding, bus in enumerate(at.buses):
        trafo.Wdg(winding + 1)
        volts = at.volts[winding]
        # One winding lies from phase to neutral, from phase to phase, or across both legs of a service.
        across = abs(volts[0] - volts[1]) / max(np.abs(volts[:2]).max(), 1e-9) if phases == 1 else ROOT_3
        nominal = min((1, ROOT_3, 2), key=lambda factor: abs(factor - across)) * line_to_neutral_kv[bus]
        ratio.append(trafo.kV() * trafo.Tap() / nominal)
        resistance.append(trafo.R())
        kva.append(trafo.kVA())
    r, x = resistance[0] + resistance[1], trafo.Xhl()
    if centre_tapped:  # each half carries half the load
        r, x = resistance[0] + (resistance[1] + resistance[2]) / 4, (trafo.Xhl() + trafo.Xht()) / 2 - trafo.Xlt() / 4
    normal_kva, iron, magnetising = (float(dss.Properties.Value(name)) for name in ("normhkva", "%noloadloss", "%imag"))
    return Unit(
        at, kva[0] / 1e3, normal_kva / 1e3, (ratio[0], ratio[1]), complex(r, x) / 100, iron / 100, magnetising / 100
    )
