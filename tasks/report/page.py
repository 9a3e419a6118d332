"""A feeder's page, from whichever of its results are current."""

from tasks.report import words
from tasks.report.page_file import page_key
from tasks.report.sections import SECTIONS, TABS
from tasks.report.sections.content import Findings
from tasks.report.tables import TABLES, plain
from tasks.report.templating import render
from tasks.store.freshness import FeederStatus
from tasks.study.context import Context


def feeder_page(context: Context, feeder: FeederStatus) -> str:
    findings = Findings(context, feeder)
    shown = {section: content for section in SECTIONS if (content := section.content(findings))}
    contents = shown.values()
    tables = {
        name: [{key: plain(cell) for key, cell in row.items()} for row in rows]
        for content in contents
        for name, rows in content.tables.items()
    }
    return render(
        "feeder.html",
        key=page_key(feeder),
        name=feeder.name,
        currency=findings.currency,
        scenarios=list(context.settings.scenarios),
        verdict=words.verdict(findings.summary, findings.currency),
        lead=[sentence for content in contents for sentence in content.lead],
        key_figures=[figure for content in contents for figure in content.key_figures],
        doubts=list(dict.fromkeys(doubt for content in contents for doubt in content.doubts)),
        tabs={
            tab: {section.name: content.words for section, content in shown.items() if section.tab == tab}
            for tab in TABS
        },
        stored=tables,
        tables={name: [] for name in TABLES} | tables,
        page={
            "name": feeder.name,
            "charts": {name: figure for content in contents for name, figure in content.charts.items()},
            "scripts": {section.name: content.script for section, content in shown.items()},
        },
    )
