"""A feeder's status and verdict: the plan's answer, with all that the data and the assumptions leave open."""

from typing import NamedTuple

from models.errors import counted, listing
from tasks.inputs.catalog.schema import Settings
from tasks.study.decisions import Decision
from tasks.study.figures import LimitChecks, ScanFigures, ValueFigures

NO_OVERLOAD = "No overload"
UNDECIDED = "Not decided yet: run the stage `decide`."


class Verdict(NamedTuple):
    status: str
    text: str

    def then(self, sentence: str) -> "Verdict":
        return self._replace(text=f"{self.text} {sentence}".strip())


def study_verdict(
    settings: Settings, scan: ScanFigures, value: ValueFigures, decision: Decision | None, hours_unsolved: int
) -> Verdict:
    """Return "No overload." with the status `ok` only if every limit was checked, and held, in every year."""
    if scan.lacking:
        return Verdict("check data", f"Check the table: {scan.lacking}.")
    if reason := _why_incomplete(scan, value, hours_unsolved):
        return Verdict("incomplete", f"Incomplete: {reason}.")
    limits = value.limits or scan.limits
    need = _need(settings, scan, decision)
    doubts = [*filter(None, [scan.unrated]), *limits.doubts.values()]
    if doubts and not (need or limits.voltage):
        return Verdict("check data", f"Check the data: {'; '.join(doubts)}.")
    if limits.voltage and (scan.hours_violated or value.years_of_need[next(iter(settings.cases))]):
        need = need or Verdict("ok", UNDECIDED if _prices_voltage(settings) else "")
    verdict = need or _no_need(settings, scan, value, limits)
    if limits.voltage and not _prices_voltage(settings) and verdict.status == "ok":
        verdict = verdict._replace(status="needs cost")
    if verdict != ("ok", UNDECIDED):
        verdict = verdict.then(" ".join(_caveats(settings, scan, limits, bool(need))))
    if scan.doubtful_peak:
        names = listing((f"`{name}`" for name in scan.doubtful_peak), 3)
        doubts.insert(0, f"a doubtful measurement sets the peak of {names}")
    if doubts and verdict.status != "incomplete":
        return Verdict("check data", f"Check the data: {'; '.join(doubts)}. As it stands: {verdict.text}")
    return verdict


def _prices_voltage(settings: Settings) -> bool:
    return settings.is_designed or settings.voltage_cost is not None


def _why_incomplete(scan: ScanFigures, value: ValueFigures, hours_unsolved: int) -> str | None:
    if scan.audit == "differs":
        where = f" at {listing(scan.audit_elements, 3)}" if scan.audit_elements else ""
        return f"the audit against {scan.auditor} failed{where}"
    if controls := [
        *(scan.controllers or ()),
        *(scan.controls_not_run or (value.limits or scan.limits).controls_not_run),
    ]:
        return f"{listing(controls, 3)} {'is' if len(controls) == 1 else 'are'} not run, and could change the finding"
    if hours_unsolved:
        return f"{counted(hours_unsolved, 'hour')} could not be solved"
    if outages := [outage.called for outage in scan.outages.values() if outage.hours_unsolved]:
        return f"there is no power flow for the outage of {listing(outages, 3)}"
    if not scan.hours_overloaded and (percent := scan.worst_phase_percent) > 100:
        return f"one phase reaches about {percent:.0f}% of its rating. Set `phases: each`"
    if value.years_unsolved and not any(value.years_of_need.values()):
        return f"{listing(value.years_unsolved, 3)} could not be solved"
    return None


def verdict_without_need(settings: Settings, scan: ScanFigures, value: ValueFigures) -> Verdict:
    """Return what the stage `decide` stores if it finds no need: "No overload.", unless a check leaves that open."""
    verdict = study_verdict(settings, scan, value, None, scan.hours_unsolved)
    left_open = (value.limits or scan.limits).hidden or scan.branches_unrated or scan.caveats
    if verdict.status in ("check data", "incomplete") or left_open:
        return verdict
    return Verdict("ok", f"{NO_OVERLOAD}.")


def _need(settings: Settings, scan: ScanFigures, decision: Decision | None) -> Verdict | None:
    """Return the plan's verdict if the main case has a need, or what stands in its way."""
    if decision and decision.first_year_of_need:
        return Verdict(decision.status, decision.verdict)
    if not scan.hours_overloaded:
        return None
    return Verdict("ok", UNDECIDED) if settings.has_costs else Verdict("needs cost", "Needs a project cost.")


def _no_need(settings: Settings, scan: ScanFigures, value: ValueFigures, limits: LimitChecks) -> Verdict:
    main, *others = settings.cases
    if settings.has_horizon and (not value.years_of_need or value.years_of_need[main]):
        return Verdict("ok", UNDECIDED)
    if scan.overload_before_switching:
        return Verdict("ok", " ".join(filter(None, ["Switching removes the overload", scan.short_period])) + ".")
    words = [NO_OVERLOAD, "of a rated branch" * bool(scan.branches_unrated)]
    words += ["on the primary" * bool(limits.out_of_scope), scan.short_period or ""]
    words.append("at the highest root voltage" * bool(limits.hidden))
    if later := [f"{case} from {years[0]}" for case in others if (years := value.years_of_need[case])]:
        words.append(f"in {main}, but a need in {listing(later)}")
    verdict = Verdict("ok", " ".join(filter(None, words)) + ".")
    if value.load_held_after:
        return verdict.then(f"The forecast ends in {value.load_held_after}, and the load does not grow after that.")
    return verdict


def _caveats(settings: Settings, scan: ScanFigures, limits: LimitChecks, has_need: bool) -> list[str]:
    """Return a sentence for each thing that the rest of the verdict does not speak for."""
    sentences = []
    if limits.voltage:
        kinds = listing(violation.kind for violation in limits.voltage).capitalize()
        sentences.append(f"{kinds}: {listing(limits.voltage)}.")
        sentences += ["Give its cost as `project.voltage_cost`."] * (not _prices_voltage(settings))
    if count := scan.branches_unrated:
        sentences.append(f"{counted(count, 'branch')} with no rating {'is' if count == 1 else 'are'} not checked.")
    sentences += scan.caveats or ()
    if limits.hidden:
        sentences.append(limits.hidden_needs)
    if limits.out_of_scope:
        sentences.append(f"Out of scope, limits are violated at {limits.out_of_scope_count}.")
    if (worst := max(scan.outages.values(), key=lambda outage: outage.unserved_kw, default=None)) and worst.unserved_kw:
        sentences.append(f"With {worst.called} out, {worst.unserved_kw:,.0f} kW cannot be restored.")
    if off := [outage.called for outage in scan.outages.values() if outage.off_voltage and not scan.hours_violated]:
        sentences.append(f"With {listing(off, 3)} out, a bus is outside its normal voltage limits.")
    if has_need and any(switching.open or switching.close for switching in scan.reconfiguration.values()):
        sentences.append("This assumes the planned switching.")
    if scan.short_period and has_need:
        sentences.append(f"Only the hours {scan.short_period} are studied.")
    return sentences
