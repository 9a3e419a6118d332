"""Reading and setting the properties of any object in OpenDSS."""

from typing import Any, NamedTuple

import numpy as np

from models.arrays import ComplexArray, FloatArray

Dss = Any  # an OpenDSSDirect context


def complexes(pairs: list[float]) -> ComplexArray:
    return np.array(pairs, float).view(complex)


class Curve(NamedTuple):
    """Straight pieces between points. The first and the last go on beyond their ends."""

    x: FloatArray
    y: FloatArray

    @classmethod
    def named(cls, dss: Dss, name: str) -> "Curve":
        dss.XYCurves.Name(name)
        x, y = np.array(dss.XYCurves.XArray()), np.array(dss.XYCurves.YArray())
        return cls(x, y) if len(x) > 1 else cls.level(y[0])

    @classmethod
    def level(cls, value: float) -> "Curve":
        return cls(np.array([0.0, 1.0]), np.full(2, value))

    def at(self, x: FloatArray) -> FloatArray:
        slopes = np.diff(self.y) / np.where(np.diff(self.x) == 0, np.inf, np.diff(self.x))
        piece = np.clip(np.searchsorted(self.x, x), 1, len(self.x) - 1) - 1
        return self.y[piece] + (x - self.x[piece]) * slopes[piece]


class DssObject:
    """An element, a control or a shape, by a label such as Line.650632. Indexing gives a property as a number.

    Properties are set through the interface and not as text, so that a stored name is never read as a command.
    """

    def __init__(self, dss: Dss, label: str) -> None:
        kind, _, self.name = label.partition(".")
        self.dss, self.label, self.kind = dss, label, kind.lower()

    def activate(self) -> Dss:
        """Make it the active object, and return the interface that an element of the circuit then has."""
        self.dss.Circuit.SetActiveClass(self.kind)
        self.dss.ActiveClass.Name(self.name)
        return self.dss.CktElement

    def edit(self, **values: object) -> None:
        self.activate()
        for name, value in values.items():
            self.dss.Properties.Value(name, str(value))

    def text(self, name: str) -> str:
        self.activate()
        return str(self.dss.Properties.Value(name)).lower()

    def __getitem__(self, name: str) -> float:
        return float(self.text(name))

    def words(self, name: str) -> list[str]:
        return self.text(name).strip("[]() ").replace(",", " ").split()

    def numbers(self, name: str) -> list[float]:
        return list(map(float, self.words(name)))

    def holds(self, name: str) -> bool:
        return self.text(name) in ("yes", "true")

    def shape(self, prefix: str = "") -> str:
        """Return the name of its yearly shape, or else of its daily one."""
        return self.text(f"{prefix}yearly") or self.text(f"{prefix}daily")

    def curve(self, name: str) -> Curve:
        """Return the curve that a property names, or 1 everywhere if it names none."""
        return Curve.named(self.dss, curve) if (curve := self.text(name)) else Curve.level(1.0)

    def written(self) -> str:
        """Return the properties that the script has set, as JSON in lower case."""
        self.activate()
        return str(self.dss.Element.ToJSON()).lower()

    @property
    def is_delta(self) -> bool:
        return self.text("conn") in ("delta", "ll")

    @property
    def keeps_power_factor(self) -> bool:
        """An element follows whichever of `pf` and `kvar` was set last. OpenDSS lists what was set in that order."""
        written = self.written()
        return written.rfind('"kvar"') <= written.rfind('"pf"')

    @property
    def drawn_kva(self) -> complex:
        """Return the power that an element draws in OpenDSS's last solution."""
        element = self.activate()
        return complex(complexes(element.Powers()).sum()) if element.Enabled() else 0j

    @property
    def steps_on(self) -> int:
        """Count the steps of a capacitor that are switched on."""
        return 0 if self.activate().IsOpen(1, 0) else int(sum(self.numbers("states")))

    def set_steps(self, on: int) -> None:
        self.edit(states=" ".join("1" * on + "0" * (int(self["numsteps"]) - on)))


def objects(dss: Dss, *kinds: str) -> list[DssObject]:
    """Return every object of these classes, whether it is enabled or not."""
    labels = []
    for kind in kinds:
        dss.Circuit.SetActiveClass(kind)
        names = dss.ActiveClass.AllNames() if dss.ActiveClass.Count() else []
        labels += [f"{dss.ActiveClass.ActiveClassName()}.{name}" for name in names]
    return [DssObject(dss, label) for label in labels]


def enabled(dss: Dss, *kinds: str) -> list[DssObject]:
    return [element for element in objects(dss, *kinds) if element.activate().Enabled()]
