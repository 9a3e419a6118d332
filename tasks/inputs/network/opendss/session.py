"""Building and solving a model in OpenDSS, without letting it run a program, open a window or write a file.

No line of the model reaches OpenDSS as it was written. Each command is written anew from parts that are known
to be harmless, with every abbreviation spelled out.
"""

import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from threading import Lock
from typing import Any

from models.errors import LmvError
from tasks.inputs.network.opendss.script import FILE_IN_VALUE, NAMES_A_FILE, Command, bare, commands, locate

Dss = Any  # an OpenDSSDirect context

DEFINING = {"new", "edit", "more", "m", "~", "batchedit"}
PLAIN = {"enable", "disable", "open", "close", "calcvoltagebases", "setkvbase", "makebuslist"}
# These ask for output, or for a solution, which is made once at the end.
SKIPPED = {
    *(
        "show",
        "plot",
        "export",
        "save",
        "dump",
        "visualize",
        "fileedit",
        "formedit",
        "doscmd",
        "help",
        "about",
        "panel",
    ),
    *("summary", "totals", "voltages", "currents", "powers", "losses", "sample", "reset", "solve", "interpolate", "cd"),
    *(
        "buscoords",
        "latlongcoords",
        "giscoords",
        "setbusxy",
        "addbusmarker",
        "clearbusmarkers",
        "closedi",
        "uuids",
        "?",
    ),
    *("get", "wait", "init", "buildy", "relcalc", "alignfile", "di_plot", "yearlycurves", "comparecases", "rotate"),
}
OPTIONS = {
    "voltagebases",
    "defaultbasefrequency",
    "basefrequency",
    "loadmult",
    "genmult",
    "controlmode",
    "maxcontroliter",
    "earthmodel",
}
REFUSED_OPTIONS = {"year", "allocationfactors", "cfactors", "object", "element", "cktmodel", "allowduplicates"}
OBSERVERS = {"monitor", "energymeter", "sensor", "fmonitor"}
WRITING_PROPERTIES = {"debugtrace", "eventlog", "showeventlog", "memorymapping"}
LOADING_PROPERTIES = re.compile(r"(user|shaft)(model|data)|dyna(dll|data)")

_lock = Lock()


@contextmanager
def solved_model(master: Path) -> Iterator[Dss]:
    try:
        import opendssdirect
    except ImportError:
        raise LmvError("OpenDSS models need OpenDSSDirect.py. Install lmv with its `opendss` extra.") from None
    with _lock, tempfile.TemporaryDirectory() as nowhere:
        opendssdirect.Basic.AllowChangeDir(False)
        dss, probe = opendssdirect.NewContext(), opendssdirect.NewContext()
        for basic in (dss.Basic, probe.Basic):
            for allow in (basic.AllowChangeDir, basic.AllowEditor, basic.AllowDOScmd, basic.AllowForms):
                allow(False)
            basic.DataPath(nowhere)
        probe.Text.Command("new circuit.probe")
        where: object = master.name
        try:
            session = _Session(dss, probe)
            for where in commands(master):
                session.take(where)
            where = master.name
            dss.Text.Command("set mode=snapshot maxiterations=200")
            dss.Solution.MaxControlIterations(max(100, dss.Solution.MaxControlIterations()))
            dss.Solution.Solve()
            if not dss.Solution.Converged():
                raise LmvError("OpenDSS itself does not converge on it. Make it solve there first.")
            yield dss
        except opendssdirect.DSSException as error:
            raise LmvError(f"{where}: OpenDSS says: {' '.join(str(error).split())[:300]} Correct the model.") from None
        finally:
            dss.Text.Command("clear")


def _spelled_out(word: str, names: list[str]) -> str | None:
    """OpenDSS takes an abbreviation for the first name that begins with it."""
    return word if word in names else next((name for name in names if word and name.startswith(word)), None)


class _Session:
    def __init__(self, dss: Dss, probe: Dss) -> None:
        executive = dss.Executive
        self.dss, self.probe = dss, probe
        self.verbs = [executive.Command(number + 1).lower() for number in range(executive.NumCommands())]
        self.options = [executive.Option(number + 1).lower() for number in range(executive.NumOptions())]
        self.properties: dict[str, list[str]] = {}
        self.target = ""  # the object that `more` goes on with

    def take(self, command: Command) -> None:
        arguments = command.arguments
        verb = _spelled_out(command.verb, self.verbs) if command.verb else "edit"
        if not command.verb:  # Line.L1.normamps=400
            target, _, name = arguments[0][0].rpartition(".")
            arguments = [("", target or self.target), (name, arguments[0][1]), *arguments[1:]]
        if verb in ("set", "solve"):
            self._set(command)
        elif verb in ("clear", "clearall"):
            self.dss.Text.Command("clear")
        elif verb in DEFINING and (arguments or verb in ("more", "m", "~")):
            self._define(command, verb, arguments)
        elif verb in PLAIN:
            words = (
                f"{name}={self._quoted(command, value)}" if name else self._quoted(command, value)
                for name, value in arguments
            )
            if not (arguments and bare(arguments[0][1]).lower().split(".")[0] in OBSERVERS):
                self.dss.Text.Command(" ".join([verb, *words]))
        elif verb not in SKIPPED:
            raise LmvError(
                f"{command}: the command `{command.verb}` is not supported. Save the circuit from OpenDSS, "
                "and use that copy."
            )

    def _quoted(self, command: Command, value: str) -> str:
        """So that OpenDSS cannot split the value where we did not."""
        if re.fullmatch(r"""[-+\w.]+|"[^"]*"|'[^']*'|\([^)]*\)|\[[^\]]*\]|\{[^}]*\}""", value):
            return value
        if not value or '"' in value or value[0] in "'([{":
            raise LmvError(
                f"{command}: `{value[:40]}` is empty, or has a quote or bracket that is not closed. Correct it."
            )
        return f'"{value}"'

    def _set(self, command: Command) -> None:
        for name, value in command.arguments:
            option = _spelled_out(name.lower(), self.options)
            if option in REFUSED_OPTIONS:
                raise LmvError(
                    f"{command}: the option `{name}` is not supported. Save the circuit from OpenDSS, "
                    "and use that copy."
                )
            if option in OPTIONS and not (option == "controlmode" and bare(value).lower() != "off"):
                self.dss.Text.Command(f"set {option}={self._quoted(command, value)}")

    def _define(self, command: Command, verb: str, arguments: list[tuple[str, str]]) -> None:
        if verb in ("new", "edit", "batchedit"):
            self.target, arguments = bare(arguments[0][1]), arguments[1:]
        kind = self.target.lower().split(".")[0]
        if kind in OBSERVERS:
            return
        if "." not in self.target:
            raise LmvError(f"{command}: `{self.target}` has no class. Write it as in Line.{self.target or 'name'}.")
        target = self._quoted(command, self.target)
        if kind == "circuit":
            self.target, kind = "vsource.source", "vsource"
        settings = " ".join(self._settings(command, kind, arguments))
        if settings or verb == "new":
            self.dss.Text.Command(f"{verb if verb in ('new', 'batchedit') else 'edit'} {target} {settings}")

    def _property_names(self, command: Command, kind: str) -> list[str]:
        """In OpenDSS's order, from a blank object in a circuit of its own."""
        if kind not in self.properties:
            if kind not in map(str.lower, self.probe.Basic.Classes()):
                raise LmvError(f"{command}: OpenDSS has no class `{kind}`. Correct it.")
            with suppress(self.probe.DSSException):  # a blank control complains that it controls nothing
                self.probe.Text.Command(f"new {kind}.probe")
            self.probe.Circuit.SetActiveClass(kind)
            self.probe.ActiveClass.First()
            self.properties[kind] = [name.lower() for name in self.probe.Element.AllPropertyNames()]
        return self.properties[kind]

    def _settings(self, command: Command, kind: str, arguments: list[tuple[str, str]]) -> Iterator[str]:
        names, position = self._property_names(command, kind), -1
        for written, value in arguments:
            name = _spelled_out(written.lower(), names) if written else next(iter(names[position + 1 :]), None)
            if name is None:
                raise LmvError(f"{command}: a {kind} has no property `{written or value}`. Correct it.")
            position = names.index(name)
            if LOADING_PROPERTIES.fullmatch(name):
                raise LmvError(f"{command}: `{name}` would load a program. Remove it.")
            saves = name == "action" and re.search("shape|curve", kind) and not bare(value).lower().startswith("n")
            if name not in WRITING_PROPERTIES and not saves and value:
                yield f"{name}={self._quoted(command, _with_whole_paths(command, name, value))}"


def _with_whole_paths(command: Command, name: str, value: str) -> str:
    def whole(written: str) -> str:
        path = locate(command.file.parent, written)
        if not path.is_file() or re.search(r'["}]', str(path)):
            raise LmvError(f"{command}: {path} does not exist. Correct the path, or copy the whole model.")
        return f'"{path}"'

    if NAMES_A_FILE.fullmatch(name):
        return whole(value)
    if FILE_IN_VALUE.search(value):
        return "{" + FILE_IN_VALUE.sub(lambda found: found[1] + whole(found[2]), bare(value)) + "}"
    return value
