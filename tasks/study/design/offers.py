"""Every measure that the table of equipment makes possible on a feeder."""

import re
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from models.arrays import BoolArray, FloatArray, IntArray
from models.design.measures import REGULATOR_BAND, Inventory, Measure, position
from models.network.parts import PHASES
from models.network.phases.circuit import GROUND
from models.network.phases.model import PhaseNetwork
from tasks.inputs.catalog.equipment import Equipment
from tasks.study.context import Context
from tasks.study.scope import SERVICE_KV

MOST_PLACES = 48  # for each of capacitors and regulators
TRIAL_WORK, FEWEST_TRIED = 12_000, 6  # the places for each kind that is tried in the power flow, times the sites
SMALL_FEEDER, NEAR_ITS_RATING = 200, 0.9  # with more branches and no voltage need, only those so loaded are rebuilt
MOST_RELIEF = 0.25  # of a branch's peak, that other measures could take off it
EARTH_OHM_PER_KM = 0.06  # Carson's resistance of the way back, which a line of one wire has within its own
IDEAL_OHM = 1e-4j  # by phase, a route must have some impedance
SWITCH_OHM = 0.01  # a line of no known length and less impedance is a switch
REGULATOR_REACTANCE = 0.01  # p.u. on its rating, or on four times its load; pandapower cannot solve a tap with none
SET_POINT_RISES = [step / 200 for step in range(-12, 13) if step]
MOST_ADDED = 4  # new feeders, or banks, for one asset with no model
BANK_NAME = re.compile(r"(?i)\b(bank|bk|transformer|xfmr|substation)(\b|\d)")


class Stress(NamedTuple):
    """The worst of all years, with nothing built."""

    peak_a: FloatArray  # by branch
    loading: FloatArray  # by branch, as a share of its rating
    off_voltage: bool


def cost_of(row: Equipment, km: float) -> float:
    """Return NaN if the cost goes by a length that is not known."""
    if not row.cost_per_km:
        return row.cost or 0.0
    return (row.cost or 0.0) + row.cost_per_km * km if km > 0 or (km == 0 and row.cost) else np.nan


def offer(row: Equipment, action: str, place: str, branch: int = -1, bus: int = -1) -> Measure:
    """Return a row's measure at its fixed cost, for the caller to size."""
    return Measure(row.kind, row.name, action, row.cost or 0.0, int(branch), int(bus), place=place)


class Offers:
    def __init__(self, study: Context, inventory: Inventory, stress: Stress) -> None:
        self.study, self.inventory, self.stress, self.network = study, inventory, stress, study.network
        self.branches, self.loading, self.kv = study.network.branches, study.settings.design.loading, inventory.bus_kv
        self.near, self.far = inventory.ends
        self.by_phase = study.case.intact if isinstance(study.case.intact, PhaseNetwork) else None

    def all(self) -> list[Measure]:
        if self.study.case.figures.no_network:
            return list(self._added_capacity())
        kinds = self._lines, self._transformers, self._capacitors, self._regulators, self._settings, self._swaps
        return [measure for kind in (*kinds, self._feeders, self._transfers) for measure in kind()]

    def _rows(self, kind: str, kv: float = 0.0, phases: int = 0, underground: bool | None = None) -> list[Equipment]:
        """Return the rows of a kind that fit a place."""
        placement = None if underground is None else "underground" if underground else "overhead"
        return [
            row
            for row in self.study.settings.equipment
            if row.kind == kind
            and (row.max_kv or np.inf) >= kv * (1 - 1e-6)
            and (not phases or row.phases in (None, phases))
            and (not placement or row.placement in (None, placement))
        ]

    def fitting(self, kind: str, k: int) -> list[Equipment]:
        underground = bool(self.inventory.underground[k]) if kind == "line" else None
        return self._rows(kind, max(self.kv[self.near[k]], self.kv[self.far[k]]), self.inventory.phases[k], underground)

    @cached_property
    def _rebuildable(self) -> BoolArray:
        stress = self.stress
        everywhere = stress.off_voltage or len(stress.loading) <= SMALL_FEEDER
        return self.study.scope.branches & ((stress.loading > NEAR_ITS_RATING) | everywhere)

    @cached_property
    def _on_primary(self) -> BoolArray:
        """By bus: it is the feeder's own, and no service. In a network of low voltage alone, every bus is."""
        is_own = np.isin(self.network.buses.label, self.study.case.intact.buses.label) & self.study.scope.buses
        at_service_level = self.kv < SERVICE_KV
        return is_own & (~at_service_level | ~(self.inventory.is_line & ~at_service_level[self.near]).any())

    def _places(self, candidates: BoolArray, buses: IntArray, most: int) -> list[int]:
        """Return the candidates; or if they are too many, so many that lie evenly over the part that is in need."""
        if candidates.sum() > most and not self.stress.off_voltage:
            outline, behind = self.network.outline, np.zeros(self.network.outline.size, bool)
            for node in np.unique(outline.branch_node[self.stress.loading > 1]).tolist():
                behind |= outline.fed_through(node)
            candidates = candidates & behind[self.network.buses.node[buses]]
        places = np.flatnonzero(candidates)
        if len(places) <= most:
            return places.tolist()
        # Places that carry more matter more, so the picks lie evenly by the load that passes them.
        places = places[np.argsort(self.network.buses.node[buses[places]], kind="stable")]
        feeding = self.inventory.feeding_branch[self.network.buses.node[buses[places]]]
        weight = np.cumsum(self.stress.peak_a[feeding] * self.branches.mva_per_a[feeding] * (feeding >= 0) + 1e-9)
        return np.unique(places[np.searchsorted(weight, (np.arange(most) + 0.5) / most * weight[-1])]).tolist()

    @property
    def _most_tried(self) -> int:
        return int(
            np.clip(TRIAL_WORK // (len(self.network.sites) * len(self.study.case.states)), FEWEST_TRIED, MOST_PLACES)
        )

    def _could_carry(self, k: int, rating_a: float) -> bool:
        return self.loading * rating_a >= (1 - MOST_RELIEF) * self.stress.peak_a[k] or len(self.study.case.states) > 1

    def _new_ohm(self, row: Equipment, k: int, km: float, circuits: int) -> complex:
        """Return the impedance of a section with this conductor. By phase it keeps its geometry and its reactance."""
        old, phases = self.inventory.ohm[k], self.inventory.phases[k]
        if not (old and km > 0):
            return complex(old)
        km *= 1 / circuits if self.by_phase else 3 / phases / circuits
        earth = EARTH_OHM_PER_KM * (bool(self.by_phase) and phases == 1)
        r = old.real if row.r_ohm_per_km is None else (row.r_ohm_per_km + earth) * km
        return complex(r, old.imag if row.x_ohm_per_km is None or self.by_phase else row.x_ohm_per_km * km) or old

    def _lines(self) -> Iterator[Measure]:
        inventory = self.inventory
        for k in np.flatnonzero(inventory.is_line & self._rebuildable).tolist():
            km, circuits, old_ohm, offers = self.branches.length_km[k], int(inventory.circuits[k]), inventory.ohm[k], []
            rows = self.fitting("line", k) if old_ohm or not self.by_phase else []
            for row, times in product(rows, range(1, self.study.settings.design.circuits + 1)):
                cost, ohm = times * circuits * cost_of(row, km), self._new_ohm(row, k, km, circuits) / times
                rating_a = times * (row.ampacity_a or 0.0) * inventory.rating_factor[k]
                is_larger = rating_a > self.branches.ampacity_a[k]
                is_stiffer = (ohm.real < old_ohm.real or ohm.imag < old_ohm.imag) and self._could_carry(k, rating_a)
                if np.isfinite(cost) and (is_larger or is_stiffer):
                    action = "reconductor" if times == 1 else f"rebuild with {times * circuits} circuits"
                    line = offer(row, action, f"branch {k}", k)
                    offers.append(line._replace(cost=cost, size=times, ohm=ohm, rating_a=rating_a, keeps=np.inf))
            yield from _undominated(offers)

    @cached_property
    def _at_substation(self) -> BoolArray:
        """By branch: it is a transformer down to the primary, and every load lies behind its high side."""
        buses, outline = self.network.buses, self.network.outline
        loads = outline.downstream_sum(np.bincount(buses.node, buses.has_load, outline.size).astype(float))
        steps_down = (self.kv[self.near] > 1.2 * self.kv[self.far]) & self._on_primary[self.far]
        return np.isfinite(self.inventory.nameplate_kva) & steps_down & (loads[buses.node[self.near]] == loads[0])

    def _transformers(self) -> Iterator[Measure]:
        """A unit beside the old one has its per-unit impedance, so the two are loaded alike."""
        inventory = self.inventory
        for k in np.flatnonzero(np.isfinite(inventory.nameplate_kva) & self._rebuildable).tolist():
            old_kva, units, per_kva = inventory.nameplate_kva[k], int(inventory.circuits[k]), inventory.rating_factor[k]
            for row in self.fitting("transformer", k) + self.fitting("bank", k) * bool(self._at_substation[k]):
                kva, beside = row.rating_kva or 0.0, offer(row, "add a unit beside it", f"branch {k}", k)
                size = 1 + kva / old_kva
                yield beside._replace(size=size, rating_a=size * old_kva * per_kva, keeps=size, reluctance=1.0)
                if row.kind != "bank" and (new_kva := units * kva) > old_kva:
                    replacing = beside._replace(action="replace", cost=units * beside.cost, keeps=np.inf)
                    yield replacing._replace(size=new_kva / old_kva, rating_a=new_kva * per_kva)

    def _capacitors(self) -> Iterator[Measure]:
        phases = self.network.sites.counts if self.by_phase else np.full(len(self.kv), 3)
        fits = np.array([bool(self._rows("capacitor", *place)) for place in zip(self.kv, phases, strict=True)])
        candidates = fits & self._on_primary & (self.network.buses.node > 0)
        for bus in self._places(candidates, np.arange(len(self.kv)), MOST_PLACES):
            for row in self._rows("capacitor", self.kv[bus], phases[bus]):
                capacitor = offer(row, "add a fixed capacitor", f"capacitor {bus}", bus=bus)
                yield capacitor._replace(size=(row.rating_kva or 0.0) / 1e3)

    @cached_property
    def _plain_lines(self) -> BoolArray:
        """By branch: it is a lone line of the primary. By phase it has no neutral wire, and no control reads it."""
        plain = self.inventory.is_lone_line & self._on_primary[self.near] & (self.inventory.ohm != 0)
        if not self.by_phase:
            return plain
        circuit, sites = self.by_phase.circuit, self.by_phase.layout.site_nodes
        watched = circuit.elements.label[circuit.pin_element[circuit.sensors.pin[circuit.sensors.per_amp != 0]]]
        width = dict(zip(circuit.elements.label.tolist(), circuit.elements.width.tolist(), strict=True))
        plain &= self.network.conductors.counts == [width[label] for label in self.branches.label.tolist()]
        grounded = ~np.isin(self.network.buses.label, sites.bus[sites.b != GROUND])
        return plain & ~np.isin(self.branches.label, watched) & grounded[self.near]

    def _regulators(self) -> Iterator[Measure]:
        """Of equal places the furthest out is preferred, as it leaves the least drop behind it."""
        candidates = self._plain_lines & (np.abs(self.inventory.ohm) > 1e-6 * self.kv[self.near] ** 2)
        candidates[candidates] = [bool(self.fitting("regulator", k)) for k in np.flatnonzero(candidates).tolist()]
        carried = self.stress.peak_a * self.branches.mva_per_a
        for k in self._places(candidates, self.far, MOST_PLACES):
            for row in self.fitting("regulator", k):
                rating_a = row.ampacity_a or (row.rating_kva or np.inf) / 1e3 / self.branches.mva_per_a[k]
                mva = self.branches.mva_per_a[k] * min(rating_a, max(4 * self.stress.peak_a[k], 1.0))
                ohm = 0j if self.by_phase else 1j * REGULATOR_REACTANCE * self.kv[self.near[k]] ** 2 / mva
                low, high = self.network.voltage_limits_pu[:, position(self.network.sites.owner, self.far[k])]
                held = np.linspace(high - REGULATOR_BAND, low + REGULATOR_BAND, 5)[:4].round(3)
                for pu in held.tolist() if self._could_carry(k, rating_a) else ():
                    action, reluctance = f"add a regulator that holds {pu:.3f} p.u.", carried[k] / carried.max()
                    regulator = offer(row, action, f"regulator {k}", k, self.near[k])._replace(claims=(f"start {k}",))
                    yield regulator._replace(size=pu, ohm=ohm, rating_a=rating_a, reluctance=reluctance)

    def _settings(self) -> Iterator[Measure]:
        places = [(-1, int(self.network.buses.node.argmin()))] * (self.network.root_voltage_pu is not None)
        places += [(k, -1) for k in np.flatnonzero(self.inventory.is_regulated).tolist()]
        for row in sorted(self._rows("setting"), key=lambda row: row.cost or 0.0)[:1]:
            for (k, bus), rise in product(places, SET_POINT_RISES):
                action = f"{'raise' if rise > 0 else 'lower'} the set point by {abs(rise):.1%}"
                setting = offer(row, action, f"setting {k}", k, bus)
                yield setting._replace(size=rise, reluctance=abs(rise) / max(SET_POINT_RISES))

    def _swaps(self) -> Iterator[Measure]:
        sites, conductors = self.network.sites, self.network.conductors
        if sites.phase is None or conductors.phase is None or not self._rows("phase_swap"):
            return
        laterals = self._plain_lines & (conductors.counts == 1) & (sites.counts[self.near] > 1)
        for k in self._places(laterals & (sites.counts[self.far] == 1), self.far, self._most_tried):
            bus, old = self.near[k], conductors.phase[conductors.owner == k][0]
            for row in sorted(self.fitting("phase_swap", k), key=lambda row: row.cost or 0.0)[:1]:
                for phase in set(sites.phase[sites.owner == bus].tolist()) - {old}:
                    action = f"move the lateral from phase {PHASES[old]} to phase {PHASES[phase]}"
                    yield offer(row, action, f"swap {k}", k, bus)._replace(size=phase, claims=(f"start {k}",))

    def _from_substation(self, k: int) -> list[int]:
        """Return the lines from the far end of a line up to the substation; none if they end at another transformer."""
        route = self.inventory.route(self.far[k])
        level = [branch for branch in route if abs(self.kv[self.near[branch]] / self.kv[self.far[k]] - 1) < 0.2]
        if level != route[: len(level)] or not self._at_substation[route[len(level) :][:1]].all():
            return []
        return [branch for branch in level if self.inventory.is_line[branch]]

    def _feeders(self) -> Iterator[Measure]:
        inventory, largest_a = self.inventory, max((self._feeder_a(row, 0) for row in self._rows("feeder")), default=0)
        candidates = self._plain_lines & (inventory.phases == 3) & (self.stress.peak_a > 0) & (largest_a > 0)
        candidates[candidates] = [
            any(self._could_carry(k, self._feeder_a(row, k)) for row in self.fitting("feeder", k))
            for k in np.flatnonzero(candidates).tolist()
        ]
        for k in self._places(candidates, self.far, self._most_tried):
            if len(route := self._from_substation(k)) < 2:
                continue
            km = self.branches.length_km[route]
            km[np.isnan(km) & (np.abs(inventory.ohm[route]) < SWITCH_OHM)] = 0.0
            start, underground = self.near[route[-1]], inventory.underground[route].all()
            for row in self._rows("feeder", self.kv[start], 3, bool(underground)):
                ohm = sum(self._new_ohm(row, branch, length, 1) for branch, length in zip(route, km, strict=True))
                if np.isfinite(cost := cost_of(row, km.sum())):
                    action = "open it, and feed what lies behind it by a new circuit from the substation"
                    yield offer(row, action, f"branch {k}", k, start)._replace(
                        cost=cost,
                        far_bus=self.far[k],
                        size=0.0,
                        ohm=ohm,
                        mutual_ohm=inventory.mutual_ohm[route].sum(),
                        rating_a=self._feeder_a(row, k),
                        keeps=np.inf,
                        claims=(f"start {k}", f"route {k}"),
                    )

    def _transfers(self) -> Iterator[Measure]:
        """Two that share a line exclude each other, and so do two that load one neighbour."""
        inventory, buses, labels = self.inventory, self.network.buses.label, self.branches.label
        growth = np.nanmax([1.0, *(year.load_factor for years in self.study.futures.values() for year in years)])
        rows = sorted(self._rows("transfer"), key=lambda row: row.cost or 0.0)[:1]
        for row, way in product(rows, self.study.case.figures.transfers or ()):
            k, end = position(labels, way.opened), position(buses, way.end)
            start = self._ideal_source(k) if way.start is None else position(buses, way.start)
            route = inventory.route(end)
            if start < 0 or k not in route or growth > (way.most_load_factor or np.inf):
                continue
            reversed_lines = route[: route.index(k) + 1]
            if not (self._plain_lines & (inventory.phases == 3))[k] or not inventory.is_line[reversed_lines].all():
                continue
            if self.by_phase and not self._has_three_wires(way.tie, end):
                continue
            loop = set(route) ^ set(inventory.route(start))
            claims = [*(f"route {line}" for line in loop), *(f"start {line}" for line in reversed_lines)]
            whither = "another part of the feeder" if way.neighbour is None else f"ext_grid {way.neighbour}"
            transfer = offer(row, f"open it and close {way.tie}, to move load to {whither}", f"branch {k}", k, start)
            yield transfer._replace(
                far_bus=end,
                size=way.charging_mvar,
                ohm=complex(way.r_ohm, way.x_ohm) or (IDEAL_OHM if self.by_phase else 0j),
                tie=way.tie,
                to_neighbour=way.start is None,
                rating_a=way.ampacity_a or np.inf,
                keeps=np.inf,
                claims=(*claims, f"to {way.tie if way.neighbour is None else way.neighbour}"),
            )

    def _ideal_source(self, k: int) -> int:
        """Return the bus that stands for a neighbour: the source, or by phase the substation's bus; −1 for none."""
        if not self.by_phase:
            return int(self.network.buses.node.argmin())
        return int(self.near[route[-1]]) if (route := self._from_substation(k)) else -1

    def _has_three_wires(self, tie: str, end: int) -> bool:
        assert self.by_phase is not None
        elements = self.by_phase.circuit.elements
        return bool(elements.width[position(elements.label, tie)] == 3 == self.network.sites.counts[end])

    def _feeder_a(self, row: Equipment, k: int) -> float:
        return row.ampacity_a or (row.rating_kva or 0.0) / 1e3 / self.branches.mva_per_a[k]

    def is_bank(self, k: int) -> bool:
        """Tell whether an asset with no model is a bank: it feeds others, has a firm rating, or is called one."""
        row = self.study.settings.assets[k]
        feeds_others = (self.near == self.far[k]).any()
        return bool(feeds_others or row.firm_rating_mw or row.firm_rating_mva or BANK_NAME.search(row.feeder))

    def _added_capacity(self) -> Iterator[Measure]:
        """A lone asset takes a bank too if the table has no feeder. It has no length, so only fixed costs serve."""
        for k in np.flatnonzero(self.stress.loading > 1).tolist():
            kind = "bank" if self.is_bank(k) or not self._rows("feeder") else "feeder"
            for row in self._rows(kind, self.study.settings.assets[k].kv):
                for number in range(MOST_ADDED) if np.isfinite(cost_of(row, np.nan)) else ():
                    added = offer(row, f"add a {kind}", f"{kind} {k} {number}", k)
                    yield added._replace(added_a=self._feeder_a(row, k), reluctance=number / MOST_ADDED)


def _undominated(offers: Sequence[Measure]) -> list[Measure]:
    """Leave out each conductor that another matches in cost, rating, resistance and reactance."""
    kept: list[Measure] = []
    for line in sorted(offers, key=lambda line: (line.cost, -line.rating_a, abs(line.ohm))):
        if not any(
            other.rating_a >= line.rating_a and other.ohm.real <= line.ohm.real and other.ohm.imag <= line.ohm.imag
            for other in kept
        ):
            kept.append(line)
    return kept
