"""Whose settings hold for the other feeders of a network, when one feeder's load may be moved to them."""

from collections import defaultdict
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

    def told(entry: Entry, whole: Entry) -> Entry:
        """`whole` is the entry itself, or that of its network if it is an island's."""
        outages, planned, grid = entry.settings.contingencies, entry.settings.reconfiguration, whole.settings.ext_grid
        may_move_load = (
            (outages and outages.switches) or (planned and planned.uses_ties) or entry.settings.offers_transfers
        )
        if not may_move_load or (grid is None and not whole.islands):
            return entry
        stated: dict[int, Settings] = {}
        for other in [whole] if grid is None else by_network[whole.network or repr(whole.settings.network)]:
            for name, island in other.islands.items():
                stated.setdefault(int(name.rpartition("-")[2]), as_neighbour(island.settings))
            if (theirs := other.settings.ext_grid) is None or other is not whole:
                stated.setdefault(ANY_OTHER if theirs is None else theirs, as_neighbour(other.settings))
        sources = {name: catalog.sources[name] for each in stated.values() for name in each.datasets().values()}
        return replace(entry, neighbours=stated, sources=entry.sources | sources)

    by_network = defaultdict[str, list[Entry]](list)
    for entry in (entry for entry in catalog.entries if not entry.batched):
        by_network[entry.network or repr(entry.settings.network)].append(entry)
    return [
        replace(told(entry, entry), islands={name: told(island, entry) for name, island in entry.islands.items()})
        for entry in catalog.entries
    ]
