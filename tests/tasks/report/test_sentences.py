import pytest

from tasks.report.words import MONTHS, season


@pytest.mark.parametrize(
    ("months", "said"),
    [
        (["Jul"], "in Jul"),
        (["Jul", "Aug"], "in Jul and Aug"),
        (["Jun", "Jul", "Aug", "Oct"], "in Jun to Aug and Oct"),
        (["Jan", "Feb", "Jul", "Dec"], "in Jul and Dec to Feb"),
        (MONTHS, "all year"),
    ],
)
def test_months_are_said_as_runs_that_may_pass_the_new_year(months, said):
    assert season(months) == said
