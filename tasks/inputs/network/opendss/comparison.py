"""How far the balanced equivalent is from OpenDSS's own solution, at the model's own load."""

import numpy as np

from models.network.balanced.feeder import Feeder
from models.network.balanced.power_flow import power_flow
from tasks.inputs.loads.demand import nameplate_demand
from tasks.inputs.network.tables import Net, labels, numbers

HEAD_POWER_TOLERANCE = 0.02


def compare_with_opendss(net: Net, feeder: Feeder) -> tuple[dict[str, float], list[str]]:
    """Return the figures and warnings of the comparison. Both are empty for a network that is not OpenDSS's."""
    if "opendss_p_mw" not in net.ext_grid:
        return {}, []
    p, q = nameplate_demand(net, feeder).at(slice(None), feeder.size)
    flows = power_flow(feeder, p, q, numbers(net.ext_grid, "vm_pu") ** 2)
    if not flows.solved.all():
        return {}, [
            "The balanced equivalent has no solution at the model's own load, so it is not compared with OpenDSS."
        ]
    ours, theirs = float(flows.P[0, 0]), float(net.ext_grid.opendss_p_mw.iloc[0])
    hides, figures, parts = False, {"balanced_head_kw": 1e3 * ours, "opendss_head_kw": 1e3 * theirs}, []
    position = {label: row for row, label in enumerate(feeder.branches.label.tolist())}
    for kind, word in (("line", "line"), ("trafo", "transformer")):
        rated = net[kind][numbers(net[kind], "opendss_rating_a", 0.0) > 0]
        if len(rated):
            amps = flows.current_a[[position[label] for label in labels(kind, rated.index)], 0]
            balanced = figures[f"balanced_worst_{kind}_percent"] = float(np.max(100 * amps / rated.opendss_rating_a))
            by_phase = figures[f"opendss_worst_{kind}_percent"] = float(rated.opendss_loading_percent.max())
            hides |= balanced <= 100 < by_phase
            parts.append(
                f"its most loaded {word} is at {balanced:.0f}%, where OpenDSS's worst phase is at {by_phase:.0f}%"
            )
    warnings = [f"This is a balanced equivalent. At the model's own load {'; '.join(parts)}."] if parts else []
    if hides:
        warnings.append("The equivalent hides the overload of a single phase. Set `phases: each` to find and price it.")
    if abs(ours - theirs) > HEAD_POWER_TOLERANCE * abs(theirs):
        warnings.append(
            f"At the model's own load it draws {ours:.4g} MW, and OpenDSS {theirs:.4g} MW. "
            "Look for loads that depend on voltage."
        )
    return figures, warnings
