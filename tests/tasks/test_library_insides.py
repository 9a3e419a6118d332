"""Where a library has no public way, its inside may go without stopping a study."""

import sys

import pandapower.networks
import pytest

from tasks.inputs.network.sources import load_network


@pytest.mark.parametrize("change", ["takes no option", "is not imported there"])
def test_a_built_in_network_loads_whatever_has_become_of_runpp(monkeypatch, change):
    module, solved = sys.modules[pandapower.networks.lv_schutterwald.__module__], []

    def builder():
        getattr(module, "runpp", solved.append)("net")
        return "net"

    builder.__module__ = module.__name__
    monkeypatch.setattr(pandapower.networks, "lv_schutterwald", builder)
    if change == "takes no option":
        monkeypatch.setattr(module, "runpp", lambda net: solved.append(net))
    else:
        monkeypatch.delattr(module, "runpp")
    assert (load_network("pandapower:lv_schutterwald"), solved) == ("net", ["net"])
