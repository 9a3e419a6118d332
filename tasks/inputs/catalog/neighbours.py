"""Whose settings hold for the other feeders of a network, when one feeder's load may be moved to them."""

from dataclasses import replace

from tasks.inputs.catalog.contents import Catalog, Entry
from tasks.inputs.catalog.schema import Settings

ANY_OTHER = -1  # stands for every ext_grid that has no settings of its own
THEIR_OWN = (
    *("load", "generation", "forecast", "horizon", "ampacity_a", "rating_mva", "rated_switches", "seasons"),
    *("reconfiguration", "voltage_pu", "root_voltage", "regulators"),
)


def as_neighbour(settings: Settings) -> Settings:
    """Only what makes up its load and its limits."""
    stated = {key: getattr(settings, key) for key in THEIR_OWN if key in settings.model_fields_set}
    return Settings.model_construct(price=0.0, **stated)


def without_own_peak(settings: Settings) -> Settings:
    """For a neighbour that the catalog says nothing of."""
    return settings.model_copy(update={"load": settings.load.model_copy(update={"peak_mw": None}), "forecast": ()})


def with_neighbours(catalog: Catalog) -> list[Entry]:
    """An entry for all the islands of its network is its own neighbour. One for a single island looks to the others."""
    by_network: dict[object, list[Entry]] = {}
    for entry in catalog.entries if any(_may_move_load(listed) for listed in catalog.entries) else ():
        by_network.setdefault(_network_key(entry), []).append(entry)

    def told(entry: Entry, whole: Entry) -> Entry:
        if not _may_move_load(entry) or (whole.settings.ext_grid is None and not whole.islands):
            return entry
        stated: dict[int, Settings] = {}
        for other in [whole] if whole.settings.ext_grid is None else by_network[_network_key(entry)]:
            for name, island in other.islands.items():
                stated.setdefault(int(name.rpartition("-")[2]), as_neighbour(island.settings))
            if other is not whole or other.settings.ext_grid is None:
                grid = ANY_OTHER if other.settings.ext_grid is None else other.settings.ext_grid
                stated.setdefault(grid, as_neighbour(other.settings))
        sources = {
            name: catalog.sources[name] for neighbour in stated.values() for name in neighbour.datasets().values()
        }
        return replace(entry, neighbours=stated, sources=entry.sources | sources)

    return [
        replace(
            told(entry, entry),
            islands={name: told(island_entry, entry) for name, island_entry in entry.islands.items()},
        )
        if _may_move_load(entry) or entry.islands
        else entry
        for entry in catalog.entries
    ]


def _may_move_load(entry: Entry) -> bool:
    spec, planned = entry.settings.contingencies, entry.settings.reconfiguration
    return bool((spec and spec.switches) or (planned and planned.uses_ties))


def _network_key(entry: Entry) -> object:
    """Entries with equal keys are on one network."""
    return entry.network or repr(entry.settings.network)
