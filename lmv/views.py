"""Outcomes, plans and statuses, laid out for a person."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from rich.text import Text

from flows.plan import FeederPlan
from flows.run import Outcome
from lmv.console import complain, nearby, plain, say, show_table, warn
from models.errors import counted, listing
from tasks.freshness import FeederStatus, State
from tasks.recipes import FROM_EARLIER
from tasks.stages import STAGES

if TYPE_CHECKING:
    from tasks.verify import Difference

MOST_ROWS = 40
MOST_NOTES = 20
COLOURS = {State.FRESH: "green", State.STALE: "yellow", State.FAILED: "red", State.NEEDS_COST: "yellow"}


def _figure(value: float | None) -> str:
    return "" if value is None else f"{value:,.0f}"


def show_outcome(outcome: Outcome) -> None:
    rows, currency = outcome.rows, next((one.entry.study.currency for one in outcome.feeders), "$")
    if len(rows) > MOST_ROWS:
        rows.sort(key=lambda row: (row["status"] == "ok", -(row["hours_overloaded"] or 0)))
    figures = {
        "hours_overloaded": "Hours\nover",
        "peak_lmv": "Peak\nLMV\n$/MWh",
        "peak_der_kw": "Peak\nDER\nkW",
        "der_cost": "DER\n$/year",
        "annual_wires_cost": "Wires\n$/year",
    }
    show_table(
        {
            "Feeder": "left",
            "Scenario": "left",
            **dict.fromkeys((header.replace("$", currency) for header in figures.values()), "right"),
            "Verdict": "left",
        },
        (
            [row["feeder"], row["scenario"], *(_figure(row[key]) for key in figures), _short_verdict(row)]
            for row in rows[:MOST_ROWS]
        ),
    )
    if len(rows) > MOST_ROWS:
        say(f"... and {len(rows) - MOST_ROWS:,} more rows in summary.csv.")
    say("")
    _show_warnings(outcome)
    if audited := [row for row in rows if row["audit_current_a"] is not None]:
        worst = max(audited, key=lambda row: row["audit_current_a"])
        say(f"Audit: at each peak hour, pandapower's currents differ by at most {worst['audit_current_a']:.1e} A.")
    stages = sum(map(len, outcome.ran.values()))
    done = f"Ran {counted(stages, 'stage')}." if stages or outcome.failed else "Nothing to run: the results are fresh."
    say(f"{done} Results are in {nearby(outcome.output)}, beginning with summary.csv.")
    if outcome.failed:
        complain(_grouped(outcome.failed.items())[:MOST_NOTES])
        say(f"{counted(len(outcome.failed), 'feeder')} failed. To resume: {outcome.resume}", "bold")


def _short_verdict(row: dict[str, Any]) -> Text:
    if row["status"] == "failed":
        return plain(row["verdict"].split(":")[0] + ".", "red")
    return plain(row["verdict"], "" if row["status"] == "ok" else "yellow")


def _grouped(notes: Iterable[tuple[str, str]]) -> list[str]:
    """A note that many feeders share is shown once."""
    feeders = defaultdict(list)
    for feeder, note in notes:
        feeders[note].append(feeder)
    return [f"{listing(names, 3)}: {note}" for note, names in feeders.items()]


def _show_warnings(outcome: Outcome) -> None:
    notes = _grouped((feeder.name, note) for feeder in outcome.feeders for note in feeder.warnings)
    warn(notes[:MOST_NOTES])
    if len(notes) > MOST_NOTES:
        say(f"... and {len(notes) - MOST_NOTES:,} more warnings in summary.csv.")


def show_plans(plans: list[FeederPlan]) -> None:
    lines = [f"{plan.status.name}: {stage} ({why})" for plan in plans for stage, why in plan.steps.items()]
    if lines:
        say("\n".join(lines))
    complain(f"{plan.status.name}: {plan.blocked}" for plan in plans if plan.blocked)
    say(
        f"Would run {counted(len(lines), 'stage')}, then the report."
        if lines
        else "Nothing to run: the results are fresh."
    )


def show_status(feeders: list[FeederStatus]) -> None:
    """In a large study, feeders that need attention come first."""
    current = Counter(all(stage.state is State.FRESH for stage in one.stages.values()) for one in feeders)
    if len(feeders) > MOST_ROWS:
        feeders = sorted(feeders, key=lambda one: one.stages["procure"].state is State.FRESH)
    show_table(
        dict.fromkeys(("Feeder", *STAGES), "left"),
        (
            [one.name, *(plain(stage.state, COLOURS.get(stage.state, "")) for stage in one.stages.values())]
            for one in feeders[:MOST_ROWS]
        ),
    )
    if len(feeders) > MOST_ROWS:
        say(f"... and {len(feeders) - MOST_ROWS:,} more. Narrow it with --feeder, or use --json.")
    say("")
    reasons = _grouped((one.name, reason) for one in feeders for reason in _reasons(one))
    for reason in reasons[:MOST_NOTES]:
        say(reason)
    say(f"{current[True]:,} of {counted(len(feeders), 'feeder')} fresh.")


def _reasons(feeder: FeederStatus) -> list[str]:
    """Each cause once. A stage that is stale only because of an earlier one goes without saying."""
    reasons: dict[str, str] = {}
    for name, stage in feeder.stages.items():
        if stage.why and stage.why not in reasons and not (reasons and stage.why.startswith(FROM_EARLIER)):
            reasons[stage.why] = f"{name}: {stage.state}, {stage.why}"
    return list(reasons.values())


def show_differences(differences: list[Difference]) -> None:
    if not differences:
        return
    show_table(
        {
            "Feeder": "left",
            "Check": "left",
            "Against": "left",
            "Cases": "right",
            "Largest": "right",
            "Tolerance": "left",
            "": "left",
        },
        (
            [
                one.feeder,
                one.check.name,
                one.against,
                len(one.values),
                "no answer" if one.largest == float("inf") else f"{one.largest:.1e}",
                f"{one.check.tolerance:g} {one.check.unit}",
                plain("ok", "green") if one.passes else plain("FAIL", "bold red"),
            ]
            for one in differences
        ),
    )
    failing = sorted({one.feeder for one in differences if not one.passes})
    say(
        f"\nPast tolerance: {listing(failing)}. Do not rely on these results." if failing else "\nAll within tolerance."
    )
