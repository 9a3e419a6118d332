"""A feeder's page, from whichever of its results are current. Each tab is a template in `templates/tabs`."""

from tasks.report import charts, maps, words
from tasks.report.page_file import page_key
from tasks.report.record import FeederRecord
from tasks.report.templating import render
from tasks.store.freshness import FeederStatus
from tasks.study.context import Context


def feeder_page(context: Context, feeder: FeederStatus) -> str:
    record = FeederRecord(context, feeder)
    doubts = sorted(feeder.warnings, key=lambda warning: "doubtful" not in warning)  # bad measurements come first
    about = {"key": page_key(feeder), "name": feeder.name, "currency": record.currency, "doubts": doubts}
    return render("feeder.html", record=record, charts=charts, maps=maps, words=words, **about)
