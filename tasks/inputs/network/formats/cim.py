"""CIM/CGMES, through pandapower's converter: a zip of the profiles, or a folder of them."""

import io
import logging
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

from models.errors import LmvError, listing
from tasks.inputs import limits
from tasks.inputs.network.formats.cim_survey import Survey
from tasks.inputs.network.tables import Net, add_note


def read_cim(files: tuple[Path, ...]) -> Net:
    if not find_spec("lxml"):
        raise LmvError("CIM needs lxml. Install lmv with its `cim` extra.")
    from pandapower.converter.cim.cim2pp.from_cim import from_cim

    with tempfile.TemporaryDirectory() as folder:
        paths: list[Path] = []
        survey, size = Survey(), 0
        for name, data in (
            document for file in files for document in _documents(file.name, limits.read_bytes(file), 0)
        ):
            limits.refuse_size("The model", size := size + len(data))
            survey.add(name, data)
            paths.append(Path(folder, f"{len(paths)}.xml"))
            paths[-1].write_bytes(data)
        if not paths:
            raise LmvError("It holds no XML file. Give a zip or a folder with the EQ and SSH profiles.")
        if cause := next(survey.causes(), None):
            raise LmvError(cause)
        try:
            with _quiet():
                net = from_cim(list(map(str, paths)), cgmes_version=survey.version, ignore_errors=False)
        except Exception as error:
            raise LmvError(
                f"pandapower cannot convert it ({type(error).__name__}: {str(error)[:200]}). Check it with a CGMES "
                "validator, or export the feeder as an OpenDSS model."
            ) from error
    if net.bus.empty:
        raise LmvError("pandapower finds no buses in it. It needs the CGMES profiles EQ and SSH, and any boundary set.")
    if net.ext_grid.empty and len(slack := net.gen[net.gen.slack & net.gen.in_service]):
        from pandapower.toolbox import replace_gen_by_ext_grid

        replace_gen_by_ext_grid(net, slack.index)
        add_note(net, f"The slack generator {listing(slack.name)} is taken for the substation.")
    return net


@contextmanager
def _quiet() -> Iterator[None]:
    """The converter logs tracebacks, under the bare names of its classes."""
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("pandapower.converter.cim")]
    classes = {name for module in modules for name, member in vars(module).items() if isinstance(member, type)}
    for name in ("cim", "pandapower.converter.cim", *classes):
        logging.getLogger(name).setLevel(logging.CRITICAL + 1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def _documents(name: str, data: bytes, depth: int) -> Iterator[tuple[str, bytes]]:
    """Profiles are often zipped one by one, and then together."""
    if data.startswith(b"PK") and depth < 2:
        archive = limits.open_archive(name, io.BytesIO(data))
        for member in archive.namelist():
            if member.lower().endswith((".xml", ".zip")) and "__MACOSX" not in member:
                yield from _documents(member, archive.read(member), depth + 1)
    elif name.lower().endswith(".xml"):
        yield name, data
