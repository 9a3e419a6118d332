"""The years that stand in where none is written."""

from tasks.inputs.series.period import LEAP_YEAR as LEAP_YEAR
