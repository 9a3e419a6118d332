"""Building and solving a model in OpenDSS, without letting it run a program, open a window or write a file.

No line of a model reaches OpenDSS as it was written. Each command is written anew from parts that are known to be
harmless, with every abbreviation spelled out.
"""

import re
import tempfile
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache, lru_cache
from pathlib import Path
from threading import Lock

from models.errors import LmvError
from tasks.inputs.network.opendss import vocabulary as words
from tasks.inputs.network.opendss.library import load_opendss
from tasks.inputs.network.opendss.objects import Dss, enabled
from tasks.inputs.network.opendss.script import FILE_IN_VALUE, NAMES_A_FILE, Command, bare, list_items, parse

TOO_MANY_CONTROL_ITERATIONS = 485
WHOLE_VALUE = re.compile(r"""[-+\w.]+|"[^"]*"|'[^']*'|\([^)]*\)|\[[^\]]*\]|\{[^}]*\}""")
STORED = Path("the stored circuit")

_lock = Lock()
_rewritten = deque[set[str]](maxlen=2)  # the definitions that were written for the last models; they need no vetting


@cache
def _contexts() -> tuple[Dss, Dss]:
    """Return a context for the model and one for blank objects. None is ever freed, so all models share these."""
    opendssdirect = load_opendss()
    opendssdirect.Basic.AllowChangeDir(False)
    return opendssdirect.NewContext(), opendssdirect.NewContext()


@contextmanager
def compiled(commands: Sequence[Command | str], name: str) -> Iterator["Session"]:
    """Run the commands in OpenDSS, and yield the model as the last one leaves it. Only vetted ones may be text."""
    with _lock, tempfile.TemporaryDirectory() as nowhere:
        dss, probe = _contexts()
        for basic in (dss.Basic, probe.Basic):
            for allow in (basic.AllowChangeDir, basic.AllowEditor, basic.AllowDOScmd, basic.AllowForms):
                allow(False)
            basic.DataPath(nowhere)
        probe.Text.Command("new circuit.probe")
        where: object = name
        try:
            session = Session(dss)
            frequency = session.frequency(command for command in commands if isinstance(command, Command))
            dss.Text.Command(f"set defaultbasefrequency={frequency}")  # it outlives `clear`
            for where in commands:
                if isinstance(where, Command):
                    session.take(where)
                else:
                    session.send(where)
            where = name
            if not dss.Basic.NumCircuits():
                raise LmvError("It defines no circuit. Name the model's master file, which has `New Circuit`.")
            _rewritten.append({line for line in session.definitions if line.startswith(("new ", "edit "))})
            yield session
        except dss.DSSException as error:
            raise LmvError(f"{where}: OpenDSS says: {' '.join(str(error).split())[:300]} Correct the model.") from None
        finally:
            dss.Text.Command("clear")
            probe.Text.Command("clear")


@contextmanager
def recompiled(lines: Iterable[str]) -> Iterator["Session"]:
    """Build a circuit from its stored definitions. Those that this process did not write are vetted like any model."""
    vetted = set[str]().union(*_rewritten)
    commands = (line if line in vetted else parse(line, STORED, k, Path()) for k, line in enumerate(lines, 1))
    with compiled(list(filter(None, commands)), STORED.name) as session:
        yield session


class Session:
    """One model in OpenDSS, and what its script has said that OpenDSS does not keep."""

    def __init__(self, dss: Dss) -> None:
        executive = dss.Executive
        self.dss = dss
        self.verbs = tuple(executive.Command(number + 1).lower() for number in range(executive.NumCommands()))
        self.options = tuple(executive.Option(number + 1).lower() for number in range(executive.NumOptions()))
        self.target = ""  # the object that `more` goes on with
        self.snapshot = True  # the script's own mode of solution
        self.normal_shares: list[float] = []  # of the emergency rating, from each `Set %Normal`
        self.definitions: list[str] = []  # enough to build the circuit again, without its solutions
        self.shapes: dict[int, str] = {}  # the labels of the definitions that are left blank, as they may name a file
        self.has_seasons, self.season_signal = False, ""  # kept here, as in OpenDSS they would outlive the model
        self.cut_short: list[Command] = []  # by an empty value
        self.not_solved: list[Command] = []  # daily and yearly solutions

    def send(self, text: str) -> None:
        """Run a command of our own writing, and add it to the definitions."""
        self.dss.Text.Command(text)
        self.definitions.append(text)

    def solve(self, verb: str = "solve") -> bool:
        """Solve one snapshot, and return whether the controls came to rest."""
        self._protect("no")
        solution, resting = self.dss.Solution, enabled(self.dss, *words.DER_CONTROLS)
        solution.MaxIterations(200)
        solution.MaxControlIterations(max(100, solution.MaxControlIterations()))
        for control in resting:
            control.activate().Enabled(False)
        try:
            self.dss.Text.Command(verb)
        except self.dss.DSSException as error:
            if error.args[0] != TOO_MANY_CONTROL_ITERATIONS:
                raise
            self.dss.Text.Commands(["set controlmode=off", "solve", "set controlmode=static"])
            return False
        finally:
            for control in resting:
                control.activate().Enabled(True)
        return True

    def frequency(self, commands: Iterable[Command]) -> str:
        """Return the last base frequency that these commands set. It holds for the whole model, wherever it stands."""
        given = [
            _quoted(command, value)
            for command in commands
            if command.verb not in words.DEFINING and _spelled_out(command.verb, self.verbs) == "set"
            for name, value in command.arguments
            if value and _spelled_out(name.lower(), self.options) in ("defaultbasefrequency", "basefrequency")
        ]
        return given[-1] if given else "60"

    def take(self, command: Command) -> None:
        """Run one command of a script, pass it over, or refuse it."""
        verb, arguments = command.verb, command.arguments
        if not verb:  # Line.L1.normamps=400
            target, _, name = arguments[0][0].rpartition(".")
            verb, arguments = "edit", [("", target or self.target), (name, arguments[0][1]), *arguments[1:]]
        if verb not in words.DEFINING:
            verb = _spelled_out(verb, self.verbs)
        subject = bare(arguments[0][1]) if arguments else ""
        if verb in ("set", "solve"):
            self._set(command)
        if verb in ("new", "edit", "batchedit") and arguments:
            self.target = subject
            self._define(command, verb, arguments[1:])
        elif verb in ("more", "m", "~"):
            self._define(command, "edit", arguments)
        elif verb in words.SOLVING and (self.snapshot or verb == "allocateloads"):
            self.solve("solve" if verb == "solveall" else verb)
            self.definitions += [verb] * (verb == "allocateloads")
        elif verb in words.SOLVING:
            self.not_solved.append(command)
        elif verb in ("clear", "clearall"):
            self.send("clear")
            self.shapes.clear()
        elif verb == "reset":  # resetting the controls puts each switch into its normal state
            if self.dss.Basic.NumCircuits() and (not arguments or subject.lower().startswith("c")):
                self._protect("yes")
                self.send("reset controls")
        elif verb == "select" and arguments:
            self.target = subject
        elif verb in words.PLAIN:
            self._pass_on(command, verb, subject.lower().partition(".")[0])
        elif verb != "set" and verb not in words.SKIPPED:
            raise LmvError(
                f"{command}: the command `{command.verb}` is not supported. Save the circuit from OpenDSS, "
                "and use that copy."
            )

    def _protect(self, state: str) -> None:
        self.dss.Text.Commands([f"batchedit {kind}..* enabled={state}" for kind in words.PROTECTION])

    def _pass_on(self, command: Command, verb: str, kind: str) -> None:
        arguments = command.arguments
        if verb in ("open", "close") and kind in ("load", *words.GENERATORS) and len(arguments) < 3:
            # OpenDSS leaves the currents of an open load unset, and then fails to converge at random.
            verb, arguments = "disable" if verb == "open" else "enable", [("", arguments[0][1])]
        if verb in ("reconductor", "remove") and any(re.search(r"[=\s]", value) for _, value in arguments):
            raise LmvError(f"{command}: an `EditString` is not supported. Write it as an `Edit` of its own.")
        if kind not in words.OBSERVERS:
            given = (f"{name}=" * bool(name) + _quoted(command, value) for name, value in arguments)
            self.send(" ".join([verb, *given]))

    def _set(self, command: Command) -> None:
        position = -1
        for name, value in command.arguments:
            option = _spelled_out(name.lower(), self.options) if name else self.options[position + 1]
            if not option or not value:
                continue
            position, text = self.options.index(option) % (len(self.options) - 1), bare(value).lower()
            if option in words.REFUSED_OPTIONS and text[:1] not in words.REFUSED_OPTIONS[option][0]:
                raise LmvError(f"{command}: `{name}={value}` is not supported. {words.REFUSED_OPTIONS[option][1]}")
            if option == "mode":
                self.snapshot = text.startswith("s")
            elif option in ("object", "element"):
                self.target = bare(value)
            elif option == "controlmode":
                self.send(f"set controlmode={'off' if text.startswith('o') else 'static'}")
            elif option == "seasonrating":
                self.has_seasons = text[:1] in "yt"
            elif option == "seasonsignal":
                self.season_signal = text
            elif option in words.OPTIONS:
                self.send(f"set {option}={_quoted(command, _with_whole_paths(command, option, value))}")
            if option == "%normal":
                with suppress(ValueError):
                    self.normal_shares.append(float(text) / 100)

    def _define(self, command: Command, verb: str, arguments: list[tuple[str, str]]) -> None:
        kind = self.target.partition(".")[0].lower()
        if kind in words.OBSERVERS:
            return
        if "." not in self.target:
            raise LmvError(f"{command}: `{self.target}` has no class. Write it as in Line.{self.target or 'name'}.")
        start = f"{verb} {_quoted(command, self.target)}"
        if kind == "circuit":
            self.target, kind = "vsource.source", "vsource"
        settings = list(self._settings(command, kind, arguments))
        if not settings and verb != "new":
            return
        text = f"{start} {' '.join(map('='.join, settings))}"
        if kind in words.SHAPES:
            self.dss.Text.Command(text)
            if verb == "new":
                self.shapes[len(self.definitions)] = self.target
                self.definitions.append(start)
            return
        disabled = self._disabled_units(command, settings) if kind == "invcontrol" else []
        for line in (*(f"enable {unit}" for unit in disabled), text, *(f"disable {unit}" for unit in disabled)):
            self.send(line)

    def _disabled_units(self, command: Command, settings: list[tuple[str, str]]) -> list[str]:
        """Return the disabled units that an InvControl lists, and refuse any that it cannot have.

        OpenDSS crashes as it reads the list unless each is an enabled PV system or storage unit.
        """
        classes, disabled = {"derlist": "", "pvsystemlist": "pvsystem."}, []
        for name, value in settings:
            for unit in (classes[name] + item for item in list_items(command, value)) if name in classes else ():
                if not re.match(r"(?i)(pvsystem|storage)\.", unit) or self.dss.Circuit.SetActiveElement(unit) < 0:
                    raise LmvError(
                        f"{command}: {self.target} lists `{unit}`, which is no PVSystem or Storage that the lines "
                        "before define. Correct the list, with names such as PVSystem.roof."
                    )
                disabled += [] if self.dss.CktElement.Enabled() else [_quoted(command, unit)]
        return disabled

    def _settings(self, command: Command, kind: str, arguments: list[tuple[str, str]]) -> Iterator[tuple[str, str]]:
        """Yield the full name and the harmless value of each property that is passed on."""
        if not _property_names(kind):
            raise LmvError(f"{command}: OpenDSS has no class `{kind}`. Correct it.")
        names = _full_names(kind, tuple(written for written, _ in arguments))
        for number, (name, (written, value)) in enumerate(zip(names, arguments, strict=True), 1):
            if not (inside := bare(value)):  # OpenDSS reads no further
                self.cut_short += [command] * (number < len(arguments))
                return
            if not name:
                raise LmvError(f"{command}: a {kind} has no property `{written or value}`. Correct it.")
            if _is_ordinary(name) and "=" not in value:
                yield name, _quoted(command, value)
                continue
            if words.LOADING_PROPERTIES.fullmatch(name):
                raise LmvError(f"{command}: `{name}` would load a program. Remove it.")
            normalises = kind in words.SHAPES and inside.lower().startswith("n")
            saves = name == "action" and kind in words.SHAPES + words.METERS and not normalises
            if name in words.ENTERED and not re.search(r"[=()]", inside):
                value = f"({bare(_quoted(command, value))} {words.ENTERED[name]!r} *)"
            if kind == "load" and name == "pf" and re.fullmatch(r"0?\.880*", inside):
                value = repr(words.USUAL_POWER_FACTOR * words.ENTERED["normamps"])
            if name not in words.WRITING_PROPERTIES and not saves:
                yield name, _quoted(command, _with_whole_paths(command, name, value))


@cache
def _property_names(kind: str) -> tuple[str, ...]:
    """Return a class's property names in OpenDSS's order, from a blank object. There are none if it is no class."""
    probe = _contexts()[1]
    if kind not in map(str.lower, probe.Basic.Classes()):
        return ()
    with suppress(probe.DSSException):  # a blank control complains that it controls nothing
        probe.Text.Command(f"new {kind}.probe")
    probe.Circuit.SetActiveClass(kind)
    probe.ActiveClass.First()
    return tuple(name.lower() for name in probe.Element.AllPropertyNames())


@lru_cache(maxsize=1024)
def _full_names(kind: str, written: tuple[str, ...]) -> list[str]:
    """Spell out the properties of one line. A value with no name is for the property after the one before it."""
    known, names = _property_names(kind), [""]
    following = dict(zip(("", *known), known, strict=False))
    for word in written:
        names.append(_spelled_out(word.lower(), known) if word else following.get(names[-1], ""))
    return names[1:]


def _spelled_out(word: str, names: tuple[str, ...]) -> str:
    """OpenDSS takes an abbreviation for the first name that begins with it. The result is empty if none does."""
    return word if word in names else next((name for name in names if word and name.startswith(word)), "")


@cache
def _is_ordinary(name: str) -> bool:
    """Say whether a property is passed on as it is, if its value names no file."""
    watched = name in (*words.ENTERED, *words.WRITING_PROPERTIES, "action", "pf")
    return not (watched or words.LOADING_PROPERTIES.fullmatch(name) or NAMES_A_FILE.fullmatch(name))


def _quoted(command: Command, value: str) -> str:
    """Quote a value, so that OpenDSS cannot split it where we did not."""
    if WHOLE_VALUE.fullmatch(value):
        return value
    if not value or '"' in value or value[0] in "'([{":
        raise LmvError(f"{command}: `{value[:40]}` is empty, or has a quote or bracket that is not closed. Correct it.")
    return f'"{value}"'


def _with_whole_paths(command: Command, name: str, value: str) -> str:
    def whole(written: str) -> str:
        path = command.find(written)
        if not path.is_file() or re.search(r'["}]', str(path)):
            raise LmvError(f"{command}: {path} does not exist. Correct the path, or copy the whole model.")
        return f'"{path}"'

    if NAMES_A_FILE.fullmatch(name):
        return whole(value)
    if "=" in value and FILE_IN_VALUE.search(value):
        return "{" + FILE_IN_VALUE.sub(lambda match: match[1] + whole(match[2]), bare(value)) + "}"
    return value
