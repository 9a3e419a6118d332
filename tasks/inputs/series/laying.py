"""The former names of `alignment`, until its importers have moved."""

from tasks.inputs.series.alignment import Aligned, QualityFlags, same_dates, whole_record

__all__ = ["Doubts", "Laid", "same_dates", "whole_record"]
Doubts, Laid = QualityFlags, Aligned
