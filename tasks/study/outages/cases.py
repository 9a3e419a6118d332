"""A state of the network rebuilt from the user's own tables, so that an audit does not rest on the solved arrays."""

from dataclasses import replace

from models.network.outages.state import Island, OutageState
from tasks.inputs.network.islands import Islands
from tasks.inputs.network.switches import element, units, with_steps
from tasks.inputs.network.tables import Net, texts
from tasks.study.case import Case
from tasks.study.figures import titled


def net_in(intact: Net, state: OutageState) -> Net:
    net = with_steps(intact, state.steps)
    if not state.outage:
        return net
    kind, index = path = element(state.outage)
    if units(net, path) == 1:
        return with_steps(net, [(state.outage, False)])
    net[kind].loc[index, "parallel"] -= 1
    return net


def island_case(case: Case, state: OutageState, island: Island) -> Case:
    """Return one island of a state as a case of its own, for an audit."""
    return replace(
        case,
        network=island.network,
        demand=island.share_of(case.demand),
        load_net=lambda: Islands(net_in(case.net, state)).network(island.source),
        seasons=(),
        nameplate=None if case.nameplate is None else case.nameplate[:, island.elements],
    )


def device_name(case: Case, label: str) -> str:
    """Return a device's name in the network file, which is empty if it has none.

    A line that switching has cut off at both ends is no longer in the island's tables, and neither are its switches.
    The line is still among the branches, which have its name. Its switches go by their labels.
    """
    if case.figures.no_network:
        return ""
    kind, index = element(label)
    if index in case.net[kind].index:
        return str(texts(case.net[kind].loc[[index]], "name")[0])
    branches = case.network.branches
    return str(next(iter(branches.name[branches.label == label]), ""))


def called(case: Case, label: str) -> str:
    return titled(label, device_name(case, label))
