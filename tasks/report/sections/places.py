"""The first screen's map, and beneath it the parts of the LMV."""

from tasks.report.feeder_map import feeder_map
from tasks.report.sections.content import Content, Findings


def feeder(findings: Findings) -> Content | None:
    if findings.context.case.figures.no_network:
        return None
    charts, selector = feeder_map(findings.context, findings.needs, findings.has("price"))
    return Content(charts=charts, words={"selector": selector}, script=selector)
