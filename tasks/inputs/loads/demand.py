"""The demand of one island, from its nameplates and the catalog's load model."""

from collections.abc import Callable

import numpy as np

from models.arrays import BoolArray, FloatArray, IntArray
from models.errors import LmvError, counted, listing, suggestion
from models.network.demand import Demand
from models.network.parts import Parts
from tasks.inputs.catalog.schema import Generation, Load, Settings
from tasks.inputs.loads.meters import apply_meters
from tasks.inputs.loads.profiles import CONSTANT, NONE, Profiles
from tasks.inputs.network import lazy_pandapower as pandapower
from tasks.inputs.network.opendss.injections import ALWAYS, FIXED, INJECTION, MODEL_HOURS, PV_SYSTEMS, STEADY_KVAR
from tasks.inputs.network.tables import (
    INJECTIONS,
    MODEL_SCALE,
    PROFILES,
    SUN,
    Net,
    flags,
    integers,
    names_of,
    numbers,
    texts,
)
from tasks.inputs.series.provider import Provider

Followed = tuple[IntArray, IntArray]  # by element, the profile of its real and of its reactive power


def nameplate_demand(net: Net, feeder: Parts) -> Demand:
    constant = {kind: (np.full(len(net[kind]), CONSTANT),) * 2 for kind in INJECTIONS}
    return _demand(net, feeder, constant, np.ones((1, 1)))


def build_demand(
    net: Net, feeder: Parts, settings: Settings, series: Provider, find_bus: Callable[[int | str, str], int | None]
) -> tuple[Demand, list[str]]:
    """Return the demand and warnings about it. What the catalog adds, meters or resizes is written into `net`."""
    net["load"], profiles, load = net.load.copy(), Profiles(series), settings.load
    warnings: list[str] = []
    metered = apply_meters(net, feeder.buses.label, load, profiles, warnings)
    (p_profile, q_profile), from_catalog = _shaped(net, load, profiles, metered, warnings)
    factor = _load_factor(net, load, profiles, p_profile)
    if INJECTION in net.load:
        net.load[MODEL_SCALE] = np.where(from_catalog, np.nan, factor)
    p_profile, q_profile = np.split(profiles.scaled(np.concatenate([p_profile, q_profile]), factor), 2)
    for spot in load.spot_loads:
        if (bus := find_bus(spot.bus, "load.spot_loads")) is not None:
            mw = spot.kw / 1e3
            pandapower.create_load(net, bus, mw, mw * np.tan(np.arccos(spot.power_factor)), name=spot.name)
            row = profiles.of_shape(spot.shape)
            p_profile, q_profile = np.append(p_profile, row), np.append(q_profile, row)
    if not len(net.load):
        warnings.append("The feeder has no load in service.")
    if INJECTION in net.storage:
        net["storage"] = net.storage.assign(**{MODEL_SCALE: 1.0})
    followed = {
        "load": (p_profile, q_profile),
        "sgen": _generation(net, settings.generation, profiles, warnings),
        "storage": _of_network(net, "storage", profiles),
    }
    return _demand(net, feeder, followed, np.array(profiles.rows)), warnings


def _demand(net: Net, feeder: Parts, followed: dict[str, Followed], profiles: np.ndarray) -> Demand:
    used = np.unique(np.concatenate([[CONSTANT], *(profile for pair in followed.values() for profile in pair)]))
    columns = []
    for kind, sign in INJECTIONS.items():
        table = net[kind]
        node = feeder.buses.node.take(np.searchsorted(feeder.buses.label, integers(table, "bus")), mode="clip")
        powers = (sign * numbers(table, power) * numbers(table, "scaling") for power in ("p_mw", "q_mvar"))
        rows = (np.searchsorted(used, profile) for profile in followed[kind])
        columns.append((np.full(len(table), kind), table.index.to_numpy(np.int64), node, *powers, *rows))
    return Demand._make([*map(np.concatenate, zip(*columns, strict=True)), profiles[used]])


def _of_network(net: Net, kind: str, profiles: Profiles) -> Followed:
    real, reactive = (profiles.of_network(net, kind, column).clip(CONSTANT) for column in ("p_profile", "q_profile"))
    return real, reactive


def without_profile(net: Net, kind: str) -> BoolArray:
    """Return which sgens or storage units feed in real power, though the network does not say when."""
    feeds_in = INJECTIONS[kind] * numbers(net[kind], "p_mw") * numbers(net[kind], "scaling") < 0
    return feeds_in & ~np.isin(texts(net[kind], "p_profile"), list(net.get(PROFILES) or ()))


def _generation(net: Net, generation: Generation, profiles: Profiles, warnings: list[str]) -> Followed:
    """Generation with no shape gives nothing, as it cannot be counted on at the peak."""
    net["sgen"], (real, reactive) = net.sgen.copy(), _of_network(net, "sgen", profiles)
    from_opendss, as_modelled = INJECTION in net.sgen, np.ones(len(real), bool)
    if generation.scale != 1:  # an OpenDSS unit grows whole, with its inverter; elsewhere an sgen may be a capacitor
        column = "scaling" if from_opendss else "p_mw"
        net.sgen[column] = generation.scale * numbers(net.sgen, column)
    if generation.dataset:
        shape = profiles.of_shape(generation.dataset)
        real, reactive = np.full(len(real), shape), np.full(len(real), CONSTANT)
        if from_opendss:
            (real, reactive), net[SUN] = _in_sunshine(net, shape, profiles), profiles.rows[shape]
            as_modelled = np.isin(integers(net.sgen, INJECTION), list(net[PV_SYSTEMS]))
        if not (numbers(net.sgen, "p_mw") * numbers(net.sgen, "scaling")).any():
            warnings.append("`generation` has no effect: no sgen in service has real power. Check p_mw and scaling.")
    elif generation.shape is None and (unshaped := without_profile(net, "sgen")).any():
        as_modelled = ~unshaped
        real[unshaped] = reactive[unshaped] = profiles.add(np.zeros(len(profiles.series.time)))
        warnings.append(
            f"Generation with no shape is taken to give nothing: {listing(names_of(net, 'sgen')[unshaped])}. "
            "Set `generation.shape` to a dataset, or to `constant` if it runs all year."
        )
    if from_opendss:
        net.sgen[MODEL_SCALE] = np.where(as_modelled, 1.0, np.nan)
    return real, reactive


def _in_sunshine(net: Net, shape: int, profiles: Profiles) -> Followed:
    """Return the profiles of an OpenDSS model's sgens when the profile `shape` replaces the model's own shapes.

    It is the irradiance of a PV system, which passes through its inverter. Nameplates of reactive power are written
    into `net`. A generator with `status=fixed` follows no shape.
    """
    table, hours = net.sgen, profiles.typical_hours(net[MODEL_HOURS])
    real = np.where(texts(table, "p_profile") == ALWAYS, CONSTANT, shape)
    reactive = np.where(flags(table, STEADY_KVAR), CONSTANT, real)
    p_mw, q_mvar = numbers(table, "p_mw"), numbers(table, "q_mvar")
    distinct: dict[bytes, int] = {}

    def shared(values: FloatArray, size: float) -> int:
        values = (values / (size or 1.0)).round(12) + 0.0
        if (key := values.tobytes()) not in distinct:
            distinct[key] = profiles.add(values)
        return distinct[key]

    for row, injection in enumerate(integers(table, INJECTION).tolist()):
        if (solar := net[PV_SYSTEMS].get(injection)) and p_mw[row]:
            mva = solar.system.output(profiles.rows[shape], solar.celsius[hours % len(solar.celsius)]) / 1e3
            q_mvar[row] = q_mvar[row] or mva.imag[np.abs(mva.imag).argmax()]
            real[row], reactive[row] = shared(mva.real, p_mw[row]), shared(mva.imag, q_mvar[row])
    table["q_mvar"] = q_mvar
    return real, reactive


def _shaped(
    net: Net, load: Load, profiles: Profiles, metered: Followed, warnings: list[str]
) -> tuple[Followed, BoolArray]:
    """Return each load's profiles, and whether the catalog gave them.

    A load follows its meter; else its class; else `shape`; else the network's own profile. One that the model fixes
    follows only a meter, unless all are fixed.
    """
    if load.classes and load.class_column not in net.load:
        raise LmvError(
            f"load.class_column: the load table has no `{load.class_column}`. {suggestion(load.class_column, net.load)}"
        )
    kinds = texts(net.load, load.class_column)
    shaped = np.full(len(kinds), profiles.of_shape(load.shape) if load.shape else NONE)
    for kind, shape in load.classes.items():
        shaped[np.char.lower(np.char.strip(kinds)) == kind.lower()] = row = profiles.of_shape(shape)
        if row not in shaped:
            warnings.append(
                f"load.classes: no load has {load.class_column} {kind}. {suggestion(kind, np.unique(kinds))}"
            )
    fixed = flags(net.load, FIXED) & ~flags(net.load, FIXED).all()
    if flags(net.load, FIXED).sum() > fixed.sum() and (shaped != NONE).any():
        warnings.append("Every load of the model has `status=fixed`. They follow the catalog's shape all the same.")
    shaped[fixed] = NONE
    real, reactive = (
        np.select([meter != NONE, shaped != NONE], [meter, shaped], profiles.of_network(net, "load", column))
        for meter, column in zip(metered, ("p_profile", "q_profile"), strict=True)
    )
    names = names_of(net, "load")
    if (flat := (real == NONE) & ~fixed).any():
        if load.classes and not load.metered:
            raise LmvError(
                f"{listing(names[flat])}: in none of load.classes. Add their class, "
                "or give load.shape for all other loads."
            )
        if (flat | fixed).all():
            raise LmvError("load: the loads follow nothing. Add `load: {shape: <dataset>}`, or `metered_kw`.")
        warnings.append(
            "Held at nameplate all year, with no meter and no shape: "
            f"{counted(int(flat.sum()), 'load')} ({listing(names[flat])}). Give load.shape for them."
        )
    if load.metered and (unmetered := (metered[0] == NONE) & ~flat & ~fixed).any():
        warnings.append(
            f"No metered column matches {counted(int(unmetered.sum()), 'load')}, so a shape is used: "
            f"{listing(names[unmetered])}."
        )
    return (np.maximum(real, CONSTANT), np.maximum(reactive, CONSTANT)), (metered[0] != NONE) | (shaped != NONE)


def _load_factor(net: Net, load: Load, profiles: Profiles, profile: IntArray) -> float:
    """Return the factor that brings the peak of all loads together to `peak_mw`, times `scale` and `growth`."""
    factor = load.scale * (1 + load.growth)
    if load.peak_mw is None:
        return factor
    nameplate = np.bincount(profile, numbers(net.load, "p_mw") * numbers(net.load, "scaling"), len(profiles.rows))
    peak_mw = (nameplate @ np.array(profiles.rows)).max()
    if peak_mw <= 0:
        raise LmvError("load.peak_mw: the network has no load to scale. Give its loads a p_mw.")
    return factor * load.peak_mw / peak_mw
