"""The ratings that hold while something is out."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from models.arrays import FloatArray, TextArray
from models.errors import LmvError, suggestion
from models.network.outages.frame import positions
from tasks.inputs.catalog.schema import Settings
from tasks.inputs.catalog.wires import REST_OF_THE_YEAR
from tasks.inputs.network.overrides import DEFAULT, amps_per_mva, find_rated
from tasks.inputs.network.switches import label
from tasks.inputs.network.tables import EMERGENCY, Net, labels, numbers

KINDS = {DEFAULT: "", "lines": "line:", "trafos": "trafo:"}  # each stands for the labels that begin so


class Emergency(NamedTuple):
    """The emergency ratings of one season. Amps win over a factor, and a branch's own factor over its kind's."""

    amps: dict[str, float]
    factors: dict[str, float]  # by label, or by how labels begin

    def ratings(self, branches: TextArray, normal_a: FloatArray) -> FloatArray:
        factor = np.ones(len(branches))
        for start in filter(self.factors.__contains__, KINDS.values()):
            factor[np.char.startswith(branches, start)] = self.factors[start]
        return _looked_up(self.amps, branches, normal_a * _looked_up(self.factors, branches, factor))


def _looked_up(table: dict[str, float], branches: TextArray, otherwise: FloatArray) -> FloatArray:
    at = positions(np.array(list(table), str), branches)
    return np.where(at >= 0, np.array([*table.values(), np.nan])[at], otherwise)


def emergency_ratings(net: Net, settings: Settings, season: str) -> Emergency:
    """Read a season's ratings from the catalog. Where it gives no factor, a branch has the model's own, if any."""
    spec, seasons = settings.contingencies, [*settings.seasons, REST_OF_THE_YEAR]
    assert spec is not None
    factors = {
        name: factor
        for kind in ("line", "trafo")
        for name, factor in zip(labels(kind, net[kind].index).tolist(), numbers(net[kind], EMERGENCY), strict=True)
        if factor >= 1
    }
    if spec.emergency == "model" and not factors:
        raise LmvError("contingencies.emergency: the model states no emergency rating. Give a factor, such as 1.2.")
    given = {DEFAULT: spec.emergency} if isinstance(spec.emergency, float) else spec.emergency
    by_branch = {}
    for name, factor in _of_season(given, "emergency", seasons, season) if isinstance(given, dict) else ():
        if name in KINDS:
            factors = {key: kept for key, kept in factors.items() if not key.startswith(KINDS[name])}
            factors[KINDS[name]] = factor
        else:
            by_branch[label(find_rated(net, name, "contingencies.emergency"))] = factor
    amps = {}
    for setting, table in (("emergency_a", spec.emergency_a), ("emergency_mva", spec.emergency_mva)):
        for name, rating in _of_season(table, setting, seasons, season):
            branch = find_rated(net, name, f"contingencies.{setting}")
            amps[label(branch)] = rating * (amps_per_mva(net, *branch) if setting == "emergency_mva" else 1.0)
    return Emergency(amps, factors | by_branch)


def _of_season(
    table: Mapping[str, float | dict[str, float]], setting: str, seasons: list[str], season: str
) -> Iterator[tuple[str, float]]:
    """Yield the branches and values of a setting that hold in this season, the more general first."""
    rows = []
    for key, given in table.items():
        for inner, value in given.items() if isinstance(given, dict) else [(DEFAULT, given)]:
            when, branch = (key, inner) if key in seasons else (inner, key)
            if when not in (*seasons, DEFAULT):
                raise LmvError(
                    f"contingencies.{setting}.{key}: neither it nor `{when}` is under `seasons`. "
                    + suggestion(when, seasons)
                )
            if when in (DEFAULT, season or REST_OF_THE_YEAR):
                rows.append((branch != DEFAULT, when != DEFAULT, branch, value))
    yield from ((branch, value) for _, _, branch, value in sorted(rows, key=lambda row: row[:2]))
