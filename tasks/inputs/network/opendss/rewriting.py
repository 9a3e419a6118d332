"""No line of a model reaches OpenDSS as it was written.

Each command is written anew from parts that are known to be harmless, with every abbreviation spelled out.
"""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache
from typing import Any

from models.errors import LmvError
from tasks.inputs.network.opendss import vocabulary as words
from tasks.inputs.network.opendss.script import FILE_IN_VALUE, NAMES_A_FILE, Command, bare

Dss = Any  # an OpenDSSDirect context

# A rating that the script gives is multiplied by this. It then differs from OpenDSS's placeholder of the same size,
# through whatever line code, geometry or `like` it reaches a line, and from a rating that OpenDSS derives from it.
ENTERED = {"normamps": 1 + 2.0**-40, "emergamps": 1 + 2.0**-39, "emerghkva": 1 + 2.0**-39}
TOO_MANY_CONTROL_ITERATIONS = 485
WHOLE_VALUE = re.compile(r"""[-+\w.]+|"[^"]*"|'[^']*'|\([^)]*\)|\[[^\]]*\]|\{[^}]*\}""")


@cache
def _spelled_out(word: str, names: tuple[str, ...]) -> str | None:
    """OpenDSS takes an abbreviation for the first name that begins with it."""
    return word if word in names else next((name for name in names if word and name.startswith(word)), None)


def quoted(command: Command, value: str) -> str:
    """Quote a value, so that OpenDSS cannot split it where we did not."""
    if WHOLE_VALUE.fullmatch(value):
        return value
    if not value or '"' in value or value[0] in "'([{":
        raise LmvError(f"{command}: `{value[:40]}` is empty, or has a quote or bracket that is not closed. Correct it.")
    return f'"{value}"'


class Session:
    def __init__(self, dss: Dss, probe: Dss) -> None:
        executive = dss.Executive
        self.dss, self.probe = dss, probe
        self.verbs = tuple(executive.Command(number + 1).lower() for number in range(executive.NumCommands()))
        self.options = tuple(executive.Option(number + 1).lower() for number in range(executive.NumOptions()))
        self.properties: dict[str, tuple[str, ...]] = {}
        self.target = ""  # the object that `more` goes on with
        self.snapshot = True  # the script's own mode of solution
        self.normal_shares: list[float] = []  # of the emergency rating, from each `Set %Normal`
        self.definitions: list[str] = []  # enough to build the circuit again, without its solutions
        self.shapes: dict[int, str] = {}  # the labels of the definitions that are left blank, as they may name a file
        self.has_seasons, self.season_signal = False, ""  # kept here, as in OpenDSS they would outlive the model
        self.mentions_seasons = False
        self.cut_short: list[Command] = []
        self.not_solved: list[Command] = []

    def take(self, command: Command) -> None:
        arguments = command.arguments
        verb = _spelled_out(command.verb, self.verbs) if command.verb else "edit"
        if not command.verb:  # Line.L1.normamps=400
            target, _, name = arguments[0][0].rpartition(".")
            arguments = [("", target or self.target), (name, arguments[0][1]), *arguments[1:]]
        if verb in ("set", "solve"):
            self._set(command)
        if verb in words.SOLVING:
            self._solve(command, verb)
        elif verb in ("clear", "clearall"):
            self.send("clear")
            self.shapes.clear()
        elif verb == "reset":
            self._reset(arguments)
        elif verb == "select" and arguments:
            self.target = bare(arguments[0][1])
        elif verb in words.DEFINING and (arguments or verb in ("more", "m", "~")):
            self._define(command, verb, arguments)
        elif verb in ("open", "close") and 0 < len(arguments) < 3 and words.INJECTION.match(bare(arguments[0][1])):
            # OpenDSS leaves the currents of an open load unset, and then fails to converge at random.
            self.send(f"{'disable' if verb == 'open' else 'enable'} {quoted(command, arguments[0][1])}")
        elif verb in words.PLAIN:
            given = (
                f"{name}={quoted(command, value)}" if name else quoted(command, value) for name, value in arguments
            )
            if verb in ("reconductor", "remove") and any(re.search(r"[=\s]", value) for _, value in arguments):
                raise LmvError(f"{command}: an `EditString` is not supported. Write it as an `Edit` of its own.")
            if not (arguments and bare(arguments[0][1]).lower().split(".")[0] in words.OBSERVERS):
                self.send(" ".join([verb, *given]))
        elif verb != "set" and verb not in words.SKIPPED:
            raise LmvError(
                f"{command}: the command `{command.verb}` is not supported. Save the circuit from OpenDSS, "
                "and use that copy."
            )

    def frequency(self, commands: Iterable[Command]) -> str:
        """Return the last base frequency that these commands set. It holds for the whole model, wherever it stands."""
        given = [
            quoted(command, value)
            for command in commands
            if _spelled_out(command.verb, self.verbs) == "set"
            for name, value in command.arguments
            if value and _spelled_out(name.lower(), self.options) in ("defaultbasefrequency", "basefrequency")
        ]
        return given[-1] if given else "60"

    def solve(self, verb: str = "solve") -> bool:
        """Solve one snapshot, and return whether the controls came to rest."""
        for kind in words.PROTECTION:
            self.dss.Text.Command(f"batchedit {kind}..* enabled=no")
        resting = self.enabled(words.DER_CONTROLS)
        self._enable(resting, False)
        try:
            return self._solved(verb)
        finally:
            self._enable(resting, True)

    def enabled(self, kinds: Iterable[str]) -> list[str]:
        """Return the labels of the enabled elements of these classes."""
        labels = []
        for kind in kinds:
            self.dss.Circuit.SetActiveClass(kind)
            names = self.dss.ActiveClass.AllNames() if self.dss.ActiveClass.Count() else []
            for name in names:
                self.dss.Circuit.SetActiveElement(f"{kind}.{name}")
                labels += [self.dss.CktElement.Name()] * self.dss.CktElement.Enabled()
        return labels

    def _enable(self, labels: list[str], state: bool) -> None:
        for label in labels:
            self.dss.Circuit.SetActiveElement(label)
            self.dss.CktElement.Enabled(state)

    def _reset(self, arguments: list[tuple[str, str]]) -> None:
        """Resetting the controls puts each switch into its normal state."""
        if self.dss.Basic.NumCircuits() and (not arguments or bare(arguments[0][1]).lower().startswith("c")):
            for kind in words.PROTECTION:
                self.dss.Text.Command(f"batchedit {kind}..* enabled=yes")
            self.send("reset controls")

    def _solved(self, verb: str) -> bool:
        solution = self.dss.Solution
        solution.MaxIterations(200)
        solution.MaxControlIterations(max(100, solution.MaxControlIterations()))
        try:
            self.dss.Text.Command(verb)
        except self.dss.DSSException as error:
            if error.args[0] != TOO_MANY_CONTROL_ITERATIONS:
                raise
            self.dss.Text.Command("set controlmode=off")
            self.dss.Solution.Solve()
            self.dss.Text.Command("set controlmode=static")
            return False
        return True

    def send(self, text: str, kept: str | None = None) -> None:
        """Run a command of our own writing, and add it, or `kept` in its place, to the definitions."""
        self.dss.Text.Command(text)
        if kept != "":
            self.definitions.append(kept or text)

    def _solve(self, command: Command, verb: str) -> None:
        if self.snapshot or verb == "allocateloads":
            self.solve("solve" if verb == "solveall" else verb)
            self.definitions += [verb] * (verb == "allocateloads")
        else:
            self.not_solved.append(command)

    def _set(self, command: Command) -> None:
        position = -1
        for name, value in command.arguments:
            option = _spelled_out(name.lower(), self.options) if name else self.options[position + 1]
            if option is None or not value:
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
                self.send(f"set {option}={quoted(command, _with_whole_paths(command, option, value))}")
            if option == "%normal":
                with suppress(ValueError):
                    self.normal_shares.append(float(text) / 100)

    def _define(self, command: Command, verb: str, arguments: list[tuple[str, str]]) -> None:
        if verb in ("new", "edit", "batchedit"):
            self.target, arguments = bare(arguments[0][1]), arguments[1:]
        kind = self.target.lower().split(".")[0]
        if kind in words.OBSERVERS:
            return
        if "." not in self.target:
            raise LmvError(f"{command}: `{self.target}` has no class. Write it as in Line.{self.target or 'name'}.")
        start = f"{verb if verb in ('new', 'batchedit') else 'edit'} {quoted(command, self.target)}"
        if kind == "circuit":
            self.target, kind = "vsource.source", "vsource"
        settings = " ".join(self._settings(command, kind, arguments))
        if settings or verb == "new":
            blank = start if verb == "new" else ""
            if blank and kind in words.SHAPES:
                self.shapes[len(self.definitions)] = self.target
            self.send(f"{start} {settings}", blank if kind in words.SHAPES else None)

    def _property_names(self, command: Command, kind: str) -> tuple[str, ...]:
        """Return a class's property names in OpenDSS's order, from a blank object in a circuit of its own."""
        if kind not in self.properties:
            if kind not in map(str.lower, self.probe.Basic.Classes()):
                raise LmvError(f"{command}: OpenDSS has no class `{kind}`. Correct it.")
            with suppress(self.probe.DSSException):  # a blank control complains that it controls nothing
                self.probe.Text.Command(f"new {kind}.probe")
            self.probe.Circuit.SetActiveClass(kind)
            self.probe.ActiveClass.First()
            self.properties[kind] = tuple(name.lower() for name in self.probe.Element.AllPropertyNames())
        return self.properties[kind]

    def _settings(self, command: Command, kind: str, arguments: list[tuple[str, str]]) -> Iterator[str]:
        names, position = self._property_names(command, kind), -1
        for number, (written, value) in enumerate(arguments, 1):
            if not (inside := bare(value)):  # OpenDSS reads no further
                self.cut_short += [command] * (number < len(arguments))
                return
            name = _spelled_out(written.lower(), names) if written else next(iter(names[position + 1 :]), None)
            if name is None:
                raise LmvError(f"{command}: a {kind} has no property `{written or value}`. Correct it.")
            position = names.index(name)
            if _is_ordinary(name) and "=" not in value:
                yield f"{name}={quoted(command, value)}"
                continue
            if words.LOADING_PROPERTIES.fullmatch(name):
                raise LmvError(f"{command}: `{name}` would load a program. Remove it.")
            normalises = kind in words.SHAPES and inside.lower().startswith("n")
            saves = name == "action" and kind in words.SHAPES | words.METERS and not normalises
            self.mentions_seasons |= name == "seasons"
            if name in ENTERED and not re.search(r"[=()]", inside):
                value = f"({bare(quoted(command, value))} {ENTERED[name]!r} *)"
            if kind == "load" and name == "pf" and re.fullmatch(r"0?\.880*", inside):
                value = repr(words.USUAL_POWER_FACTOR * ENTERED["normamps"])
            if name not in words.WRITING_PROPERTIES and not saves:
                yield f"{name}={quoted(command, _with_whole_paths(command, name, value))}"


@cache
def _is_ordinary(name: str) -> bool:
    """Say whether a property is passed on as it is, if its value names no file."""
    watched = name in {*ENTERED, *words.WRITING_PROPERTIES, "action", "pf", "seasons"}
    return not (watched or words.LOADING_PROPERTIES.fullmatch(name) or NAMES_A_FILE.fullmatch(name))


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
