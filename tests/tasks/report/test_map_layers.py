"""`lmv export --format geojson`, held against the stores and a known point of a state plane."""

import json
from types import SimpleNamespace

import geojson
import numpy as np
import pytest

from lmv import LmvError
from models.network.balanced.model import BalancedNetwork
from tasks.commands.export import ExportOptions
from tasks.commands.export_map import export_maps
from tasks.commands.plan import as_stored
from tasks.inputs.network.convert import assemble
from tasks.inputs.network.wiring import read_wiring
from tasks.report.coordinates import in_degrees, places
from tasks.store.workspace import Workspace
from tests.support import networks
from tests.support.names import ODD, TAG

pytestmark = pytest.mark.xdist_group("report")


def export(study, folder, *feeders, crs=None, merge=False):
    return export_maps(
        Workspace(study.results), as_stored(study.catalog, list(feeders)), ExportOptions(folder, merge=merge, crs=crs)
    )


def layer(folder, name):
    text = (folder / f"{name}.geojson").read_text(encoding="utf-8")
    assert all(one.geometry is None or one.is_valid for one in geojson.loads(text).features)
    return json.loads(text)


def column(collection, key):
    return [one["properties"][key] for one in collection["features"]]


def shapes(collection):
    return [one["geometry"] and one["geometry"]["coordinates"] for one in collection["features"]]


def test_the_layers_hold_the_stored_values(reported, tmp_path):
    printed = reported.lmv("export", "--format", "geojson", "--to", tmp_path)
    assert all(words in printed for words in ("taken as WGS 84", "system of cool is unknown", "no coordinates for hot"))
    nodes, lines, zones = (layer(tmp_path / ODD, name) for name in ("nodes", "lines", "zones"))
    value, lmv = reported.open(ODD, "value"), reported.open(ODD, "lmv")
    assert "crs" not in nodes
    np.testing.assert_allclose(shapes(nodes), [[7.8 + k / 100, 48.3 + k * k / 100] for k in range(4)])
    np.testing.assert_allclose(column(nodes, "value_per_kw_year"), value.node_value)
    np.testing.assert_allclose(column(nodes, "peak_lmv"), lmv.p_lmv.max("time"))
    np.testing.assert_allclose(column(nodes, f"value_of_{TAG}"), (value.p_value + value.q_value).sel(resource=TAG))
    assert column(nodes, "name")[2] == TAG
    assert column(nodes, "zone") == [None, *value.node_zone[1:].values]
    assert column(lines, "overloaded") == [False, True, False]
    assert column(lines, "hours_per_year") == [0, lmv.sizes["time"], 0]
    assert column(lines, "value_per_kw_year") == column(nodes, "value_per_kw_year")[1:]
    np.testing.assert_allclose(column(zones, "value_per_kw_year"), value.zone_value.sel(zone=column(zones, "zone")))
    assert shapes(zones)[-1] == shapes(lines)[:1]  # the cheapest zone lies above the overload

    assert shapes(layer(tmp_path / "hot", "nodes")) == [None] * 4
    assert column(layer(tmp_path / "unpriced", "nodes"), "value_per_kw_year") == [None] * 4
    cool = layer(tmp_path / "cool", "nodes")
    assert (cool["crs"], cool["coordinate_system"].split(":")[0]) == (None, "unknown")
    assert column(cool, "value_per_kw_year") == [0] * 4
    assert (column(cool, "own_place"), shapes(cool)[3]) == ([True, True, True, False], [2_000_000, 6000])


def test_a_named_system_is_converted_and_a_wrong_one_writes_nothing(reported, tmp_path):
    pytest.importorskip("pyproj")
    for crs, fault in (("EPSG:32119", "outside the area"), ("EPSG:4326", "outside the area"), ("feet", "not a coord")):
        with pytest.raises(LmvError, match=fault):
            export(reported, tmp_path, "hot", "cool", crs=crs)
    assert not list(tmp_path.iterdir())
    export(reported, tmp_path, "cool", crs="EPSG:2264")
    nodes = layer(tmp_path / "cool", "nodes")
    assert shapes(nodes)[0] == pytest.approx([-79, 33.75], abs=1e-4)  # the grid's origin, by its definition
    assert "crs" not in nodes
    with pytest.raises(LmvError, match="overwritten"):
        export(reported, tmp_path, "cool")


def test_feeders_share_a_file_only_in_one_system(reported, tmp_path):
    with pytest.raises(LmvError, match="cannot share"):
        export(reported, tmp_path, merge=True)
    export(reported, tmp_path, "hot", ODD, merge=True)
    assert column(layer(tmp_path, "lines"), "feeder") == ["hot"] * 3 + [ODD] * 3


@pytest.mark.parametrize(
    ("origin", "step", "expected"),
    [((-87.6, 41.8), 0.01, True), ((0, 1), 0.01, False), ((10.5, 13.6), 0.3, False), ((200, 40), 0.01, False)],
)
def test_a_drawing_is_not_taken_for_degrees(origin, step, expected):
    net = networks.chain()
    net.bus["geo"] = [json.dumps({"coordinates": [origin[0] + k * step, origin[1]]}) for k in range(4)]
    assert in_degrees(case_of(net), places(case_of(net))) is expected


@pytest.mark.parametrize(
    ("x", "placed"),
    [
        ([0, 1000, 1100, 1200], [True] * 4),
        ([-5, 0, 5, 10], [True] * 4),
        ([0, 10, 0, 30], [True, True, False, True]),
        ([0, 2_000_000, 2_001_000, 2_002_000], [False, True, True, True]),
    ],
)
def test_the_origin_is_a_place_only_in_a_drawing_that_lies_around_it(x, placed):
    net = networks.chain()
    net.bus["geo"] = [json.dumps({"coordinates": [east, 0]}) for east in x]
    assert places(case_of(net)).own.tolist() == placed


def case_of(net):
    return SimpleNamespace(net=net, network=BalancedNetwork(assemble(read_wiring(net, np.arange(4), None, "highest"))))
