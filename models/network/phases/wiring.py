"""What a circuit connects, as its switches stand: its nodal admittance, and which nodes are supplied or grounded."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from models.arrays import BoolArray, ComplexArray, IntArray
from models.errors import LmvError
from models.network.phases.circuit import GROUND, Circuit, ElementKind
from models.network.phases.sparse import Matrix

LEAK_S = 1e-8  # to ground, from a wire that is only near others, so that it has a voltage
COUPLED = 1e-9  # share of an element's largest admittance


def groups(count: int, a: IntArray, b: IntArray) -> IntArray:
    """Label `count` vertices so that those which edges connect are equal. Edges to -1 are left out."""
    kept = (a >= 0) & (b >= 0)
    return connected_components(sparse.coo_array((np.ones(kept.sum()), (a[kept], b[kept])), (count, count)), False)[1]


def selection(column: IntArray, columns: int) -> Matrix:
    """Return a matrix with a row for each entry and a 1 in that column. The row of ground is empty."""
    (row,) = np.nonzero(column != GROUND)
    return sparse.csr_array((np.ones(len(row)), (row, column[row])), (len(column), columns))


class Connectivity:
    def __init__(self, circuit: Circuit, source: int) -> None:
        """`source` is the element that supplies this feeder."""
        self.circuit, self.source, self.nodes = circuit, source, len(circuit.nodes.bus)
        self.first_pin, self.pin_element = first, element = circuit.first_pin, circuit.pin_element
        self.pin_terminal = (np.arange(len(element)) - first[element]) // circuit.elements.width[element]
        self.source_pins = np.arange(first[source], first[source + 1])

    @cached_property
    def primitive(self) -> Matrix:
        """The matrix from the voltage at each pin to the current into it. An open pin floats."""
        circuit, first, size = self.circuit, self.first_pin, np.diff(self.first_pin)
        values, start = circuit.primitives.admittance.copy(), np.append(0, np.cumsum(size**2))
        for k in np.unique(self.pin_element[~circuit.pins.closed]):
            matrix = values[start[k] : start[k + 1]].reshape(size[k], -1)
            closed = circuit.pins.closed[first[k] : first[k + 1]]
            scale = np.abs(matrix).max()
            for pin in np.flatnonzero(~closed) if closed.any() else ():
                if abs(matrix[pin, pin]) > 1e-14 * scale:
                    matrix -= np.outer(matrix[:, pin], matrix[pin]) / matrix[pin, pin]
            matrix[~closed], matrix[:, ~closed] = 0, 0
        element = np.repeat(np.arange(len(size)), size**2)
        row, column = np.divmod(np.arange(len(values)) - start[element], size[element])
        admittance = sparse.csr_array((values, (first[element] + row, first[element] + column)), (first[-1],) * 2)
        admittance.eliminate_zeros()
        return admittance

    @cached_property
    def links(self) -> IntArray:
        """By (end, link): the pairs of pins between which power passes, in both directions."""
        elements, terms = self.circuit.elements, self.primitive.tocoo()
        element, largest = self.pin_element[terms.row], np.zeros(len(elements.kind))
        np.maximum.at(largest, element, np.abs(terms.data))
        along = np.abs(terms.row - terms.col) == elements.width[element]
        coupled = (np.abs(terms.data) > COUPLED * largest[element]) & (terms.row != terms.col)
        kept = np.where(np.isin(elements.kind[element], (ElementKind.LINE, ElementKind.SOURCE)), along, coupled)
        return np.array([terms.row[kept], terms.col[kept]], np.int64)

    @cached_property
    def supplied(self) -> BoolArray:
        """Whether the source reaches each node, with ground last."""
        node = self.circuit.pins.node
        group = groups(self.nodes, *node[self.links])
        roots = node[self.source_pins]
        return np.append(np.isin(group, group[roots[roots != GROUND]]), False)

    @cached_property
    def zone(self) -> IntArray:
        """A label for each node, with ground last, that is equal where a wire or a winding joins them."""
        kind, (a, b) = self.circuit.elements.kind[self.pin_element[self.links[0]]], self.links
        joins = np.where(
            kind == ElementKind.TRANSFORMER, self.pin_terminal[a] == self.pin_terminal[b], kind != ElementKind.SHUNT
        )
        return groups(self.nodes + 1, *self.circuit.pins.node[self.links[:, joins]] % (self.nodes + 1))

    @cached_property
    def drawing(self) -> BoolArray:
        """Whether the source reaches each port."""
        return self.supplied[self.circuit.ports.a] | self.supplied[self.circuit.ports.b]

    @cached_property
    def anchoring(self) -> ComplexArray:
        """By port: its nominal admittance, if nothing else ties its two sides together; else 0.

        Other loads stay out of the factors. At constant power, their admittance there would slow the iteration.
        """
        ports, injections = self.circuit.ports, self.circuit.injections
        nominal = np.abs(injections.nominal_va) / injections.base_v**2 / np.bincount(ports.owner).clip(1)
        angle = np.exp(-1j * np.angle(injections.nominal_va * np.where(injections.nominal_va.real < 0, -1, 1)))
        return np.where(self.drawing & (self.zone[ports.a] != self.zone[ports.b]), (nominal * angle)[ports.owner], 0)

    @cached_property
    def _whole(self) -> Matrix:
        pins, ports = selection(self.circuit.pins.node, self.nodes), self.circuit.ports
        across = selection(ports.a, self.nodes) - selection(ports.b, self.nodes)
        leaks = sparse.diags_array(np.where(self.supplied[:-1], 0.0, LEAK_S))
        admittance = sparse.csr_array(
            pins.T @ self.primitive @ pins + across.T @ sparse.diags_array(self.anchoring) @ across + leaks
        )
        admittance.eliminate_zeros()
        return admittance

    @cached_property
    def solved(self) -> IntArray:
        """The nodes that have a voltage: those supplied, and the wires and neutrals that are coupled to them."""
        terms, ports = self._whole.tocoo(), self.circuit.ports
        a, b = np.append(terms.row, ports.a[self.drawing]), np.append(terms.col, ports.b[self.drawing])
        group = groups(self.nodes, a, b)
        return np.flatnonzero(np.isin(group, group[self.supplied[:-1]]))

    @cached_property
    def admittance(self) -> Matrix:
        """The nodal admittance matrix of the solved nodes."""
        return self._whole[self.solved][:, self.solved]

    @cached_property
    def source_current(self) -> ComplexArray:
        """The current into each pin when all nodes have no voltage and the source is at 1 p.u."""
        return -(self.primitive @ np.where(self.pin_element == self.source, self.circuit.pins.emf_v, 0))

    def voltages(self, injected: ComplexArray) -> ComplexArray:
        """Return the voltages that these currents alone give. Both are by node, with ground last."""
        volts = np.zeros(injected.shape, complex)
        try:
            volts[self.solved] = splu(sparse.csc_array(self.admittance)).solve(injected[self.solved])
        except RuntimeError:
            raise LmvError(
                "Part of the circuit has no path to ground, so its voltage is not defined. "
                "Ground it, or give its transformer a ppm_antifloat of 1."
            ) from None
        return volts

    @cached_property
    def no_load_v(self) -> ComplexArray:
        """The voltage of each node with no load, with ground last."""
        return self.voltages(-(selection(self.circuit.pins.node, self.nodes + 1).T @ self.source_current))
