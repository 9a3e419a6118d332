"""CIM/CGMES, through pandapower's converter: a zip of the profiles, or a folder of them."""

import io
import logging
import re
import tempfile
import warnings
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path

from models.errors import LmvError, listing
from tasks.inputs import limits
from tasks.inputs.network.tables import Net, add_note

# Equipment that carries power, but that the converter passes over.
UNCONVERTED = re.compile(
    rb"<\w+:(Fuse|Jumper|Recloser|Sectionaliser|Cut|PerLength\w+Impedance|TransformerTank|PowerElectronicsConnection)[\s>]"
)


def read_cim(files: tuple[Path, ...]) -> Net:
    if not find_spec("lxml"):
        raise LmvError("CIM needs lxml. Install lmv with its `cim` extra.")
    from pandapower.converter.cim.cim2pp.from_cim import from_cim

    with tempfile.TemporaryDirectory() as folder:
        paths: list[Path] = []
        version, size = "2.4.15", 0
        for name, data in (found for file in files for found in _documents(file.name, limits.read_bytes(file), 0)):
            limits.refuse_size("The model", size := size + len(data))
            if b"<!DOCTYPE" in data or b"<!ENTITY" in data or b"\0" in data[:100]:
                raise LmvError(f"{name} declares a DOCTYPE or is not UTF-8, as CGMES never is. Export it again.")
            version = "3.0" if b"iec.ch/TC57/CIM100" in data[:5000] else version
            if lost := {kind.decode() for kind in UNCONVERTED.findall(data)} - (
                {"PowerElectronicsConnection"} if version == "3.0" else set()
            ):
                raise LmvError(
                    f"{name} has {listing(sorted(lost))}, which pandapower does not convert. "
                    "Export it as CGMES without them."
                )
            paths.append(Path(folder, f"{len(paths)}.xml"))
            paths[-1].write_bytes(data)
        if not paths:
            raise LmvError("It holds no XML file. Give a zip or a folder with the EQ and SSH profiles.")
        logging.getLogger("cim").setLevel(logging.CRITICAL)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                net = from_cim(list(map(str, paths)), cgmes_version=version, ignore_errors=False)
        except Exception as error:
            raise LmvError(
                f"pandapower cannot convert it ({error}). It needs the CGMES profiles EQ and SSH, and any boundary set."
            ) from error
    if net.bus.empty:
        raise LmvError("pandapower finds no buses in it. It needs the CGMES profiles EQ and SSH, and any boundary set.")
    if net.ext_grid.empty and len(slack := net.gen[net.gen.slack & net.gen.in_service]):
        from pandapower.toolbox import replace_gen_by_ext_grid

        replace_gen_by_ext_grid(net, slack.index)
        add_note(net, f"The slack generator {listing(slack.name)} is taken for the substation.")
    return net


def _documents(name: str, data: bytes, depth: int) -> Iterator[tuple[str, bytes]]:
    """Profiles are often zipped one by one, and then together."""
    if data.startswith(b"PK") and depth < 2:
        archive = limits.open_archive(name, io.BytesIO(data))
        for member in archive.namelist():
            if member.lower().endswith((".xml", ".zip")) and "__MACOSX" not in member:
                yield from _documents(member, archive.read(member), depth + 1)
    elif name.lower().endswith(".xml"):
        yield name, data
