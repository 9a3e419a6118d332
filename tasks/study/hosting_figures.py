"""What the stage `hosting` says about its result."""

from tasks.study.figures import Figures


class HostingFigures(Figures):
    year: int
    case: str | None = None  # the growth case, if the feeder has several
    hours_unsolved: int
