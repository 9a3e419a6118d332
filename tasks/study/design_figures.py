"""What the stage `design` says about its result."""

from tasks.study.figures import Figures


class DesignFigures(Figures):
    project_cost: float = 0.0  # of all the measures that the main growth case needs, at today's prices
    measures: int = 0
    design_gap: float = 0.0  # the share of the present cost that a better design could save, at most
    voltage_cost: float | None = None  # the part of the cost that falls on voltages; None if no voltage is cured
    unmet: tuple[str, ...] = ()  # a sentence for each need that no equipment in the table cures
    public_costs: bool = False  # a measure is priced by the table that comes with lmv
