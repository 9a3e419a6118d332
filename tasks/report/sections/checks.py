"""How far the page can be trusted: its warnings, assumptions and audit."""

from tasks.report.basis import assumptions, audit
from tasks.report.sections.content import Content, Findings


def warnings(findings: Findings) -> Content:
    notes = findings.feeder.warnings
    return Content(tables={"warnings": [{"warning": note} for note in notes]}, doubts=tuple(notes))


def basis(findings: Findings) -> Content:
    return Content(
        tables={
            "assumptions": assumptions(findings.context, findings.feeder),
            "audit": audit(findings.feeder, findings.summary),
        }
    )
