"""How a dataset was read, for `lmv check` and `lmv preview --explain`."""

from collections import defaultdict
from collections.abc import Iterator

from models.errors import counted, listing
from tasks.inputs.catalog.dataset import Dataset
from tasks.inputs.series.alignment import Aligned
from tasks.inputs.series.parse_report import ParseReport
from tasks.inputs.series.period import hour_ranges, span
from tasks.inputs.series.reader import Reading


def in_full(reading: Reading, spec: Dataset, aligned: Aligned | None) -> list[str]:
    """Return a line for each fact about how the dataset was read, under the name of each file."""
    lines = []
    for report in _merged(reading.reports):
        lines += [report.name, *(f"  {topic + ':':<8}{fact}" for topic, fact in report.in_words().items())]
    lines += _of_hours(reading, spec, aligned)
    if aligned and aligned.flags:
        lines += ["doubtful measurements, in UTC:", *(f"  {finding}" for finding in aligned.flags.findings)]
    return lines


def in_a_line(reading: Reading, spec: Dataset, aligned: Aligned | None) -> str:
    files = [
        f"{report.name}: " + "; ".join(f"{topic}: {fact}" for topic, fact in report.in_words().items())
        for report in _merged(reading.reports)
    ]
    return "; ".join([*files, *_of_hours(reading, spec, aligned)])


def _merged(reports: list[ParseReport]) -> Iterator[ParseReport]:
    """Yield one report for all the files that were read in the same way."""
    alike = defaultdict(list)
    for report in reports:
        alike[frozenset(report.facts.items())].append(report)
    for facts, group in alike.items():
        merged = ParseReport(listing((report.name for report in group), 3), dict(facts))
        for report in group:
            merged.add(report)
        yield merged


def _of_hours(reading: Reading, spec: Dataset, aligned: Aligned | None) -> Iterator[str]:
    if reading.passed_over:
        yield f"passed over: {listing(reading.passed_over)}"
    if spec.scale != 1:
        yield f"scale: every value times {spec.scale:g}"
    slivers = len(reading.values) - len(reading.hours)
    beside = f", and less than half of {counted(slivers, 'hour')} beside that" if slivers else ""
    yield f"covers: {'a typical year' if reading.typical else span(reading.hours)}{beside}"
    if aligned:
        when = f" ({hour_ranges(aligned.filled, 3)} UTC)" if len(aligned.filled) else ""
        used, filled = len(aligned.values), len(aligned.filled)
        yield f"hours: {used:,} used, {filled:,} filled{when}, {aligned.mended_hours:,} mended"
