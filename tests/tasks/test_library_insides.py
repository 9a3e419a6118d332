"""Where a library has no public way, its inside may go without stopping a study."""

import sys

import pandapower.networks
import pytest
import zarr

from tasks.inputs.network.sources import load_network
from tasks.store import one_thread


def test_zarr_keeps_its_threads_if_the_way_in_is_gone(monkeypatch):
    monkeypatch.setitem(sys.modules, "zarr.core.sync", None)
    assert one_thread.keep_zarr_on_one_thread() is False


def test_zarr_gets_its_threads_back_if_it_does_not_work_without(monkeypatch):
    def refuse(*_, **__):
        raise RuntimeError("this needs a thread")

    monkeypatch.setattr(one_thread._AtOnce, "submit", refuse)
    assert one_thread.keep_zarr_on_one_thread() is False
    array = zarr.create_array({}, shape=(3,), dtype="f8")
    array[:] = 2
    assert array[:].sum() == 6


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
