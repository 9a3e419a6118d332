"""A small utility with no network models."""

import csv

import numpy as np
import pandapower as pp

from tests.support.studies import Study, hourly

SHAPE = 0.7 + 0.3 * np.sin(np.pi * np.arange(48) / 24) ** 2
ASSETS = """feeder,rating_mw,peak_mw,parent,cost
hot,10,10.5,,2000000
late,10,9,,
quiet,10,5,,
bank,15,14,,3000000
north,8,8.2,bank,500000
south,9,7,bank,
unrated,,4,,
"""
FORECAST = """feeder,year,peak_mw,growth,rating_mw
hot,2022,11,,
hot,2023,11,,12
late,2022,,5%,
late,2023,10.4,,
quiet,2022,0,,
quiet,2023,-1,,
bank,2023,16,,
nobody,2022,3,,
"""


def utility(folder, assets=ASSETS, forecast=FORECAST, **defaults):
    """Two days in each of 2021 to 2023."""
    study = Study(folder)
    study.folder.mkdir(parents=True, exist_ok=True)
    hourly(*SHAPE).rename("load").rename_axis("time").to_csv(study.folder / "load.csv")
    (study.folder / "assets.csv").write_text(assets)
    (study.folder / "forecast.csv").write_text(forecast)
    own = {"network": {"assets": "assets.csv"}, "load": {"shape": "load"}, "price": 40, "project": {"cost": 1e6}}
    study.write(
        {
            "study": {"start": "2021-07-01", "end": "2021-07-02", "horizon": {"years": 3, "discount_rate": 0.07}},
            "datasets": {"load": {"path": "load.csv"}},
            "forecast": "forecast.csv",
            "feeders": {"system": own | defaults},
        }
    )
    return study


def table(study, name):
    with (study.results / name).open() as file:
        return list(csv.DictReader(file))


def lossless_net(assets, power_factor=1.0, ohms=1e-7):
    """Each asset is the bus that feeds it, its rating in MVA and its own load in MW."""
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_bus(net, 12.47))
    for above, mva, mw in assets:
        bus = pp.create_bus(net, 12.47)
        pp.create_line_from_parameters(net, above, bus, 1, ohms, ohms, 0, mva / np.sqrt(3) / 12.47)
        pp.create_load(net, bus, mw, mw * np.tan(np.arccos(power_factor)))
    return net
