"""What a catalog may say about outages."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, field_validator

from tasks.inputs.catalog.fields import BLOCK, BY_SHAPE, SINGLE, Bus, Count, Number, Positive, Section, setting


def _a_factor(value: Any) -> Any:
    if isinstance(value, int | float) and not isinstance(value, bool) and not 1 <= value <= 3:
        raise ValueError("give a factor from 1 to 3 on the normal rating, such as 1.2 for 120%")
    return value


Factor = Annotated[Number, BeforeValidator(_a_factor), Field(ge=1, le=3)]
Factors = Annotated[Annotated[Factor, SINGLE] | Annotated[dict[str, Factor], BLOCK], BY_SHAPE]
Emergency = Annotated[Annotated[Factor | Literal["model"], SINGLE] | Annotated[dict[str, Factors], BLOCK], BY_SHAPE]
Ratings = Annotated[Annotated[Positive, SINGLE] | Annotated[dict[str, Positive], BLOCK], BY_SHAPE]
Operations = Annotated[int, Field(ge=0, le=12, strict=True)]


class Contingencies(Section):
    """The tables are by branch, by season, or by one and then the other."""

    outages: Literal["sources"] | Annotated[tuple[Bus, ...], Field(min_length=1)] = setting(
        "Branches, or `sources` for every bank and feeder head.", "sources"
    )
    emergency: Emergency | None = setting("A factor on the ratings while something is out, or a table of them.", None)
    emergency_a: dict[str, Ratings] = setting("Emergency ratings in amps, by branch or season.", {})
    emergency_mva: dict[str, Ratings] = setting("Emergency ratings in MVA, by branch or season.", {})
    switches: Literal["all", "lines"] | tuple[Bus, ...] = setting("Those that may be operated to restore load.", ())
    max_operations: Operations = setting("The most switch operations in one restoration.", 4)
    repair_hours: Annotated[Count, Field(le=8784)] = setting("How long an outage lasts.", 24)

    @field_validator("outages", "switches", mode="before")
    @classmethod
    def _one_is_a_list(cls, given: Any) -> Any:
        return (given,) if isinstance(given, str | int) and given not in ("sources", "all", "lines") else given
