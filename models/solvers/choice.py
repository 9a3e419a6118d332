"""The engines that a study may choose. Imports no solver."""

from importlib.util import find_spec

from models.errors import LmvError

ENGINES = ("native", "highs", "gurobi")
OTHER_ENGINES = "use the engine `native` or `highs`, which need no licence and have no size limit."
NO_GUROBI = f"gurobipy is not installed, so install lmv with its `gurobi` extra, or {OTHER_ENGINES}"


def require_installed(name: str) -> None:
    if name == "gurobi" and not find_spec("gurobipy"):
        raise LmvError(NO_GUROBI)
