"""The current that loads, generators, DER and switched capacitors draw at the voltage across them."""

import math
from typing import NamedTuple

import numpy as np

from models.arrays import BoolArray, FloatArray
from models.compiled import inner
from models.network.phases.circuit import Laws
from models.network.phases.simd import Batch, Tile, add, anywhere, broadcast, conj, get, inlined, put, squared, where
from models.network.phases.sparse import Index

POWER, IMPEDANCE = 0, 1  # the first two laws of every circuit, which hold at any voltage
LENIENCE_PU = 0.05  # by which a law that jumps at its lower limit is at first followed beyond it
CUTOFF_SLOPE = 1000.0  # of OpenDSS's logistic curve, for each p.u.

# The columns of a law's row. Those from UNDER on are repeated for reactive power.
FLOOR, LOW, HIGH, CUTOFF, FORM, JUMPS, UNDER, WITHIN, OVER, REACTIVE = 0, 1, 2, 3, 4, 5, 6, 8, 13, 8
CONSTANT_POWER, CONSTANT_IMPEDANCE, POLYNOMIAL, EXPONENTIAL = range(4)  # the form within its limits


class Draws(NamedTuple):
    """Each takes `g(v)·(real·profile[p] + reactive·profile[q])` siemens from row `a` to row `b`."""

    a: Index
    b: Index
    law: Index
    p: Index
    q: Index
    real: FloatArray
    reactive: FloatArray
    per_v2: FloatArray  # 1 over its base voltage squared

    @classmethod
    def of(cls, siemens: np.ndarray, base_v: FloatArray, *indices: Index) -> "Draws":
        """Each of the `indices`, which are the first five fields, is an array or one number for all."""
        whole = (np.full(len(siemens), index, np.uint32) for index in indices)
        return cls._make((*whole, siemens.real.copy(), siemens.imag.copy(), base_v**-2.0))

    def joined(self, other: "Draws") -> "Draws":
        return Draws._make(map(np.concatenate, zip(self, other, strict=True)))


def law_rows(laws: Laws) -> FloatArray:
    """Return a row for each law, and then for each a row that is the same up to its floor and draws nothing above."""

    def everywhere(terms: list[float]) -> BoolArray:
        return (laws.within[..., :4] == terms).all(axis=(1, 2)) & (laws.cutoff == 0)

    forms = [everywhere([0, 0, 1, 0]), everywhere([1, 0, 0, 0]), everywhere([0, 0, 0, 1])]
    form = np.select(forms, np.array([CONSTANT_POWER, CONSTANT_IMPEDANCE, EXPONENTIAL]), POLYNOMIAL)
    by_power = np.concatenate([laws.under, laws.within, laws.over[..., None]], axis=2).reshape(len(form), -1)
    (z, i, p, c, n), v = np.moveaxis(laws.within, 2, 0), np.minimum(laws.high, 1e3)[:, None]
    jumps = np.abs(z + i / v + p / v**2 + c * v ** (n - 2) - laws.over).max(axis=1) > 1e-5
    rows = np.column_stack([laws.floor, laws.low, laws.high, laws.cutoff, form, LENIENCE_PU * jumps, by_power])
    up_to_floor = np.zeros_like(rows)
    up_to_floor[:, [FLOOR, LOW, HIGH]], up_to_floor[:, FORM] = laws.floor[:, None], CONSTANT_IMPEDANCE
    return np.vstack([rows, up_to_floor])


def strict(laws: FloatArray) -> FloatArray:
    """Return the laws with their jumps in force from the first iteration."""
    return laws * (np.arange(laws.shape[1]) != JUMPS)


@inlined
def _exp(x: Batch) -> Batch:
    """Return the exponential, within 1e-12 for an `x` of up to 3 either way."""
    x = x * (1 / 16)
    series = 1 / 720 + x * (1 / 5040 + x * (1 / 40320))
    y = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * series)))))
    return squared(squared(squared(squared(y))))


@inlined
def _half_log(x: Batch) -> Batch:
    """Return half the logarithm, within 1e-10 for an `x` from 0.5 to 2."""
    s = (x - 1) / (x + 1)
    t = s * s
    series = 1 / 9 + t * (1 / 11 + t * (1 / 13 + t * (1 / 15 + t * (1 / 17))))
    return s * (1 + t * (1 / 3 + t * (1 / 5 + t * (1 / 7 + t * series))))


@inlined
def _one_power(
    laws: FloatArray, k: int, at: int, v: Batch, inverse: Batch, log: Batch, wider: Batch
) -> tuple[Batch, Batch]:
    """Return `g` and `v·dg/dv`. Where `wider` is above 0, the law holds at any voltage."""
    z, i, p = laws[k, at + WITHIN], laws[k, at + WITHIN + 1], laws[k, at + WITHIN + 2]
    g, slope = z + inverse * (i + p * inverse), inverse * (-i - 2 * p * inverse)
    if laws[k, at + WITHIN + 3] != 0:
        exponent = laws[k, at + WITHIN + 4] - 2
        term = laws[k, at + WITHIN + 3] * _exp(exponent * log)
        g, slope = g + term, slope + exponent * term
    falling = laws[k, at + UNDER + 1] * inverse
    over, within = v > where(wider > 0, np.inf, laws[k, HIGH]), (v > laws[k, LOW]) | (wider > 0)
    g = where(over, laws[k, at + OVER], where(within, g, laws[k, at + UNDER] + falling))
    slope = where(over, 0.0, where(within, slope, -falling))
    if laws[k, CUTOFF] > 0:
        off = _exp(max(min(CUTOFF_SLOPE * (laws[k, CUTOFF] - v), 40.0), -40.0))
        on = 1 / (1 + off)
        g, slope = g * on, on * (slope + g * CUTOFF_SLOPE * v * off * on)
    return where(v > laws[k, FLOOR], g, 1.0), where(v > laws[k, FLOOR], slope, 0.0)


@inlined
def _admittance(
    draws: Draws, d: int, laws: FloatArray, profiles: Tile, v2: Batch, lenient: Batch
) -> tuple[Batch, Batch]:
    """Return `y` and `v·dy/dv`. Where `lenient` is 1, a law that jumps at its limits is made continuous."""
    k = draws.law[d]
    wider = lenient * laws[k, JUMPS]
    real, reactive = draws.real[d] * get(profiles, draws.p[d]), draws.reactive[d] * get(profiles, draws.q[d])
    if laws[k, FORM] != POLYNOMIAL and not anywhere(v2 <= laws[k, LOW] ** 2):
        y, slope = complex(real, reactive), broadcast(0j)
        if laws[k, FORM] == CONSTANT_POWER:
            y *= 1 / v2
            slope = -2 * y
        elif laws[k, FORM] == EXPONENTIAL:
            log, p, q = _half_log(v2), laws[k, WITHIN + 4] - 2, laws[k, REACTIVE + WITHIN + 4] - 2
            y = complex(real * _exp(p * log), reactive * _exp(q * log))
            slope = complex(p * y.real, q * y.imag)
        over = v2 > where(wider > 0, np.inf, laws[k, HIGH] ** 2)
        held = complex(real * laws[k, OVER], reactive * laws[k, REACTIVE + OVER])
        return where(over, held, y), where(over, 0j, slope)
    v2 = where(wider > 0, max(v2, squared(laws[k, LOW] - wider)), v2)
    v = math.sqrt(v2)
    inverse, log = 1 / v, _half_log(v2) if laws[k, FORM] == EXPONENTIAL else v
    g_real, slope_real = _one_power(laws, k, 0, v, inverse, log, wider)
    g_reactive, slope_reactive = _one_power(laws, k, REACTIVE, v, inverse, log, wider)
    return complex(real * g_real, reactive * g_reactive), complex(real * slope_real, reactive * slope_reactive)


@inner
def draw(
    draws: Draws, laws: FloatArray, profiles: Tile, x: Tile, lenient: Tile, seen: Tile, injected: Tile, moved: Tile
) -> None:
    """Add each draw's current to `injected`, and set `moved` to the square of the largest change of any `v²`."""
    most = broadcast(0.0)
    for d in range(len(draws.a)):
        across = get(x, draws.a[d]) - get(x, draws.b[d])
        v2 = squared(across) * draws.per_v2[d]
        most = max(squared(v2 - get(seen, d)), most)
        put(seen, d, v2)
        current = _admittance(draws, d, laws, profiles, v2, get(lenient, 0))[0] * across
        add(injected, draws.a[d], -current)
        add(injected, draws.b[d], current)
    put(moved, 0, most)


@inner
def current_of(draws: Draws, d: int, laws: FloatArray, profiles: Tile, x: Tile) -> Batch:
    across = get(x, draws.a[d]) - get(x, draws.b[d])
    return _admittance(draws, d, laws, profiles, squared(across) * draws.per_v2[d], broadcast(0.0))[0] * across


@inner
def linearise(draws: Draws, laws: FloatArray, profiles: Tile, x: Tile, slopes: Tile) -> None:
    """Rows `2d` and `2d + 1` get `α` and `conj(β)`, where `dI = α·dU + β·conj(dU)`."""
    for d in range(len(draws.a)):
        across = get(x, draws.a[d]) - get(x, draws.b[d])
        y, slope = _admittance(draws, d, laws, profiles, squared(across) * draws.per_v2[d], broadcast(0.0))
        put(slopes, 2 * d, y + 0.5 * slope)
        put(slopes, 2 * d + 1, conj(slope * across * across) * (0.5 / max(squared(across), 1e-30)))
