"""What the stage `design` says about its result."""

from tasks.study.figures import Figures


class DesignFigures(Figures):
    """The summary of the designed wires."""
