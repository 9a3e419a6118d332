"""Loading the network that a feeder's `network` setting names."""

import inspect
import random
from pathlib import Path

from models.errors import LmvError, suggestion
from tasks.catalog.schema import BUILT_IN
from tasks.network.pandapower_json import read_json
from tasks.network.tables import Net


def load_network(source: str) -> Net:
    """`source` is `pandapower:<name>` or the path of a file."""
    if source.startswith(BUILT_IN):
        return _built_in(source.removeprefix(BUILT_IN))
    path = Path(source)
    if not path.is_file():
        raise LmvError(f"The network file {path} does not exist. Correct `network`; it is relative to the catalog.")
    try:
        if path.suffix.lower() != ".json":
            raise LmvError("Only pandapower JSON is read. Save the network with pandapower.to_json.")
        return read_json(path.read_text(encoding="utf-8-sig", errors="replace"))
    except LmvError as error:
        raise LmvError(*(f"{path.name}: {problem}" for problem in error.problems)) from error


def _built_in(name: str) -> Net:
    import pandapower.networks

    builders = {
        key: builder
        for key, builder in inspect.getmembers(pandapower.networks, inspect.isfunction)
        if builder.__module__.startswith("pandapower.networks")
        and not key.startswith("_")
        and all(
            parameter.default is not parameter.empty or parameter.kind is parameter.VAR_KEYWORD
            for parameter in inspect.signature(builder).parameters.values()
        )
    }
    if name not in builders:
        raise LmvError(f"pandapower has no network `{name}`. {suggestion(name, builders)}")
    # The Kerber networks draw their cable types at random.
    state = random.getstate()
    random.seed(0)
    try:
        return builders[name]()
    finally:
        random.setstate(state)
