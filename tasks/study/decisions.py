"""What the stage `decide` says about its result."""

from enum import IntEnum

from tasks.study.figures import Figures, Frozen


class Finding(IntEnum):
    NO_NEED = 1
    DER_IS_CHEAPER = 2
    WIRES_ARE_CHEAPER = 3
    UNDECIDED = 4
    NO_DER_COSTS = 5
    NEEDS_COST = 6
    INCOMPLETE = 7


class Decision(Frozen):
    """Of one scenario. The net benefit is a present value; other money is of the first year that wires could serve."""

    status: str
    verdict: str
    costed: bool = False  # some resource has a cost, or there are bids
    first_year_of_need: int | None = None
    deferral_value: float | None = None
    firm_kw: float | None = None
    break_even_per_kw_year: float | None = None
    lnba_per_kw_year: float | None = None  # the value of deferral, levelized over the years of need
    lnba_per_mwh: float | None = None
    real_der_cost: float | None = None
    deferral_years: int | None = None  # of the dearest part that is put off; None without costs or bids
    last_year_of_deferral: int | None = None
    net_benefit: float | None = None
    gap: float | None = None
    built: list[str] = []
    ends_in: int | None = None
    ends_because: str | None = None


class Waiting(Frozen):
    """Of one scenario, over growth cases that have probabilities. Money is a present value."""

    case_known_in: int  # at its start
    probability_of_need: float
    expected_net_benefit: float | None = None
    worth_of_waiting: float | None = None
    waiting_break_even: float | None = None  # $/kW-year


class DecideFigures(Figures):
    scenarios: dict[str, Decision]  # in the main case
    cases: dict[str, dict[str, Decision]] = {}  # by growth case and scenario, if there are several
    waiting: dict[str, Waiting] = {}  # by scenario


class SensitivityFigures(Figures):
    """Its figures are all in the cube."""
