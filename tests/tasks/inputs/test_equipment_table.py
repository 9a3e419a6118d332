"""Reading the table of equipment."""

import pandas as pd
import pytest

from models.errors import LmvError
from tasks.inputs.catalog.equipment import PUBLIC_COSTS, public_costs, read_equipment
from tasks.inputs.shipped import shipped


def read(tmp_path, text):
    (tmp_path / "equipment.csv").write_text(text)
    return read_equipment(tmp_path / "equipment.csv")


def test_a_table_as_a_planner_saves_it(tmp_path):
    text = "Unit costs\n\nKind;Name;Ampacity (A);Cost ($/mile);Cost\nLine;336 ACSR;530;160934,4;\nPhase swap;;;;2500\n"
    line, swap = read(tmp_path, text)
    assert (line.kind, line.ampacity_a, line.cost_per_km) == ("line", 530, pytest.approx(1e5))
    assert (swap.kind, swap.name, swap.cost) == ("phase_swap", "phase swap", 2500)


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("lien,a,100,,5", "row 3 .a.: `lien` is no kind of equipment. Did you mean `line`"),
        ("line,a,100,,", "row 3 .a.*has no cost"),
        ("line,a,,,5", "row 3 .a.*needs a size"),
        ("line,a,100,,ask", "row 3 .a., cost_per_km: `ask` is no number"),
        ("line,a,100,-5,", "row 3 .a.: cost"),
        ("regulator,a,100,,5", "row 3 .a.*has no length"),
    ],
)
def test_a_row_that_cannot_be_read_is_named(tmp_path, row, words):
    with pytest.raises(LmvError, match=words):
        read(tmp_path, f"kind,name,ampacity_a,cost,cost_per_km\nline,good,100,,5\n{row}\n")


def test_every_public_cost_has_its_source_and_year():
    assert read_equipment(shipped(PUBLIC_COSTS)) == public_costs()
    table = pd.read_csv(shipped(PUBLIC_COSTS))
    assert table.source.notna().all() and table.price_year.between(2015, 2025).all()
