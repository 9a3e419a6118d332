"""The kinds of bad measurement, and what is checked in each kind of series. Standard library only."""

from enum import IntEnum, StrEnum


class Fault(IntEnum):
    """Where two are found in one hour, the later in this list names it."""

    NONE = 0
    LEVEL = 1
    TRANSFER = 2
    FROZEN = 3
    DROPOUT = 4
    SPIKE = 5
    SENTINEL = 6

    @property
    def words(self) -> str:
        special = {
            Fault.LEVEL: "lasting change of level",
            Fault.TRANSFER: "transferred load",
            Fault.FROZEN: "frozen run",
        }
        return special.get(self, self.name.lower())


class Use(StrEnum):
    LOAD = "load"
    TEMPERATURE = "temperature"
    PRICE = "price"
    OTHER = "other"

    @classmethod
    def of_setting(cls, setting: str) -> "Use":
        if setting.endswith("temperature"):
            return cls.TEMPERATURE
        if setting.startswith(("load.shape", "load.classes", "load.metered_kw")):
            return cls.LOAD
        return cls.PRICE if setting.endswith("price") else cls.OTHER


def is_checked(fault: Fault, use: Use) -> bool:
    """Prices spike, and generation drops to nothing, with no fault at all."""
    return (
        fault is Fault.SENTINEL or use is Use.LOAD or (use is Use.TEMPERATURE and fault in (Fault.SPIKE, Fault.FROZEN))
    )
