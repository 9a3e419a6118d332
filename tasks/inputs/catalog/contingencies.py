"""What a catalog may say about outages."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Discriminator, Field, Tag, field_validator

from tasks.inputs.catalog.fields import Bus, Count, Number, Positive, Section
from tasks.inputs.catalog.keys import setting


def _a_factor(value: Any) -> Any:
    if isinstance(value, int | float) and not isinstance(value, bool) and not 1 <= value <= 3:
        raise ValueError("give a factor from 1 to 3 on the normal rating, such as 1.2 for 120%")
    return value


def _shape(value: Any) -> str:
    return "[table]" if isinstance(value, dict) else "str" if value == "model" else "float"


Factor = Annotated[Number, BeforeValidator(_a_factor), Field(ge=1, le=3)]
Factors = Annotated[
    Annotated[Factor, Tag("float")] | Annotated[dict[str, Factor], Tag("[table]")],
    Discriminator(lambda value: "[table]" if isinstance(value, dict) else "float"),
]
Ratings = Annotated[
    Annotated[Positive, Tag("float")] | Annotated[dict[str, Positive], Tag("[table]")],
    Discriminator(lambda value: "[table]" if isinstance(value, dict) else "float"),
]
Operations = Annotated[int, Field(ge=0, le=12, strict=True)]


class Contingencies(Section):
    """The tables are by branch, by season, or by one and then the other."""

    outages: Literal["sources"] | Annotated[tuple[Bus, ...], Field(min_length=1)] = setting(
        "Branches, or `sources` for every bank and feeder head.", "sources"
    )
    emergency: (
        Annotated[
            Annotated[Factor, Tag("float")]
            | Annotated[Literal["model"], Tag("str")]
            | Annotated[dict[str, Factors], Tag("[table]")],
            Discriminator(_shape),
        ]
        | None
    ) = setting("A factor on the ratings while something is out, or a table of them.", None)
    emergency_a: dict[str, Ratings] = setting("Emergency ratings in amps, by branch or season.", {})
    emergency_mva: dict[str, Ratings] = setting("Emergency ratings in MVA, by branch or season.", {})
    switches: Literal["all", "lines"] | tuple[Bus, ...] = setting("Those that may be operated to restore load.", ())
    max_operations: Operations = setting("The most switch operations in one restoration.", 4)
    repair_hours: Annotated[Count, Field(le=8784)] = setting("How long an outage lasts.", 24)

    @field_validator("outages", "switches", mode="before")
    @classmethod
    def _one_is_a_list(cls, given: Any) -> Any:
        return (given,) if isinstance(given, str | int) and given not in ("sources", "all", "lines") else given
