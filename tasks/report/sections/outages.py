"""What each outage does, the switching that restores load after it, and the network as that leaves it."""

from typing import Any

import numpy as np

from models.errors import counted, listing
from models.outages.secured import SecuredNetwork
from models.outages.state import State
from tasks.report.restored_map import restored_map
from tasks.report.sections.content import Content, Findings
from tasks.report.tables import Rows
from tasks.study.context import Context
from tasks.study.outages.cases import called, device_name


def outages(found: Findings) -> Content | None:
    context = found.context
    if "outage" not in (scan := context.result("scan")).dims:
        return None
    stored = scan[[name for name in scan.data_vars if "outage" in scan[name].dims]].load()
    networks = {one.name: part.network for one, part in context.variants if isinstance(part.network, SecuredNetwork)}
    rows, steps, views = [], [], []
    for k, label in enumerate(stored.outage.to_numpy().tolist()):
        one = stored.isel(outage=k)
        overload = one.outage_overload_a.to_series().pipe(lambda amps: amps[amps > 0]).sort_values(ascending=False)
        rows.append(
            {
                "outage": label,
                "name": device_name(context.case, label),
                "overloads": listing(overload.index, 4),
                "overload_a": overload.max() if len(overload) else None,
                "hours_overloaded": int(one.outage_hours_overloaded),
                "max_loading_percent": float(one.outage_max_loading_percent),
                "min_voltage_pu": float(one.outage_min_voltage_pu),
                "unserved_kw": float(one.unserved_kw),
                "unserved_mwh": float(one.unserved_mwh),
                "note": _note(int(one.outage_hours_unsolved), [own.states[k + 1] for own in networks.values()]),
            }
        )
        for seasons, state in (
            ()
            if context.case.figures.no_network
            else _distinct({name: own.states[k + 1] for name, own in networks.items()})
        ):
            steps += _steps(context, state, seasons)
            views.append((f"{called(context.case, label)} out" + f", {seasons}" * bool(seasons), state, overload))
    words = {"repair_hours": next(iter(networks.values())).repair_hours}
    if not views:
        return Content(tables={"outages": rows}, words=words)
    views.sort(key=lambda view: (-max(view[2], default=0.0), not view[1].lost.any()))
    chart, script = restored_map(context, [(state, overload.index.tolist()) for _, state, overload in views])
    return Content(
        tables={"outages": rows, "restoration": steps},
        charts={"restored": chart},
        words=words | {"views": [title for title, _, _ in views]},
        script=script,
    )


def _note(unsolved: int, states: list[State]) -> str | None:
    notes = [f"No solution in {counted(unsolved, 'hour')}."] * bool(unsolved)
    notes += ["The best switching found; not every way was tried."] * (not all(one.proven for one in states))
    return " ".join(notes) or None


def _distinct(by_season: dict[str, State]) -> list[tuple[str, State]]:
    """Each way of switching with the seasons in which it holds, which are left out if it holds in all."""
    groups: dict[Any, list[str]] = {}
    for season, state in by_season.items():
        groups.setdefault((state.steps, np.packbits(state.lost > 0).tobytes()), []).append(season)
    return [(listing(own) * (len(groups) > 1), by_season[own[0]]) for own in groups.values()]


def _steps(context: Context, state: State, seasons: str) -> Rows:
    actions = [("Isolate", state.outage), *(("Close" if step.close else "Open", step.device) for step in state.steps)]
    shared = {"outage": state.outage, "season": seasons or None}
    return [
        shared | {"step": number, "action": action, "device": device, "name": device_name(context.case, device)}
        for number, (action, device) in enumerate(actions if state.steps else (), 1)
    ]
