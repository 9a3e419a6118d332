"""What is known about each hour of a result."""

from enum import IntEnum


class HourStatus(IntEnum):
    """The outcome of one hour. Where several apply, the highest is stored."""

    UNSOLVED = 0
    OK = 1
    NONPOSITIVE_PRICE = 2
    REVERSE_FLOW = 3
    VOLTAGE_LIMITED = 4
    UNDERVOLTAGE = 5
    OVERVOLTAGE = 6
    FREE_SIGN = 7
    UNRELIEVED = 8
    SOLVER_FAILED = 9
    COLLAPSE = 10
    UNSETTLED = 11


NO_ANSWER = (HourStatus.SOLVER_FAILED, HourStatus.COLLAPSE, HourStatus.UNSETTLED)


class SolvedBy(IntEnum):
    """Where the numbers of one hour come from."""

    NOTHING = 0
    SWEEP = 1
    RELAXATION = 2
    LINEARISATION = 3
