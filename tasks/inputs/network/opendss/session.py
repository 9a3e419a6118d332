"""Building and solving a model in OpenDSS, without letting it run a program, open a window or write a file."""

import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from threading import Lock

from models.errors import LmvError
from tasks.inputs.network.opendss.library import load_opendss
from tasks.inputs.network.opendss.rewriting import Dss, Session
from tasks.inputs.network.opendss.script import Command

__all__ = ["Dss", "Session", "compiled"]

_lock = Lock()


@cache
def _contexts() -> tuple[Dss, Dss]:
    """Return a context for the model and one for blank objects. None is ever freed, so all models share these."""
    opendssdirect = load_opendss()
    opendssdirect.Basic.AllowChangeDir(False)
    return opendssdirect.NewContext(), opendssdirect.NewContext()


@contextmanager
def compiled(commands: Iterable[Command], name: str) -> Iterator[Session]:
    """Run the commands in OpenDSS, and yield the model as the last one leaves it."""
    with _lock, tempfile.TemporaryDirectory() as nowhere:
        opendssdirect, (dss, probe) = load_opendss(), _contexts()
        for basic in (dss.Basic, probe.Basic):
            for allow in (basic.AllowChangeDir, basic.AllowEditor, basic.AllowDOScmd, basic.AllowForms):
                allow(False)
            basic.DataPath(nowhere)
        probe.Text.Command("new circuit.probe")
        where: object = name
        try:
            session = Session(dss, probe)
            script = list(commands)
            dss.Text.Command(f"set defaultbasefrequency={session.frequency(script)}")  # it outlives `clear`
            for where in script:
                session.take(where)
            where = name
            if not dss.Basic.NumCircuits():
                raise LmvError("It defines no circuit. Name the model's master file, which has `New Circuit`.")
            yield session
        except opendssdirect.DSSException as error:
            raise LmvError(f"{where}: OpenDSS says: {' '.join(str(error).split())[:300]} Correct the model.") from None
        finally:
            dss.Text.Command("clear")
            probe.Text.Command("clear")
