"""The table of a grid needs filing: a row for each facility and case, with a column for each figure and year."""

from tasks.report.tables import LABEL, TEXT, Column, ReportTable, Rows

FACILITY = (
    Column("facility", "Facility", TEXT),
    Column("parent", "Fed from", TEXT),
    Column("case", "Case", TEXT),
    Column("unit", "Unit of demand and rating", TEXT),
    Column("first_year_of_need", "First year of need", LABEL),
)
BY_YEAR = (
    Column("demand", "Demand", 2),
    Column("rating", "Rating", 2),
    Column("loading_percent", "Loading (%)", 1),
    Column("deficiency_mw", "Deficiency (MW)", 2),
    Column("deficiency_percent", "Deficiency (%)", 1),
)
FIRST_NEED = (
    Column("need", "Need in its first year", TEXT),
    Column("months", "Months", TEXT),
    Column("daily_window", "Daily window, local time", TEXT),
    Column("hours_per_year", "Hours a year"),
    Column("events_per_year", "Events a year"),
    Column("longest_event_hours", "Longest event (h)"),
)


def filing_table(loading: Rows) -> tuple[ReportTable, Rows]:
    """Each of `loading` holds lists by year, and feeders may differ in their years."""
    years = sorted({year for row in loading for year in row["years"]})
    yearly = (
        Column(f"{column.key} {year}", f"{column.header} {year}", column.form) for column in BY_YEAR for year in years
    )
    rows = [
        row
        | {
            f"{column.key} {year}": cell
            for column in BY_YEAR
            for year, cell in zip(row["years"], row[column.key], strict=True)
        }
        for row in loading
    ]
    return ReportTable("Grid needs filing", (*FACILITY, *yearly, *FIRST_NEED)), rows
