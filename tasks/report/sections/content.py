"""The record as `map_layers.py` reads it."""

from types import SimpleNamespace
from typing import Any

from tasks.report.record import FeederRecord
from tasks.report.summary import summary_rows


class Findings(FeederRecord):
    @property
    def summary(self) -> Any:
        return [SimpleNamespace(**row) for row in summary_rows(self.feeder)]
