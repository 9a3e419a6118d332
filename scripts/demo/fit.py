"""Fitting load sizes, and the top of each load duration curve, until the scan gives the paper's overloads."""

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

from models.arrays import FloatArray
from scripts.demo import feeders
from tasks.inputs.network.tables import Net
from tasks.stages.in_memory import build_context

# By branch: hours of overload, and peak overload in A.
TARGETS = (
    {0: (127, 75.0), 1: (4, 9.0)},
    {5: (75, 97.5), 29: (75, 36.8), 30: (109, 28.0), 31: (87, 25.9), 35: (136, 40.3)},
)
# The hours of the duration curve whose height is fitted.
KNOTS = {"residential": (4, 40, 127), "commercial": (75, 87, 109, 136)}
SIZES = np.array([*feeders.FEEDER1_FIRST_GUESS_KW, *feeders.FEEDER2_FIRST_GUESS_KW])
FIRST_HEIGHTS = {"residential": (0.975, 0.90, 0.83), "commercial": (0.786, 0.777, 0.763, 0.748)}


def fitted(year: pd.DataFrame) -> tuple[pd.DataFrame, list[Net]]:
    heights = np.concatenate(list(FIRST_HEIGHTS.values()))
    first = np.concatenate([np.ones(len(SIZES)), heights])

    def misfit(x: FloatArray) -> FloatArray:
        shaped, nets = _build(year, x)
        amps = [_misfit_a(shaped, net, targets) for net, targets in zip(nets, TARGETS, strict=True)]
        return np.concatenate([*amps, 0.01 * (x - first)])

    return _build(year, least_squares(misfit, first, diff_step=1e-5, max_nfev=12).x)


def _build(year: pd.DataFrame, x: FloatArray) -> tuple[pd.DataFrame, list[Net]]:
    sizes, heights = SIZES * x[: len(SIZES)], iter(x[len(SIZES) :])
    shaped = year.copy()
    for kind, knots in KNOTS.items():
        shaped[kind] = _reshaped(year[kind].to_numpy(), {knot: next(heights) for knot in knots})
    return shaped, [feeders.feeder1(list(sizes[:2])), feeders.feeder2(list(sizes[2:]))]


def _reshaped(load: FloatArray, heights: dict[int, float]) -> FloatArray:
    """Stretch the load so that it passes each height for that many hours. The order of the hours is kept."""
    knots = sorted(heights, reverse=True)
    return np.interp(
        load, [0, *(_passed_for(load, knot) for knot in knots), 1], [0, *map(heights.__getitem__, knots), 1]
    )


def _passed_for(values: FloatArray, hours: int) -> float:
    return float(np.sort(values)[::-1][hours - 1 : hours + 1].mean())


def _misfit_a(year: pd.DataFrame, net: Net, targets: dict[int, tuple[int, float]]) -> FloatArray:
    settings = {"load": {"classes": {kind: year[kind] for kind in KNOTS}}, "price": 0.0, "voltage_pu": (0.95, 1.04)}
    context = build_context(net, settings, {})
    case = context.case
    over = case.operate(np.arange(len(case.time))).current_a - case.network.branches.ampacity_a[:, None]
    return np.ravel([(_passed_for(over[k], hours), over[k].max() - peak) for k, (hours, peak) in targets.items()])
