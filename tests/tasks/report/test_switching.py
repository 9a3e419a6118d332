"""Planned switching and outages on a feeder's page, with each device under its name."""

import pandapower as pp
import pytest

from tests.support import networks
from tests.support.in_process import run
from tests.support.studies import Study, evaluate, hourly


def ring():
    """The first line overloads until the far load is moved to the tie."""
    net = networks.chain(amps=(60, 400), load_mw=(1.0, 1.0))
    networks.line(net, 0, 2, amps=400, in_service=False)
    net.line["name"] = ["getaway", "middle", "tie"]
    return net


@pytest.mark.parametrize(
    ("switches", "words"),
    [(["line:1"], "open middle (line:1); close tie (line:2)"), ([0, 1], "close tie (line:2)")],
)
def test_a_line_that_is_opened_is_on_the_page(tmp_path, switches, words):
    study, net = Study(tmp_path), ring()
    pp.create_switches(net, [1, 2], [1, 1], "l")
    study.save_network("ring", net)
    hourly(*[1] * 24).rename("load").rename_axis("time").to_csv(study.folder / "load.csv")
    feeder = {"network": "ring.json", "price": 40, "load": {"shape": "load"}}
    study.write(
        {
            "study": {"start": "2021-07-01", "end": "2021-07-01"},
            "datasets": {"load": {"path": "load.csv"}},
            "feeders": {"ring": feeder | {"reconfiguration": {"switches": [*switches, "line:2"]}}},
        }
    )
    run(study)
    assert any(words in page.read_text() for page in study.folder.rglob("*.html"))


@pytest.mark.parametrize(("name", "title"), [("middle", "middle (line:1)"), ("1", "line:1"), (None, "line:1")])
def test_an_outage_is_named_as_a_branch_is(name, title):
    net = ring()
    net.line.loc[1, "name"] = name
    result = evaluate(net, contingencies={"outages": ["line:1"]}, until="scan")
    assert result.scan.attrs["outages"]["line:1"]["called"] == title
