"""The PV and generators of an OpenDSS model under the catalog's `generation`."""

import numpy as np

from models.arrays import FloatArray, IntArray
from tasks.inputs.loads.profiles import CONSTANT, Profiles
from tasks.inputs.network.opendss.injections import ALWAYS, INJECTION, MODEL_HOURS, PV_SYSTEMS, STEADY_KVAR
from tasks.inputs.network.opendss.shapes import typical_hours
from tasks.inputs.network.tables import Net, flags, integers, numbers, texts


def in_sunshine(net: Net, shape: int, profiles: Profiles) -> tuple[IntArray, IntArray]:
    """Return the real and reactive profile of each sgen when the profile `shape` replaces the model's own shapes.

    It is the irradiance of a PV system, which passes through its inverter. Nameplates of reactive power are written
    into `net`. A generator with `status=fixed` follows no shape.
    """
    table, hours = net.sgen, typical_hours(profiles.series.time, profiles.series.study.timezone, net[MODEL_HOURS])
    real = np.where(texts(table, "p_profile") == ALWAYS, CONSTANT, shape)
    reactive, (p_mw, q_mvar) = (
        np.where(flags(table, STEADY_KVAR), CONSTANT, real),
        (numbers(table, name) for name in ("p_mw", "q_mvar")),
    )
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
