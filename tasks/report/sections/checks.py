"""How far the page can be trusted: its warnings, assumptions and audit."""

from tasks.report.basis import assumptions, audit
from tasks.report.sections.content import Content, Findings


def warnings(found: Findings) -> Content:
    notes = found.feeder.warnings
    return Content(tables={"warnings": [{"warning": note} for note in notes]}, doubts=tuple(notes))


def basis(found: Findings) -> Content:
    return Content(
        tables={
            "assumptions": assumptions(found.context, found.feeder),
            "audit": audit(found.feeder, found.summary),
        }
    )
