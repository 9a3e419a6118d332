"""A feeder with the feeders that its ties reach, as one network and one demand."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import networkx as nx
import numpy as np
import pandas as pd

from models.arrays import BoolArray, IntArray
from models.network.demand import Demand
from models.network.interface import Network
from tasks.inputs.catalog.schema import Settings
from tasks.inputs.network.islands import Islands, subnetwork
from tasks.inputs.network.switches import Switch, with_steps
from tasks.inputs.network.tables import BUS_COLUMNS, INJECTIONS, Net, in_service, integers
from tasks.study.case import Case
from tasks.study.seasons import WHOLE_YEAR, season_ratings


class AreaFeeder(NamedTuple):
    """One feeder as its own study has it, with nothing out."""

    ext_grid: int
    settings: Settings
    case: Case


class AreaPeriod(NamedTuple):
    """A set of hours in which no feeder of the area changes its ratings or its switching."""

    name: str
    season: str  # the first feeder's
    hours: BoolArray
    net: Net
    networks: list[Network]  # by feeder


def within_reach(islands: Islands, ext_grid: int, switches: list[Switch], ties: int) -> tuple[list[int], IntArray]:
    """Return the other ext_grids that at most `ties` open switches in a row lead to, and the dead buses on the way.

    A dead bus with a load or a generator is no way, as the study has left those out.
    """
    net, home = islands.net, int(islands.part_of(integers(islands.net.ext_grid.loc[[ext_grid]], "bus"))[0])
    grids = islands.part_of(integers(net.ext_grid.loc[islands.ext_grids], "bus")).tolist()
    source = dict(zip(grids, islands.ext_grids, strict=True))
    loaded = np.concatenate([integers(in_service(net[kind]), "bus") for kind in INJECTIONS])
    barred = set(islands.part_of(np.append(loaded, net.bus.index.difference(in_service(net.bus).index))).tolist())
    graph = nx.Graph([islands.part_of(np.array(switch.buses)).tolist() for switch in switches if not switch.closed])
    graph.add_node(home)
    graph.remove_nodes_from(barred - source.keys())
    near = nx.single_source_shortest_path_length(graph, home, ties)
    buses = net.bus.index.to_numpy(np.int64)
    spare = buses[np.isin(islands.part_of(buses), [part for part in near if part not in source])]
    return sorted(source[part] for part in near if part in source and part != home), spare


@dataclass(frozen=True, eq=False)
class Area:
    whole: Net
    feeders: list[AreaFeeder]  # the feeder under study comes first
    spare: IntArray  # buses that only switching makes live

    @cached_property
    def buses(self) -> IntArray:
        return np.sort(np.concatenate([self.spare, *(feeder.case.network.buses.label for feeder in self.feeders)]))

    @cached_property
    def demand(self) -> Demand:
        """The demand of all feeders. Each `node` is in its own feeder's network; neighbours get the lowest labels."""
        parts, rows, count = [], 0, -self.feeders[0].case.demand.label.min(initial=0)
        for number, demand in enumerate(feeder.case.demand for feeder in self.feeders):
            label = -1 - count - np.arange(len(demand.label)) if number else demand.label
            parts.append(
                demand._replace(label=label, p_profile=demand.p_profile + rows, q_profile=demand.q_profile + rows)
            )
            rows, count = rows + len(demand.profiles), count + len(demand.label) * bool(number)
        return Demand._make(map(np.concatenate, zip(*parts, strict=True)))

    @cached_property
    def injections(self) -> dict[str, pd.DataFrame]:
        """Each kind's table, in the order of the demand. A neighbour's nameplates are those of the study's year."""
        by_kind = {}
        for kind, sign in INJECTIONS.items():
            tables = [self.feeders[0].case.net[kind]]
            for case in (feeder.case for feeder in self.feeders[1:]):
                p_mw, q_mvar = (
                    sign * size[case.demand.table == kind] for size in (case.demand.p_mw, case.demand.q_mvar)
                )
                tables.append(case.net[kind].assign(p_mw=p_mw, q_mvar=q_mvar, scaling=1.0))
            joined = pd.concat([table for table in tables if len(table)] or tables[:1])
            by_kind[kind] = joined.set_axis(self.demand.label[self.demand.table == kind])
        return by_kind

    @cached_property
    def element_bus(self) -> IntArray:
        """The position of the bus of each element of the demand."""
        position = np.empty(len(self.demand.label), np.int64)
        for kind, table in self.injections.items():
            position[self.demand.table == kind] = np.searchsorted(self.buses, integers(table, "bus"))
        return position

    def periods(self) -> Iterator[AreaPeriod]:
        first, hours = self.feeders[0], np.arange(len(self.feeders[0].case.time))
        seasons = [np.argmax([part.holds(hours) for part in feeder.case.variants], axis=0) for feeder in self.feeders]
        combinations, which = np.unique(seasons, axis=1, return_inverse=True)
        for number, combination in enumerate(combinations.T.tolist()):
            variants = [feeder.case.variants[k] for feeder, k in zip(self.feeders, combination, strict=True)]
            season, net = season_ratings(self.whole, first.settings, variants[0].name)
            for feeder, variant in zip(self.feeders, variants, strict=True):
                planned = feeder.case.figures.reconfiguration
                if done := planned.get(variant.name) or planned.get(WHOLE_YEAR):
                    net = with_steps(net, [(device, device in done.close) for device in (*done.open, *done.close)])
            is_split = (combinations[0] == combination[0]).sum() > 1
            name = ", ".join(filter(None, (part.name for part in variants))) if is_split else variants[0].name
            networks = [feeder.case.varied(part).network for feeder, part in zip(self.feeders, variants, strict=True)]
            yield AreaPeriod(name, season, which.ravel() == number, self._cut(net), networks)

    def narrowed(self, period: AreaPeriod, feeders: list[int]) -> AreaPeriod:
        """Cut a period of a wider area down to this one, whose feeders have those positions in it."""
        return period._replace(net=self._cut(period.net), networks=[period.networks[k] for k in feeders])

    def _cut(self, whole: Net) -> Net:
        """Return the area's part of a network, with every line and transformer that touches it, in service or not."""
        branches = {kind: whole[kind] for kind in ("line", "trafo")}
        for kind, table in branches.items():
            branches[kind] = table[np.isin([integers(table, end) for end in BUS_COLUMNS[kind]], self.buses).any(axis=0)]
        net = subnetwork(whole, self.buses, [feeder.ext_grid for feeder in self.feeders], branches)
        net.update(self.injections)
        return net
