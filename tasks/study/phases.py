"""How values by conductor or by site are stored.

A variable `x` is by branch or by node. Where phases are solved one by one, `phase_x` holds each of them, on a last
dimension `phase`, and `x` their worst, sum or mean.
"""

from collections.abc import Callable

import numpy as np
import xarray as xr

from models.arrays import FloatArray
from models.network.parts import PHASES, Members
from tasks.study.cubes import Variable, label_coord


def phase_coords(members: Members) -> dict[str, xr.Variable]:
    return {} if members.phase is None else {"phase": label_coord("phase", PHASES, "phase")}


def with_phases(members: Members, variables: dict[str, Variable], *names: str) -> dict[str, Variable]:
    """Return the variables, and those of `names` that are among them by phase as well."""
    return variables | {
        f"phase_{name}": variable._replace(
            dims=(*variable.dims, "phase"), long_name=f"{variable.long_name}; by phase", dtype="float64"
        )
        for name, variable in variables.items()
        if name in names and members.phase is not None
    }


def stored_form(
    members: Members, name: str, values: FloatArray, whole: Callable[[FloatArray], FloatArray]
) -> dict[str, FloatArray]:
    """Return the arrays to store of values by conductor or site. `whole` is `members.worst`, `.total` or `.mean`."""
    arrays = {name: np.moveaxis(whole(values), 0, -1)}
    if members.phase is not None:
        arrays[f"phase_{name}"] = np.moveaxis(members.table(values), (0, 1), (-2, -1))
    return arrays


def by_member(members: Members, result: xr.Dataset, name: str) -> FloatArray:
    """Undo `stored_form`: return a stored variable with the conductors or sites as its first axis."""
    if members.phase is None:
        return np.moveaxis(result[name].to_numpy(), -1, 0)
    return members.of_table(np.moveaxis(result[f"phase_{name}"].to_numpy(), (-2, -1), (0, 1)))
