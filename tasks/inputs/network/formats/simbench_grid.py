"""A SimBench grid, with its year of profiles."""

import warnings

import numpy as np

from models.errors import LmvError, suggestion
from tasks.inputs.network.tables import PROFILES, Net

LOAD_PROFILES = [("p_profile", "_pload"), ("q_profile", "_qload")]


def read_simbench(code: str) -> Net:
    try:
        import simbench
    except ImportError:
        raise LmvError("SimBench is not installed. Install lmv with its `simbench` extra.") from None
    if code not in (codes := simbench.collect_all_simbench_codes()):
        raise LmvError(f"SimBench has no grid `{code}`. {suggestion(code, codes)}")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        net = simbench.get_simbench_net(code)
    # The quarter hours of 2016 follow one another without a break, whatever the clock does.
    profiles = {
        f"{group}/{name}": np.asarray(values, float).reshape(-1, 4).mean(axis=1)
        for table, group in (("load", "load"), ("renewables", "sgen"), ("powerplants", "sgen"), ("storage", "storage"))
        if table in net.profiles and len(net.profiles[table])
        for name, values in net.profiles[table].drop(columns="time").items()
    }
    for kind in ("load", "sgen", "storage"):
        if "profile" in net[kind]:
            names = f"{kind}/" + net[kind].profile.astype(str)
            for column, suffix in LOAD_PROFILES if kind == "load" else [("p_profile", "")]:
                net[kind][column] = (names + suffix).where((names + suffix).isin(profiles.keys()), "")
    net[PROFILES] = profiles
    del net["profiles"]
    return net
