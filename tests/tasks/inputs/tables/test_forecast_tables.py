"""Tables of assets and forecasts, as utilities keep them."""

import pandas as pd
import pytest

from models.planning.forecast import yearly_peaks
from tasks.inputs.catalog.loader import load_catalog, read_catalog
from tests.support.assets import peaks_and_ratings, utility


def test_every_deficiency_that_pge_printed_is_matched_and_there_is_no_other(reference_data):
    """`python -m benchmarks utility` holds the `years.csv` of a whole run against the same figures."""
    folder = reference_data / "reference/pge"
    printed = pd.read_csv(folder / "expected_deficiency.csv").set_index(["feeder", "year"]).deficiency_mw.to_dict()
    found = peaks_and_ratings(load_catalog(folder))
    lacking = {(name, year): peak - rating for (name, _, year), (peak, rating) in found.items() if peak > rating}
    assert len(found) == 5 * 2961 and len(printed) == 1567
    assert lacking == pytest.approx(printed, abs=0.0101)


def test_years_between_peaks_lie_on_a_line_and_years_after_them_grow():
    assert yearly_peaks(range(5), 10, {2: 12}, {3: 0.5}, 0.1) == pytest.approx([10, 11, 12, 18, 19.8])


def test_a_case_takes_its_own_rows_and_else_those_with_no_case(tmp_path):
    forecast = "feeder,year,case,peak_mw,growth\na,2022,,9,\na,2023,,9.5,\na,2023,high,,20%\n"
    found = peaks_and_ratings(load_catalog(utility(tmp_path, "feeder,rating_mw,peak_mw\na,10,8\n", forecast).catalog))
    assert {key[1:]: round(peak, 6) for key, (peak, _) in found.items() if key[2] == 2023} == {
        ("base", 2023): 9.5,
        ("high", 2023): 10.8,
    }


def test_a_table_is_read_under_its_own_headers(tmp_path):
    assets = "Grid needs, 2021\n\nCircuit;Limit (MVA);Load;Region\n12/4 kV BANK;10,5;9,25;North\nTotal;10,5;9,25;\n"
    columns = {"feeder": "Circuit", "rating_mva": "Limit (MVA)", "peak_mw": "Load"}
    network = {"assets": "assets.csv", "columns": columns, "power_factor": 0.925}
    catalog = load_catalog(
        utility(tmp_path, assets, "feeder,year,growth\n12/4 kV BANK,2022,0.1\n", network=network).catalog
    )
    assert peaks_and_ratings(catalog)["12 4 kV BANK", "", 2022] == pytest.approx((9.25 * 1.1, 10.5 * 0.925))


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("b,10,n.a.x,", "`peak_mw` is no number"),
        ("b,-1,5,", "`rating_mw` is out of its range"),
        (",10,5,", "no feeder is named"),
        ("b,10,5,nobody", "the `parent` has no row"),
        ("b,10,5,b", "among its own parents"),
        ("b,10,5,\nb,11,5,", "an earlier row has that name"),
    ],
)
def test_a_bad_row_is_listed_and_the_others_stand(tmp_path, row, words):
    study = utility(tmp_path, f"feeder,rating_mw,peak_mw,parent\na,10,8,\n{row}\n", "feeder,year,peak_mw\na,2022,9\n")
    catalog = load_catalog(study.catalog)
    assert words in " ".join(catalog.warnings)
    assert peaks_and_ratings(catalog)["a", "", 2022] == pytest.approx((9, 10))


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("study/horizon/cases", {"a": {"probability": 0.5}, "b": {"probability": 0.3}}, "add up to 0.8"),
        ("study/horizon/cases", {"a": {"probability": 1}, "b": {}}, "every case a `probability`, or none"),
        ("feeders/system/project/cost_by_asset", {"hto": 1}, "the table has no asset hto. Did you mean `hot`?"),
        ("forecast", "assets.csv", "needs the columns `feeder`, `year`"),
    ],
)
def test_a_setting_that_would_mislead_is_refused_once(tmp_path, key, value, words):
    study = utility(tmp_path)
    study.set(key, value)
    (problem,) = set(read_catalog(study.catalog).problems)
    assert words in problem
