"""A stored feeder's status and verdict. Only fresh results give one."""

from tasks.store.freshness import FeederStatus, State
from tasks.study.decisions import DecideFigures
from tasks.study.figures import ScanFigures, ValueFigures
from tasks.study.stages import VERDICT_STAGES
from tasks.study.verdict import Verdict, study_verdict


def feeder_verdict(feeder: FeederStatus, scenario: str, hours_unsolved: int) -> Verdict:
    for name in VERDICT_STAGES:
        if (stage := feeder.stages[name]).state is State.STALE:
            return Verdict("stale", f"Not current: {name} is stale, as {stage.why}.")
        if stage.state is State.MISSING:
            return Verdict("missing", f"Not finished: {name} has not run.")
    scan, value, decided = feeder.figures(ScanFigures), feeder.figures(ValueFigures), feeder.figures(DecideFigures)
    assert scan
    decision = decided.scenarios[scenario] if decided else None
    return study_verdict(feeder.entry.settings, scan, value or ValueFigures(), decision, hours_unsolved)
