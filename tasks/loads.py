"""Giving every load and generator of a network its hourly profile."""

from collections.abc import Callable

import numpy as np

from models.arrays import FloatArray, IntArray
from models.demand import Demand
from models.errors import LmvError, listing, suggestion
from models.feeder import Feeder
from tasks.catalog.schema import Load, Settings
from tasks.network.tables import INJECTIONS, Net, integers, named, numbers, texts

Values = Callable[[str], FloatArray]  # a dataset's values in the hours of the study

CONSTANT = 0


class _Profiles:
    """The distinct profiles in use. The first is constant."""

    def __init__(self, values: Values, hours: int) -> None:
        self._values = values
        self.rows = [np.ones(hours)]

    def add(self, shape: str | None, scale: float = 1.0) -> int:
        """`scale × shape / its peak`; a constant without a shape."""
        values = self._values(shape) if shape else self.rows[CONSTANT]
        if values.max() <= 0:
            raise LmvError(f"The shape `{shape}` is never above 0 in the study, so it has no peak. Check its column.")
        self.rows.append(scale * values / values.max())
        return len(self.rows) - 1


def build_demand(net: Net, feeder: Feeder, settings: Settings, values: Values, hours: int) -> tuple[Demand, list[str]]:
    """The demand of an island, and warnings about it."""
    profiles = _Profiles(values, hours)
    load_profile, warnings = _load_profiles(net, settings.load, profiles)
    _scale_loads(net, settings.load, load_profile, profiles)
    generation = settings.generation
    sgen_profile = profiles.add(generation.shape, generation.scale)
    if generation.shape and not (numbers(net.sgen, "p_mw") * numbers(net.sgen, "scaling")).any():
        warnings.append("`generation` has no effect: no sgen in service has real power. Check p_mw and scaling.")
    if not len(net.load):
        warnings.append("The feeder has no load in service.")
    followed: dict[str, tuple[IntArray | int, IntArray | int]] = {
        "load": (load_profile, load_profile),
        "sgen": (sgen_profile, CONSTANT),
        "storage": (CONSTANT, CONSTANT),
    }

    columns = []
    for kind, sign in INJECTIONS.items():
        table, count = net[kind], len(net[kind])
        columns.append(
            (
                np.full(count, kind),
                table.index.to_numpy(np.int64),
                feeder.buses.node[np.searchsorted(feeder.buses.label, integers(table, "bus"))],
                *(sign * numbers(table, power) * numbers(table, "scaling") for power in ("p_mw", "q_mvar")),
                *(np.broadcast_to(profile, count).astype(np.int64) for profile in followed[kind]),
            )
        )
    return Demand._make([*map(np.concatenate, zip(*columns, strict=True)), np.array(profiles.rows)]), warnings


def _scale_loads(net: Net, load: Load, profile: IntArray, profiles: _Profiles) -> None:
    """First to the measured peak of all loads together, then by `scale` and `growth`."""
    factor = load.scale * (1 + load.growth)
    if load.peak_mw is not None:
        nameplate = np.bincount(profile, numbers(net.load, "p_mw") * numbers(net.load, "scaling"), len(profiles.rows))
        peak_mw = (nameplate @ np.array(profiles.rows)).max()
        if peak_mw <= 0:
            raise LmvError("load.peak_mw: the network has no load to scale. Give its loads a p_mw.")
        factor *= load.peak_mw / peak_mw
    for row in np.unique(profile):
        profiles.rows[row] = factor * profiles.rows[row]


def _load_profiles(net: Net, load: Load, profiles: _Profiles) -> tuple[IntArray, list[str]]:
    if load.classes and load.class_column not in net.load:
        raise LmvError(
            f"load.class_column: the load table has no `{load.class_column}`. {suggestion(load.class_column, net.load)}"
        )
    kinds = texts(net.load, load.class_column)
    profile = np.full(len(kinds), -1)
    for kind, shape in load.classes.items():
        profile[kinds == kind] = profiles.add(shape)
    warnings = []
    if unused := [kind for kind in load.classes if kind not in kinds]:
        warnings.append(
            f"load.classes: no load has {load.class_column} {listing(unused)}. "
            f"{suggestion(unused[0], np.unique(kinds))}"
        )
    if (rest := profile < 0).any():
        if not load.shape:
            raise LmvError(
                f"{named('load', net.load.index[rest])}: in none of load.classes. "
                "Add their class, or give load.shape for all other loads."
            )
        profile[rest] = profiles.add(load.shape)
    return profile, warnings
