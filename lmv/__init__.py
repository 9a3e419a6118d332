"""Locational marginal values of distributed energy resources, as alternatives to wires."""

from lmv import _siblings  # noqa: F401
from lmv.api import Evaluation, evaluate, open_results, run
from models.errors import LmvError, LmvWarning
from models.status import HourStatus

__all__ = ["Evaluation", "HourStatus", "LmvError", "LmvWarning", "evaluate", "open_results", "run"]
