"""How a dataset was read, for `lmv check` and `lmv preview --explain`."""

from collections import Counter
from dataclasses import replace

from models.errors import counted, listing
from tasks.inputs.catalog.dataset import Dataset
from tasks.inputs.series.alignment import Aligned
from tasks.inputs.series.parse_report import ParseReport
from tasks.inputs.series.period import hour_ranges, span
from tasks.inputs.series.reader import Reading


def _merged(reports: list[ParseReport]) -> list[ParseReport]:
    """Join the reports of files that were read in the same way."""
    alike: dict[str, list[ParseReport]] = {}
    for report in reports:
        alike.setdefault(str(report.facts() | {"rows": ""}), []).append(report)
    return [
        replace(
            some[0],
            name=listing((report.name for report in some), 3),
            rows=sum(report.rows for report in some),
            dropped=sum((report.dropped for report in some), Counter()),
        )
        for some in alike.values()
    ]


def _of_hours(reading: Reading, spec: Dataset, aligned: Aligned | None) -> dict[str, str]:
    facts = {
        "passed over": listing(reading.passed_over),
        "scale": f"every value times {spec.scale:g}" * (spec.scale != 1),
        "covers": "a typical year" if reading.typical else span(reading.hours),
    }
    if slivers := len(reading.values) - len(reading.hours):
        facts["covers"] += f", and less than half of {counted(slivers, 'hour')} beside that"
    if aligned:
        filled = f" ({hour_ranges(aligned.filled, 3)} UTC)" if len(aligned.filled) else ""
        facts["hours"] = (
            f"{len(aligned.values):,} used, {len(aligned.filled):,} filled{filled}, {aligned.mended_hours:,} mended"
        )
    return {topic: fact for topic, fact in facts.items() if fact}


def in_full(reading: Reading, spec: Dataset, aligned: Aligned | None) -> list[str]:
    """Return a line for each fact about how the dataset was read, under the name of each file."""
    lines = []
    for report in _merged(reading.reports):
        lines += [report.name, *(f"  {topic + ':':<8}{fact}" for topic, fact in report.facts().items())]
    lines += [f"{topic}: {fact}" for topic, fact in _of_hours(reading, spec, aligned).items()]
    if aligned and aligned.flags:
        lines += ["doubtful measurements, in UTC:", *(f"  {finding}" for finding in aligned.flags.findings)]
    return lines


def in_a_line(reading: Reading, spec: Dataset, aligned: Aligned | None) -> str:
    files = [
        f"{report.name}: " + "; ".join(f"{topic}: {fact}" for topic, fact in report.facts().items())
        for report in _merged(reading.reports)
    ]
    return "; ".join([*files, *(f"{topic}: {fact}" for topic, fact in _of_hours(reading, spec, aligned).items())])
