"""The designed network for other tools: commands for OpenDSS, or a pandapower network."""

from models.design.measures import in_order
from models.errors import LmvError
from models.network.phases.model import PhaseNetwork
from tasks.inputs.network import lazy_pandapower as pandapower
from tasks.inputs.network.opendss.replay import stored_script
from tasks.inputs.network.opendss.session import recompiled
from tasks.study.context import Context
from tasks.study.design.opendss_script import OpenDssScript
from tasks.study.design.pandapower_edits import upgraded


def network_file(study: Context) -> tuple[str, str]:
    """Return the name and the text of a file with every measure that the main growth case needs."""
    if study.design is None:
        raise LmvError("Its wires are not designed. Give it `equipment` and no `project`, and run it again.")
    if study.case.figures.no_network:
        raise LmvError("It has no network model to change. Its measures are in upgrades.csv.")
    measures = in_order(part.measure for part in study.design.parts if part.need_year[0] >= 0)
    if isinstance(network := study.case.intact, PhaseNetwork):
        with recompiled(stored_script(network.circuit)) as session:
            return "upgrades.dss", OpenDssScript(session.dss, network, study.design.inventory).text(measures)
    net = upgraded(study.case.net, study.design.inventory, measures)
    return "upgraded.json", pandapower.to_json(net)
