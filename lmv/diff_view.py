"""Changes between two runs, for a person or as JSON."""

import json

from lmv.console import say, show_table
from tasks.report.changes import Changes, Kind

STYLES = {Kind.VERDICT: "bold", Kind.NEED_APPEARED: "bold", Kind.NEED_WENT: "bold", Kind.RESULTS_LOST: "red"}


def show_changes(changes: Changes, as_json: bool) -> None:
    if as_json:
        items = [change._asdict() for change in changes.items]
        print(json.dumps({"before": changes.before, "after": changes.after, "changes": items}, indent=1))
        return
    say(f"From {changes.before} to {changes.after}:")
    for feeder, items_of_feeder in changes.by_feeder.items():
        say(f"\n{feeder}", "bold")
        for change in items_of_feeder:
            say(f"  {'Cause: ' * (change.kind is Kind.CAUSE)}{change.text}", STYLES.get(change.kind, ""))
    say("\n" * bool(changes.items) + changes.headline)


def show_runs(runs: list[dict[str, str]], as_json: bool) -> None:
    if as_json:
        print(json.dumps(runs, indent=1))
        return
    show_table({"Run": "left", "Outcome": "left", "Changes": "left"}, (run.values() for run in runs))
