"""Loading the network that a feeder's `network` setting names. Every format becomes a pandapower network."""

import inspect
import random
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from types import ModuleType
from unittest.mock import patch

from models.errors import LmvError, suggestion
from tasks.inputs import limits
from tasks.inputs.catalog.contents import Entry
from tasks.inputs.catalog.schema import BUILT_IN, NetworkTables, Settings
from tasks.inputs.network.formats.cim import read_cim
from tasks.inputs.network.formats.matpower import read_matpower
from tasks.inputs.network.formats.pandapower_excel import read_excel
from tasks.inputs.network.formats.pandapower_json import read_json
from tasks.inputs.network.formats.plain_tables import read_tables
from tasks.inputs.network.formats.simbench_grid import read_simbench
from tasks.inputs.network.islands import Islands
from tasks.inputs.network.opendss.reader import read_opendss
from tasks.inputs.network.overrides import with_overrides
from tasks.inputs.network.tables import Net
from tasks.inputs.tabular.text import decode

PICKLES = (".p", ".pkl", ".pickle")


def entry_islands(entry: Entry) -> Islands:
    spec = entry.settings.network
    net = (
        read_tables(spec, *entry.network_files)
        if isinstance(spec, NetworkTables)
        else load_network(entry.network, entry.network_files, entry.settings)
    )
    return Islands(with_overrides(net, entry.settings))


def network_at(source: str, settings: Settings) -> Net:
    """Load a network for a study that has no catalog."""
    if source.startswith(BUILT_IN):
        return load_network(source)
    path = Path(source).expanduser().absolute()
    if not path.exists():
        raise LmvError(f"The network file {path} does not exist. Correct the path.")
    parts = (file for file in sorted(path.glob("*")) if file.suffix.lower() in (".xml", ".zip"))
    return load_network(str(path), tuple(parts), settings)


def load_network(source: str, files: tuple[Path, ...] = (), settings: Settings | None = None) -> Net:
    """`source` is `pandapower:<name>`, `simbench:<code>` or a path. `files` are those of a folder.

    Without `settings`, an OpenDSS model gives its balanced equivalent.
    """
    library, _, name = source.partition(":")
    if library in ("pandapower", "simbench"):
        return _built_in(name) if library == "pandapower" else read_simbench(name)
    path = Path(source)
    if not path.exists():
        raise LmvError(f"The network file {path} does not exist. Correct `network`; it is relative to the catalog.")
    try:
        return read_cim(files) if path.is_dir() else _read_file(path, settings)
    except LmvError as error:
        raise LmvError(
            *(problem if problem.startswith(path.name) else f"{path.name}: {problem}" for problem in error.problems)
        ) from error


def _read_file(path: Path, settings: Settings | None) -> Net:
    suffix = path.suffix.lower()
    with path.open("rb") as file:
        if suffix in PICKLES or file.read(1) == b"\x80":
            raise LmvError(
                "A pickle can run any code, so it is never opened. Save the network with pandapower.to_json."
            )
    match suffix:
        case ".json":
            return read_json(decode(limits.read_bytes(path), path.name))
        case ".xlsx" | ".xls" | ".xlsm":
            return read_excel(path)
        case ".m" | ".mat":
            return read_matpower(path)
        case ".dss":
            return read_opendss(path, settings)
        case ".zip" | ".xml":
            return read_cim((path,))
    raise LmvError(
        "Its kind is not known. Use pandapower .json or .xlsx, MATPOWER .m or .mat, OpenDSS .dss or a CGMES .zip; "
        "or, for plain tables, set `network: {lines: ..., loads: ..., kv: ...}`."
    )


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
    try:
        with _without_numba(sys.modules[builders[name].__module__]):
            return _seeded(builders[name])
    except TypeError:  # pandapower no longer takes that option
        return _seeded(builders[name])


def _without_numba(module: ModuleType) -> AbstractContextManager[object]:
    """Some networks end with a power flow, for which pandapower would spend seconds compiling its own kernels.

    There is no public way to prevent that. Without this they come out the same, only later.
    """
    runpp = getattr(module, "runpp", None)
    return patch.object(module, "runpp", partial(runpp, numba=False)) if callable(runpp) else nullcontext()


def _seeded(builder: Callable[[], Net]) -> Net:
    """The Kerber networks draw their cable types at random."""
    state = random.getstate()
    random.seed(0)
    try:
        return builder()
    finally:
        random.setstate(state)
