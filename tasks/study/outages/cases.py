"""A state as the user's own network with its steps taken, which owes nothing to the arrays that are solved."""

from dataclasses import replace

from models.outages.state import Piece, State
from tasks.inputs.network.islands import Islands
from tasks.inputs.network.switches import element, units, with_steps
from tasks.inputs.network.tables import Net, texts
from tasks.study.case import Case


def net_in(intact: Net, state: State) -> Net:
    net = with_steps(intact, state.steps)
    if not state.outage:
        return net
    kind, index = path = element(state.outage)
    if units(net, path) == 1:
        return with_steps(net, [(state.outage, False)])
    net[kind].loc[index, "parallel"] -= 1
    return net


def piece_case(case: Case, state: State, piece: Piece) -> Case:
    """For an auditor."""
    return replace(
        case,
        network=piece.network,
        demand=piece.share_of(case.demand),
        load_net=lambda: Islands(net_in(case.net, state)).network(piece.source),
        seasons=(),
        nameplate=None if case.nameplate is None else case.nameplate[:, piece.elements],
    )


def device_name(case: Case, label: str) -> str:
    """As the network file has it; empty if it has none."""
    if case.figures.no_network:
        return ""
    kind, index = element(label)
    return str(texts(case.net[kind].loc[[index]], "name")[0])


def called(case: Case, label: str) -> str:
    return f"{label} ({name})" if (name := device_name(case, label)) else label
