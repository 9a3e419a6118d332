"""How far the balanced equivalent is from OpenDSS's own solution, at the model's own load."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from models.errors import LmvError
from models.network.balanced.feeder import Feeder
from models.network.balanced.power_flow import power_flow
from tasks.inputs.loads.demand import nameplate_demand
from tasks.inputs.network.tables import Net, labels, numbers

HEAD_POWER_TOLERANCE = 0.02


@contextmanager
def pointing_to_phases(net: Net) -> Iterator[None]:
    """Turn the error for a loop in the balanced equivalent into advice to solve the model by phase."""
    try:
        yield
    except LmvError as error:
        if "opendss_p_mw" not in net.ext_grid or "form a loop" not in str(error):
            raise
        closing = error.problems[0].partition(" form a loop")[0]
        named = {
            label: name
            for kind in ("line", "trafo")
            for label, name in zip(labels(kind, net[kind].index), net[kind].name, strict=True)
        }
        closing = re.sub(r"\w+:\d+", lambda label: named.get(label[0], label[0]), closing)
        raise LmvError(
            f"{closing} form a loop in the balanced equivalent, which must be radial. Set `phases: each`."
        ) from None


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
    figures, parts = {"balanced_head_kw": 1e3 * ours, "opendss_head_kw": 1e3 * theirs}, []
    position = {label: row for row, label in enumerate(feeder.branches.label.tolist())}
    for kind, word in (("line", "line"), ("trafo", "transformer")):
        rated = net[kind][numbers(net[kind], "opendss_rating_a", 0.0) > 0]
        if len(rated):
            amps = flows.current_a[[position[label] for label in labels(kind, rated.index)], 0]
            balanced = figures[f"balanced_worst_{kind}_percent"] = float(np.max(100 * amps / rated.opendss_rating_a))
            by_phase = figures[f"opendss_worst_{kind}_percent"] = float(rated.opendss_loading_percent.max())
            parts.append(
                f"its most loaded {word} is at {balanced:.0f}%, where OpenDSS's worst phase is at {by_phase:.0f}%"
            )
    warnings = [f"This is a balanced equivalent. At the model's own load {'; '.join(parts)}."] if parts else []
    if any(
        figures.get(f"balanced_worst_{kind}_percent", 0) <= 100 < figures.get(f"opendss_worst_{kind}_percent", 0)
        for kind in ("line", "trafo")
    ):
        warnings.append("The equivalent hides the overload of a single phase. Set `phases: each` to find and price it.")
    if abs(ours - theirs) > HEAD_POWER_TOLERANCE * abs(theirs):
        warnings.append(
            f"At the model's own load it draws {ours:.4g} MW, and OpenDSS {theirs:.4g} MW. "
            "Look for loads that depend on voltage."
        )
    return figures, warnings
