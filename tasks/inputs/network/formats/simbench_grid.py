"""A SimBench grid, with its year of profiles."""

import warnings

import numpy as np

from models.errors import LmvError, suggestion
from tasks.inputs.network.tables import Net, set_profiles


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
            followed = (
                {"p_profile": names + "_pload", "q_profile": names + "_qload"}
                if kind == "load"
                else {"p_profile": names}
            )
            for column, name in followed.items():
                net[kind][column] = name.where(name.isin(profiles.keys()), "")
    set_profiles(net, profiles)
    del net["profiles"]
    return net
