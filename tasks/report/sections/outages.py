"""What each outage does, the switching that restores load after it, and the network as that leaves it."""

from models.errors import counted, listing
from tasks.report.restored_map import restored_map
from tasks.report.sections.content import Content, Findings
from tasks.report.tables import Rows
from tasks.study.context import Context
from tasks.study.figures import Outage, ScanFigures
from tasks.study.outages.cases import device_name
from tasks.study.outages.restored import RestoredNetwork, restored_networks


def outages(findings: Findings) -> Content | None:
    context = findings.context
    if "outage" not in (scan := context.result("scan")).dims:
        return None
    stored = scan[[name for name in scan.data_vars if "outage" in scan[name].dims]].load()
    described, rows, steps, views = ScanFigures.of(scan.attrs).outages, [], [], []
    for k, label in enumerate(stored.outage.to_numpy().tolist()):
        outage = stored.isel(outage=k)
        overload = outage.outage_overload_a.to_series().pipe(lambda amps: amps[amps > 0]).sort_values(ascending=False)
        rows.append(
            {
                "outage": label,
                "name": device_name(context.case, label),
                "overloads": listing(overload.index, 4),
                "overload_a": overload.max() if len(overload) else None,
                "hours_overloaded": int(outage.outage_hours_overloaded),
                "max_loading_percent": float(outage.outage_max_loading_percent),
                "min_voltage_pu": float(outage.outage_min_voltage_pu),
                "unserved_kw": float(outage.unserved_kw),
                "unserved_mwh": float(outage.unserved_mwh),
                "note": _note(described[label]),
            }
        )
        networks = [] if context.case.figures.no_network else restored_networks(context, k)
        for restored in networks:
            seasons = listing(restored.seasons) * (len(networks) > 1)
            steps += _steps(context, restored, seasons)
            views.append((f"{described[label].called} out" + f", {seasons}" * bool(seasons), restored, overload))
    words = {"repair_hours": context.case.repair_hours}
    if not views:
        return Content(tables={"outages": rows}, words=words)
    views.sort(key=lambda view: (-max(view[2], default=0.0), not view[1].sheds_load))
    chart, script = restored_map(context, [(restored, overload.index.tolist()) for _, restored, overload in views])
    return Content(
        tables={"outages": rows, "restoration": steps},
        charts={"restored": chart},
        words=words | {"views": [title for title, _, _ in views]},
        script=script,
    )


def _note(outage: Outage) -> str | None:
    proven = all(restoration.proven for restoration in outage.restoration.values())
    notes = [f"No solution in {counted(outage.hours_unsolved, 'hour')}."] * bool(outage.hours_unsolved)
    notes += ["The best switching found; not every way was tried."] * (not proven)
    return " ".join(notes) or None


def _steps(context: Context, restored: RestoredNetwork, seasons: str) -> Rows:
    actions = [("Close" if close else "Open", device) for device, close in restored.steps]
    shared = {"outage": restored.outage, "season": seasons or None}
    return [
        shared | {"step": number, "action": action, "device": device, "name": device_name(context.case, device)}
        for number, (action, device) in enumerate([("Isolate", restored.outage), *actions] if actions else (), 1)
    ]
