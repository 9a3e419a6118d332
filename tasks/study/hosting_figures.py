"""What the stage `hosting` says about its result."""

from tasks.study.figures import Figures


class HostingFigures(Figures):
    """The summary of a feeder's hosting capacity."""
