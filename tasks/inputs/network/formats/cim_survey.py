"""Why a CIM model cannot be converted, in its own names. The converter would only say where it stumbled."""

import re
from collections import defaultdict
from collections.abc import Iterator
from xml.etree.ElementTree import ParseError

from defusedxml.ElementTree import fromstring

from models.errors import LmvError, listing

RDF = "{http://www.w3.org/1999/02/22-rdf-syntax-ns#}"
BY_PHASE = ("PerLengthPhaseImpedance", "TransformerTank")
# Equipment that carries power, but that the converter passes over.
OTHER_SWITCHES = ("Fuse", "Jumper", "Recloser", "Sectionaliser", "Cut")
SOURCES = ("ExternalNetworkInjection", "EnergySource", "SynchronousMachine", "EquivalentInjection")
NODES = ("TopologicalNode", "ConnectivityNode")
AS_OPENDSS = "Export the feeder as an OpenDSS model, which is read phase by phase."
BOUNDARY = "Add the boundary set (the profiles EQ_BD and TP_BD) to the model's zip or folder."


class Survey:
    def __init__(self) -> None:
        self.version = "2.4.15"
        self.profiles = ""
        self.headless: list[str] = []
        self.objects: dict[str, dict[str, str]] = defaultdict(dict)  # by id; `class` is among the attributes

    def add(self, name: str, data: bytes) -> None:
        if b"<!DOCTYPE" in data or b"<!ENTITY" in data or b"\0" in data[:100]:
            raise LmvError(f"{name} declares a DOCTYPE or is not UTF-8, as CGMES never is. Export it again.")
        try:
            root = fromstring(data)
        except (ParseError, ValueError, LookupError) as error:
            raise LmvError(f"{name} is XML that is damaged or cut short ({error}). Export it again.") from None
        if root.tag != f"{RDF}RDF":
            raise LmvError(f"{name} is XML, but not CIM, which is written as RDF. Remove it from the model.")
        if b"iec.ch/TC57/CIM100" in data[:5000]:
            self.version = "3.0"
        elif (older := re.search(rb"CIM-schema-cim(\d+)", data[:5000])) and int(older[1]) < 16:
            raise LmvError(f"{name} is CIM {older[1].decode()}, older than CGMES. Export it as CGMES 2.4.15 or 3.0.")
        profiles = [profile.text or "" for profile in root.findall("{*}FullModel/{*}Model.profile")]
        self.profiles += " ".join(["", *profiles])
        self.headless += [name] * (not profiles)
        for element in root:
            key = _id(element.get(f"{RDF}ID") or element.get(f"{RDF}about", ""))
            properties = self.objects[key]
            properties.setdefault("class", element.tag.rpartition("}")[2])
            for child in element:
                properties[child.tag.rpartition(".")[2]] = _id(child.get(f"{RDF}resource", "")) or child.text or ""

    def _of(self, *classes: str) -> list[str]:
        return [key for key, properties in self.objects.items() if properties["class"] in classes]

    def _named(self, keys: list[str]) -> str:
        objects = {key: self.objects.get(key, {}) for key in keys}
        kinds = {
            key: properties.get("class", "equipment").replace("ACLineSegment", "line")
            for key, properties in objects.items()
        }
        return listing((f"{kinds[key]} `{properties.get('name', key)}`" for key, properties in objects.items()), 3)

    def causes(self) -> Iterator[str]:
        """Yield each reason why the model cannot be converted, the most basic first."""
        classes = {properties["class"] for properties in self.objects.values()}
        if by_phase := classes & set(BY_PHASE):
            yield (
                f"It is a distribution model by phase, with {listing(sorted(by_phase))}, and only balanced CGMES "
                f"is read. {AS_OPENDSS}"
            )
        if self.headless:
            yield (
                f"{listing(self.headless, 3)} has no FullModel header that names its profile, so it is not CGMES. "
                f"Export it as CGMES 2.4.15 or 3.0. Or else: {AS_OPENDSS}"
            )
        for profile, pattern in (("EQ", "EquipmentCore|CoreEquipment"), ("SSH", "SteadyStateHypothesis")):
            if not re.search(pattern, self.profiles):
                holds = "equipment" if profile == "EQ" else "loads and the states of the switches"
                yield f"It lacks the profile {profile}, with the {holds}. Give a zip or a folder that has EQ and SSH."
        if switches := self._of(*OTHER_SWITCHES):
            yield f"pandapower does not convert {self._named(switches)}. Export such switches as Breaker."
        if self.version != "3.0" and (inverters := self._of("PowerElectronicsConnection")):
            yield f"{self._named(inverters)} is not part of CGMES 2.4.15. Export the model as CGMES 3.0."
        if bare := [key for key in self._of("ACLineSegment") if not {"r", "x"} <= self.objects[key].keys()]:
            yield (
                f"{self._named(bare)} has no r and x of its own; impedances per length and wire data are not read. "
                f"Export each line with its r and x. Or else: {AS_OPENDSS}"
            )
        yield from self._loose_ends()
        if not self._of(*SOURCES):
            yield f"It has no source: no {listing(SOURCES).replace(' and ', ' or ')}. Add the substation's."

    def _loose_ends(self) -> Iterator[str]:
        outside, loose = [], []
        for terminal in (self.objects[key] for key in self._of("Terminal")):
            nodes = [terminal[kind] for kind in NODES if kind in terminal]
            if not nodes and "ConductingEquipment" in terminal:
                loose.append(terminal["ConductingEquipment"])
            elif nodes and not any(node in self.objects for node in nodes):
                outside.append(terminal.get("ConductingEquipment", ""))
        if outside:
            # An equivalent injection often stands on the same node, but the line is what a planner knows.
            outside.sort(key=lambda key: self.objects.get(key, {}).get("class") != "ACLineSegment")
            yield f"{self._named(outside)} ends outside the model, on a node that none of its files holds. {BOUNDARY}"
        if loose and len(loose) == len(self._of("Terminal")):
            yield "No terminal is on a node. Add the profile TP, which connects them."
        voltages = {properties["BaseVoltage"] for properties in self.objects.values() if "BaseVoltage" in properties}
        if voltages - self.objects.keys():
            yield f"It refers to base voltages that none of its files holds. {BOUNDARY}"


def _id(text: str) -> str:
    return text.removeprefix("urn:uuid:").lstrip("#_")
