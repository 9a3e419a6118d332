"""Networks that were refused for no reason, or without their reason."""

import json
import logging
import re
import tracemalloc

import numpy as np
import pandapower as pp
import pytest
from pandapower.control import DiscreteTapControl
from pandapower.toolbox import reindex_buses, reindex_elements

from lmv import LmvError
from tasks.inputs.network.formats.pandapower_json import read_json
from tests.support import networks
from tests.support.cgmes import two_bus_profiles
from tests.support.studies import evaluate, said


def scanned(net):
    result = evaluate(net, until="scan", root_voltage="source")
    assert result.scan.attrs["audit"] == "agrees"
    return result


def test_long_numbers_take_no_memory_and_change_nothing():
    net = networks.substation()
    expected = scanned(net).scan.peak_current_a.values
    reindex_buses(net, {bus: 30_000_000 + 7 * bus for bus in net.bus.index})
    for kind in ("ext_grid", "line", "trafo", "load"):
        reindex_elements(net, kind, net[kind].index + 30_000_000)
    tracemalloc.start()
    try:
        found = scanned(net).scan.peak_current_a.values
        assert tracemalloc.get_traced_memory()[1] < 25e6  # less than a byte for each number
    finally:
        tracemalloc.stop()
    np.testing.assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.parametrize("version", ["2.1.0", "2.14.0", "3.1.0"])
def test_an_older_file_with_a_controller_is_read_with_the_usual_warning(version):
    net = networks.substation()
    expected = scanned(net).scan.peak_current_a.values
    DiscreteTapControl(net, net.trafo.index[0], 0.99, 1.01)
    document = json.loads(pp.to_json(net))
    document["_object"] |= {"version": version, "format_version": version}
    read = read_json(json.dumps(document))
    assert len(read.controller) == 1
    if version == "3.1.0":  # the taps of the others mean something else than those written here
        result = scanned(read)
        np.testing.assert_allclose(result.scan.peak_current_a.values, expected, rtol=1e-9)
        assert said(result, "controllers are not run")


@pytest.mark.parametrize(
    ("profile", "old", "new", "cause"),
    [
        ("TP", '#_t3"><cim:Terminal.TopologicalNode rdf:resource="#_b', '#_t3"><cim:Terminal.TopologicalNode '
         'rdf:resource="#_far', "line `Main St` ends outside the model.*boundary set"),
        ("EQ", "<cim:BaseVoltage .*?</cim:BaseVoltage>", "", "base voltages.*boundary set"),
        ("SSH", "SteadyStateHypothesis", "StateVariables", "lacks the profile SSH"),
        ("TP", "<cim:Terminal .*</cim:Terminal>", "", "Add the profile TP"),
        ("EQ", "<md:FullModel.*</md:FullModel>", "", "model_EQ.xml has no FullModel header"),
        ("EQ", "cim16", "cim14", "is CIM 14"),
        ("EQ", "</rdf:RDF>", "", "cut short"),
        ("EQ", "</rdf:RDF>", '<cim:TransformerTank rdf:ID="_k"/></rdf:RDF>', "by phase, with TransformerTank.*OpenDSS"),
        ("EQ", "</rdf:RDF>", '<cim:Fuse rdf:ID="F7"/></rdf:RDF>', "Fuse `F7`.*Breaker"),
        ("EQ", "<cim:ACLineSegment.r>.*</cim:ACLineSegment.r>", "", "line `Main St` has no r and x"),
        ("EQ", ">0.3<", ">low<", "pandapower cannot convert it"),
    ],
)  # fmt: skip
def test_each_refusal_of_cim_names_its_cause_and_logs_nothing(tmp_path, caplog, profile, old, new, cause):
    pytest.importorskip("lxml")
    for name, text in two_bus_profiles().items():
        (tmp_path / name).write_text(re.sub(old, new, text) if name == f"model_{profile}.xml" else text)
    with caplog.at_level(logging.WARNING), pytest.raises(LmvError, match=cause):
        evaluate(tmp_path)
    assert not caplog.records
