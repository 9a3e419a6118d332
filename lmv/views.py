"""Outcomes, plans and statuses, laid out for a person."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING

from rich.text import Text

from lmv.console import complain, nearby, plain, say, show_table, warn
from models.errors import counted, listing
from tasks.commands.plan import FeederPlan
from tasks.commands.run import RunOutcome
from tasks.report.page_file import page_tables
from tasks.report.summary import has_need, rank, summary_rows
from tasks.report.tables import DECLARED, TABLES, TEXT, Row, Rows, written
from tasks.store.cache_keys import FROM_EARLIER
from tasks.store.freshness import FeederStatus, State
from tasks.store.workspace import Workspace
from tasks.study.stages import REPORT, STAGES

if TYPE_CHECKING:
    from tasks.commands.verify import CheckResult

MOST_ROWS = 40
MOST_NOTES = 20
COLOURS: dict[str, str] = {State.FRESH: "green", State.STALE: "yellow", State.FAILED: "red", State.NEEDS_COST: "yellow"}
HEADERS = {  # narrower than the report's
    "feeder": "Feeder",
    "scenario": "Scenario",
    "case": "Case",
    "first_year_of_need": "Need\nfrom",
    "hours_overloaded": "Hours\nover",
    "hours_violated": "Hours\noff\nvolts",
    "peak_lmv": "Peak\nLMV\n$/MWh",
    "der_cost": "Tariff\npays\n$/year",
    "firm_kw": "Firm\nkW",
    "real_der_cost": "Real\nDER\n$/year",
    "deferral_value": "Deferral\nis worth\n$/year",
    "deferral_years": "Years\nput\noff",
    "net_benefit": "Net\nbenefit\n$",
}
ALWAYS = ("feeder", "scenario", "hours_overloaded", "peak_lmv", "der_cost")


def _show_summary(rows: Rows, currency: str) -> None:
    """Show the columns of `summary.csv` that tell most, as few as a terminal has room for."""
    keys = [key for key in HEADERS if key in ALWAYS or any(row[key] is not None for row in rows)]
    idle = ["peak_lmv", "der_cost"] if "real_der_cost" in keys else []
    idle += [] if any(row["first_year_of_need"] and not has_need(row) for row in rows) else ["first_year_of_need"]
    idle += [] if any(row["hours_violated"] for row in rows) else ["hours_violated"]
    forms = {key: DECLARED[key].form for key in keys if key not in idle}
    headers = {HEADERS[key].replace("$", currency): "left" if form == TEXT else "right" for key, form in forms.items()}
    cells = ([*(written(row[key], form) for key, form in forms.items()), _short_verdict(row)] for row in rows)
    show_table(headers | {"Verdict": "left"}, islice(cells, MOST_ROWS))


def show_outcome(outcome: RunOutcome) -> None:
    rows = [row for feeder in outcome.feeders for row in summary_rows(feeder)]
    if len(rows) > MOST_ROWS:
        rows.sort(key=lambda row: (row["status"] == "ok", rank(row), -(row["hours_overloaded"] or 0)))
    _show_summary(rows, next((feeder.entry.study.currency for feeder in outcome.feeders), "$"))
    if len(rows) > MOST_ROWS:
        say(f"... and {len(rows) - MOST_ROWS:,} more rows in summary.csv.")
    say("")
    _show_warnings(outcome)
    if audited := [row["audit_current_a"] for row in rows if row["audit_current_a"] is not None]:
        say(f"Audit: at each peak hour, an independent power flow's currents differ by at most {max(audited):.1e} A.")
    if outcome.changes.has_news:
        say(f"Since the run before: {outcome.changes.headline} `lmv diff` says why.")
    stages = sum(map(len, outcome.ran.values()))
    done = f"Ran {counted(stages, 'stage')}." if stages or outcome.failed else "Nothing to run: the results are fresh."
    if outcome.drawn and not stages:
        done = f"Drew {counted(outcome.drawn, 'page')}."
    if unreported := [name for name in outcome.unreported if name not in outcome.failed]:
        warn([f"needs.csv and the report leave out what has no current page: {listing(unreported)}."])
    say(f"{done} Open {nearby(outcome.output / 'report.html')}; summary.csv, needs.csv and report.xlsx are beside it.")
    warn(outcome.notes)
    if outcome.failed:
        complain(_grouped(outcome.failed.items())[:MOST_NOTES])
        say(f"{counted(len(outcome.failed), 'feeder')} failed. To resume: {outcome.resume}", "bold")
        say(f"The log is {nearby(outcome.log)}.")


def show_sensitivity(outcome: RunOutcome) -> None:
    """Show the table of each feeder's page, for as many feeders as a terminal has room for."""
    keys = "scenario input factor finding net_benefit deferral_years der_kw break_even_per_kw_year turning"
    drawn = [
        feeder
        for feeder in outcome.feeders
        if "sensitivity" in feeder.current and feeder.name not in outcome.unreported
    ]
    for feeder in drawn[:MOST_NOTES]:
        rows = (page_tables(Workspace(outcome.output).result(feeder.name, REPORT)) or {}).get("sensitivity", [])
        columns, currency = TABLES["sensitivity"].shown(rows, keys), feeder.entry.study.currency
        say(f"\n{feeder.name}", "bold")
        show_table(
            {header.replace("$", currency): "left" if form == TEXT else "right" for _, header, form in columns},
            ([written(row.get(key), form) for key, _, form in columns] for row in rows),
        )
    say(f"\nsensitivity.csv has {counted(len(drawn), 'feeder')}, and each page's tab Decision has its chart.")


def _short_verdict(row: Row) -> Text:
    if row["status"] == "failed":
        return plain(row["verdict"].split(":")[0] + ".", "red")
    return plain(row["verdict"], "" if row["status"] == "ok" else "yellow")


def _grouped(notes: Iterable[tuple[str, str]]) -> list[str]:
    """A note that many feeders share is shown once."""
    feeders = defaultdict(list)
    for feeder, note in notes:
        feeders[note].append(feeder)
    return [f"{listing(names, 3)}: {note}" for note, names in feeders.items()]


def _show_warnings(outcome: RunOutcome) -> None:
    notes = _grouped((feeder.name, note) for feeder in outcome.feeders for note in feeder.warnings)
    warn(notes[:MOST_NOTES])
    if len(notes) > MOST_NOTES:
        say(f"... and {len(notes) - MOST_NOTES:,} more warnings in summary.csv.")


def show_contents(feeders: dict[str, str], table_rows: list[str]) -> None:
    """A utility's table has thousands of rows, which would bury the warnings."""
    left_out = set(table_rows[MOST_NOTES:]) & feeders.keys()
    for feeder, contents in feeders.items():
        if feeder not in left_out:
            say(f"{feeder}: {contents}")
    if left_out:
        say(f"... and {counted(len(left_out), 'more row')} with no model.")


def show_plans(plans: list[FeederPlan]) -> None:
    lines = [f"{plan.status.name}: {stage} ({why})" for plan in plans for stage, why in plan.steps.items()]
    if lines:
        say("\n".join(lines))
    complain(f"{plan.status.name}: {plan.blocked}" for plan in plans if plan.blocked)
    if lines:
        say(f"Would run {counted(len(lines), 'stage')}, then the report.")
    elif pages := sum(plan.redraw for plan in plans):
        say(f"Would draw {counted(pages, 'page')} of the report.")
    else:
        say("Nothing to run: the results are fresh.")


def show_status(feeders: list[FeederStatus], pages: dict[str, State]) -> None:
    """In a large study, feeders that need attention come first."""
    current = Counter(all(stage.state is State.FRESH for stage in feeder.stages.values()) for feeder in feeders)
    if len(feeders) > MOST_ROWS:
        feeders = sorted(feeders, key=lambda feeder: feeder.stages["decide"].state is State.FRESH)
    stages, rows = [name for name in STAGES if any(name in feeder.stages for feeder in feeders)], []
    for feeder in feeders[:MOST_ROWS]:
        states = [feeder.stages[name].state if name in feeder.stages else "" for name in stages] + [pages[feeder.name]]
        rows.append([feeder.name, *(plain(state, COLOURS.get(state, "")) for state in states)])
    show_table(dict.fromkeys(("Feeder", *stages, REPORT), "left"), rows)
    if len(feeders) > MOST_ROWS:
        say(f"... and {len(feeders) - MOST_ROWS:,} more. Narrow it with --feeder, or use --json.")
    say("")
    reasons = _grouped((feeder.name, reason) for feeder in feeders for reason in _reasons(feeder))
    for reason in reasons[:MOST_NOTES]:
        say(reason)
    say(f"{current[True]:,} of {counted(len(feeders), 'feeder')} fresh.")


def show_damage(damaged: list[Path]) -> None:
    complain(f"{nearby(path)} is damaged or was changed. `lmv run` makes it again." for path in damaged[:MOST_NOTES])
    say(f"Read every fresh result: {f'{len(damaged):,} damaged' if damaged else 'no damage'}.")


def _reasons(feeder: FeederStatus) -> list[str]:
    """Each cause once. A stage that is stale only because of an earlier one goes without saying."""
    reasons: dict[str, str] = {}
    for name, stage in feeder.stages.items():
        if stage.why and stage.why not in reasons and not (reasons and stage.why.startswith(FROM_EARLIER)):
            reasons[stage.why] = f"{name}: {stage.state}, {stage.why}"
    return list(reasons.values())


def show_differences(differences: list[CheckResult]) -> None:
    if not differences:
        return
    rows = []
    for result in differences:
        largest = "no answer" if result.largest == float("inf") else f"{result.largest:.1e}"
        mark = plain("ok", "green") if result.passes else plain("FAIL", "bold red")
        tolerance = f"{result.check.tolerance:g} {result.check.unit}"
        rows.append([result.feeder, result.check.name, result.against, len(result.values), largest, tolerance, mark])
    headers = ("Feeder", "Check", "Against", "Cases", "Largest", "Tolerance", "")
    show_table({header: "right" if header in ("Cases", "Largest") else "left" for header in headers}, rows)
    failing = sorted({result.feeder for result in differences if not result.passes})
    say(
        f"\nPast tolerance: {listing(failing)}. Do not rely on these results." if failing else "\nAll within tolerance."
    )
