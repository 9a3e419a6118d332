"""What the stage `decide` says about its result."""

from tasks.study.figures import Figures, Frozen


class Decision(Frozen):
    """Of one scenario. The net benefit is a present value; other money is of the first year that wires could serve."""

    status: str
    verdict: str
    costed: bool = False  # some resource has a cost, or there are bids
    first_year_of_need: int | None = None
    deferral_value: float | None = None
    firm_kw: float | None = None
    break_even_per_kw_year: float | None = None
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
