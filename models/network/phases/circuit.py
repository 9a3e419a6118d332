"""A compiled circuit as tables: every element's primitive admittance, with its controls and the laws of its loads.

Volts, amps and siemens. A *node* is one wire at a bus, and -1 is ground. A *pin* is one wire at one terminal of an
element. Elements that are open or out of service are here too, with their admittance as if closed.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from models.arrays import BoolArray, ComplexArray, FloatArray, IntArray, TextArray

GROUND = -1


class ElementKind(IntEnum):
    LINE = 0  # any element whose wires run from one terminal to the other
    TRANSFORMER = 1
    SHUNT = 2
    SOURCE = 3


class BusBases(NamedTuple):
    """A bus's label is its position."""

    name: TextArray
    base_v: FloatArray  # from phase to neutral


class Nodes(NamedTuple):
    bus: IntArray
    number: IntArray


class Elements(NamedTuple):
    label: TextArray  # as a branch; empty if it is none
    name: TextArray  # with its class, as in Line.650632
    kind: IntArray
    phases: IntArray
    terminals: IntArray
    width: IntArray  # pins at each terminal
    ampacity_a: FloatArray
    length_km: FloatArray
    mva_per_a: FloatArray


class Pins(NamedTuple):
    """The wires at the terminals of every element, ordered by element and then by terminal."""

    node: IntArray
    closed: BoolArray
    emf_v: ComplexArray  # of a source, at 1 p.u.
    leak: ComplexArray  # the part of a tapped winding's own admittance that does not move with the tap


class Laws(NamedTuple):
    """How power follows `v`, the voltage in p.u. It is the nominal power times `v²·g(v)`, and `g` is 1 up to `floor`.

    The last three are by (law, [real, reactive], ...).
    """

    floor: FloatArray
    low: FloatArray
    high: FloatArray
    cutoff: FloatArray  # the load drops out below it; 0 if it never does
    fixed_reactive: BoolArray  # reactive power follows no shape
    under: FloatArray  # up to `low`, g = a + b/v
    within: FloatArray  # g = z + i/v + p/v² + c·vⁿ⁻², as [z, i, p, c, n]
    over: FloatArray  # above `high`, g is constant


class Injections(NamedTuple):
    """Loads, generators and storage. Each shares its power equally among its ports."""

    name: TextArray
    base_v: FloatArray  # across a port
    nominal_va: ComplexArray  # drawn
    law: IntArray


class Ports(NamedTuple):
    owner: IntArray  # an injection, ascending
    a: IntArray
    b: IntArray


class Regulators(NamedTuple):
    name: TextArray
    element: IntArray
    terminal: IntArray  # the tapped winding
    tap: FloatArray  # at which the element's admittance was taken
    lowest: FloatArray
    highest: FloatArray
    raises: BoolArray  # a higher tap raises the voltage that it watches
    watches_lowest: BoolArray  # of several phases; else the highest


class Stepping(NamedTuple):
    """By regulator: how it moves in whole steps. It is empty where regulators hold the centre of their bands."""

    first: FloatArray = np.empty(0)  # its tap as the script leaves it
    step: FloatArray = np.empty(0)
    most_steps: FloatArray = np.empty(0)  # in one move
    leeway: FloatArray = np.empty(0)  # half its band, as a share of its reading; stored files fix the name
    gain: FloatArray = np.empty(0)  # the tap that it takes to move its reading by 1
    delay_s: FloatArray = np.empty(0)


class Reversal(NamedTuple):
    """By regulator: what it does when power flows backwards. Pairs are by (regulator, [forward, reverse])."""

    threshold_w: FloatArray = np.empty(0)  # of reverse power, above which it changes over; infinite if it never does
    looks_back: BoolArray = np.empty(0, bool)  # it then regulates its other side; in cogeneration mode it does not
    to_neutral: BoolArray = np.empty(0, bool)  # it then goes to a tap of 1
    half_band: FloatArray = np.empty((0, 2))  # pair, as a share of its reading
    gain: FloatArray = np.empty(0)  # as in Stepping, in reverse
    delay_s: FloatArray = np.empty(0)  # before it changes over


class Priority(IntEnum):
    """What an inverter keeps when it reaches its kVA."""

    VARS = 0
    WATTS = 1
    POWER_FACTOR = 2


class Inverters(NamedTuple):
    """PV and storage under volt-var or volt-watt control. Their demand is the real power that they have available.

    A curve is by (inverter, term, 2). Its first term is a straight line, as [intercept, slope], and each other term
    is a bend, as [voltage, change of slope].
    """

    injection: IntArray = np.empty(0, np.int64)
    kva: FloatArray = np.empty(0)
    most_kvar: FloatArray = np.empty((0, 2))  # given, and absorbed
    priority: IntArray = np.empty(0, np.int64)
    no_vars_kw: FloatArray = np.empty(0)  # up to this output it has no reactive power
    full_vars_kw: FloatArray = np.empty(0)  # below this output `most_kvar` falls in proportion
    kvar_per_kw: FloatArray = np.empty(0)  # with `kvar`, its reactive power if it has no volt-var curve
    kvar: FloatArray = np.empty(0)
    volt_var: FloatArray = np.empty((0, 1, 2))
    of_available_kvar: BoolArray = np.empty(0, bool)  # that curve is a share of the kVA left over; else of `most_kvar`
    volt_watt: FloatArray = np.empty((0, 1, 2))
    of_available_kw: BoolArray = np.empty(0, bool)  # that curve is a share of the available power; else of `base_kw`
    base_kw: FloatArray = np.empty(0)


class ControlType(IntEnum):
    CURRENT = 0
    VOLTAGE = 1
    KVAR = 2
    POWER_FACTOR = 3  # from 0 to 2, and leading above 1
    CLOCK = 4  # its settings are hours of the day


class Capacitors(NamedTuple):
    """The capacitors that a control switches. Pairs are by (capacitor, [on, off])."""

    name: TextArray
    element: IntArray
    switching: IntArray
    setting: FloatArray  # pair
    override_v: FloatArray  # pair: on below the first voltage and off above the second, whatever else holds
    delay_s: FloatArray  # pair
    least_kvar: FloatArray  # that must flow before a step goes on
    steps: IntArray
    steps_on: IntArray  # in the element's admittance


class Steps(NamedTuple):
    """The admittance that each step of a capacitor puts between two nodes."""

    owner: IntArray
    step: IntArray
    a: IntArray
    b: IntArray
    admittance: ComplexArray


class SensorRole(IntEnum):
    TARGET = 0  # of a regulator, which holds it at 1
    LIMIT = 1  # of a regulator, which keeps it at 1 or less
    MEAN_V = 2
    HIGHEST_V = 3
    LOWEST_V = 4
    MEAN_A = 5
    HIGHEST_A = 6
    LOWEST_A = 7
    POWER_V = 8  # each is followed by its POWER_A
    POWER_A = 9
    REVERSE_TARGET = 10  # as TARGET, while power flows backwards


class Sensors(NamedTuple):
    """Each reads `per_volt·(V[a] − V[b]) + per_amp·I[pin]`. Owners are regulators, then capacitors, then inverters."""

    owner: IntArray  # ascending
    role: IntArray
    a: IntArray
    b: IntArray
    per_volt: FloatArray
    pin: IntArray
    per_amp: ComplexArray


class Primitives(NamedTuple):
    admittance: ComplexArray  # each element's matrix over its pins, row by row
    source_pu: FloatArray  # by element
    script: NDArray[np.uint8]  # the commands that define the circuit, in UTF-8, for an audit


class RatedWindings(NamedTuple):
    """The windings, other than a transformer's first, that may reach their rating before it does."""

    element: IntArray = np.empty(0, np.int64)
    terminal: IntArray = np.empty(0, np.int64)
    scale: FloatArray = np.empty(0)  # from its amps to the first winding's at the same loading


class Shapes(NamedTuple):
    """The model's load shapes, for an audit. Each has three runs of `values`: real, reactive, and hours."""

    name: TextArray = np.empty(0, str)
    interval_h: FloatArray = np.empty(0)
    start: IntArray = np.zeros(1, np.int64)
    values: FloatArray = np.empty(0)


class NotRun(NamedTuple):
    """Controls that are not run. Each has a row for every node at which it could move power."""

    control: TextArray = np.empty(0, str)
    node: IntArray = np.empty(0, np.int64)
    most_kva: ComplexArray = np.empty(0, complex)  # by which it could move real and reactive power, either way
    most_pu: FloatArray = np.empty(0)  # likewise for the voltage of the source


class Schedule(NamedTuple):
    """How the circuit is run in the hours of one study."""

    steps_on: IntArray = np.empty((0, 0), np.int64)  # by (capacitor, hour): where the hours so far have left it
    model_hour: IntArray = np.empty(0, np.int64)  # by hour: its place in the year of the model's shapes
    sun: FloatArray = np.empty(0)  # by hour: the catalog's shape for PV; empty without one
    model_scale: FloatArray = np.empty(0)  # by injection: the catalog's factor on it; NaN if the catalog shapes it


class Circuit(NamedTuple):
    buses: BusBases
    nodes: Nodes
    elements: Elements
    pins: Pins
    primitives: Primitives
    laws: Laws
    injections: Injections
    ports: Ports
    regulators: Regulators
    capacitors: Capacitors
    steps: Steps
    sensors: Sensors
    stepping: Stepping
    reversal: Reversal
    inverters: Inverters
    windings: RatedWindings
    shapes: Shapes
    not_run: NotRun
    schedule: Schedule

    @property
    def first_pin(self) -> IntArray:
        """The first pin of each element, followed by the number of pins."""
        return np.append(0, np.cumsum(self.elements.terminals * self.elements.width))

    @property
    def pin_element(self) -> IntArray:
        return np.repeat(np.arange(len(self.elements.kind)), self.elements.terminals * self.elements.width)

    def switched(self, elements: IntArray, closed: bool) -> "Circuit":
        """Return the circuit with every pin of these elements closed, or open."""
        state = np.where(np.isin(self.pin_element, elements), closed, self.pins.closed)
        return self._replace(pins=self.pins._replace(closed=state))

    def rated(self, ampacity_a: FloatArray) -> "Circuit":
        return self._replace(elements=self.elements._replace(ampacity_a=ampacity_a))
