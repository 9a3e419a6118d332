"""A small utility with no network models."""

import csv

import numpy as np
import pandapower as pp

from tasks.commands.work import rebuilt_context
from tasks.inputs.catalog.loader import load_catalog
from tasks.inputs.datasets import series_of, study_hours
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


def tables(folder, assets, hours=None, **top):
    """A study of one table. `top` are sections of the catalog, or the text of a file by its name, as in bids_csv."""
    study = Study(folder)
    study.folder.mkdir(parents=True, exist_ok=True)
    load = hourly(*SHAPE[:24]) if hours is None else hours
    load.rename("load").rename_axis("time").to_csv(study.folder / "load.csv")
    files = {key.replace("_csv", ".csv"): top.pop(key) for key in list(top) if key.endswith("_csv")}
    for name, text in (files | ({"assets.csv": assets} if assets is not None else {})).items():
        (study.folder / name).write_text(text, encoding="utf-8")
    network = {"assets": "assets.csv"} | top.pop("network", {})
    study.write(
        {
            "study": {"horizon": {"years": 3, "growth": 0, "discount_rate": 0.07}} | top.pop("study", {}),
            "datasets": {"load": {"path": "load.csv"}},
            "defaults": {"load": {"shape": "load"}, "price": 40, "project": {"cost": 1e6}} | top.pop("defaults", {}),
            "feeders": {"system": {"network": network}},
        }
        | {name.removesuffix(".csv"): name for name in files if name != "limits.csv"}
        | top
    )
    return study


def contexts(catalog):
    """Of the feeders with no model whose rows are sound."""
    series = series_of(catalog.entries[0], study_hours(catalog.entries[0]))
    sound = [entry for entry in catalog.entries if entry.settings.assets and not entry.problems]
    return {entry.name: rebuilt_context(entry, series, None) for entry in sound}


def peaks_and_ratings(catalog):
    """In MW, by asset, case and year, and by season if the asset has any."""
    figures = {}
    for context in contexts(catalog).values():
        factors = [asset.power_factor or 1 for asset in context.settings.assets]
        for case, years in context.futures.items():
            for year, _, variant in years:
                in_year = context.case.varied(variant)
                for season in in_year.variants:
                    own, hours = in_year.varied(season), np.flatnonzero(season.holds(np.arange(len(in_year.time))))
                    branches, demand = own.network.branches, own.demand
                    peak_a = own.network.peak_a(demand._replace(profiles=demand.profiles[:, hours]))
                    mw = np.array([peak_a, branches.ampacity_a]) * branches.mva_per_a * factors
                    when = (case, year, *[season.name] * bool(season.name))
                    figures |= {(name, *when): tuple(pair) for name, pair in zip(branches.name, mw.T, strict=True)}
    return figures


def deficiencies(study):
    """In MW, by asset and year, and by case and season where there are any."""
    figures = peaks_and_ratings(load_catalog(study.catalog))
    return {
        tuple(filter(None, key)): round(peak - rating, 6) for key, (peak, rating) in figures.items() if peak > rating
    }
