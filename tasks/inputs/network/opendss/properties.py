"""Reading the properties of an object in OpenDSS."""

from typing import NamedTuple

import numpy as np

from models.arrays import FloatArray
from tasks.inputs.network.opendss.session import Dss


def array(dss: Dss, name: str) -> list[float]:
    """Return the numbers in a property of the active object."""
    return [float(word) for word in dss.Properties.Value(name).strip("[]() ").replace(",", " ").split()]


def select(dss: Dss, label: str) -> None:
    """Make any object the active one. Shapes and curves are not elements of the circuit."""
    kind, _, name = label.partition(".")
    dss.Circuit.SetActiveClass(kind)
    dss.ActiveClass.Name(name)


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

    @property
    def slopes(self) -> FloatArray:
        return np.diff(self.y) / np.where(np.diff(self.x) == 0, np.inf, np.diff(self.x))

    def at(self, x: FloatArray) -> FloatArray:
        piece = np.clip(np.searchsorted(self.x, x), 1, len(self.x) - 1) - 1
        return self.y[piece] + (x - self.x[piece]) * self.slopes[piece]


class Properties:
    """The properties of one element of the circuit. Indexing gives a number."""

    def __init__(self, dss: Dss, label: str) -> None:
        self.dss, self.label = dss, label

    def text(self, name: str) -> str:
        self.dss.Circuit.SetActiveElement(self.label)
        return str(self.dss.Properties.Value(name)).lower()

    def __getitem__(self, name: str) -> float:
        return float(self.text(name))

    def edit(self, values: dict[str, str]) -> None:
        self.dss.Circuit.SetActiveElement(self.label)
        for name, value in values.items():
            self.dss.Properties.Value(name, value)

    def words(self, name: str) -> list[str]:
        return self.text(name).strip("[]() ").replace(",", " ").split()

    def holds(self, name: str) -> bool:
        return self.text(name) in ("yes", "true")

    def shape(self, prefix: str = "") -> str:
        return self.text(f"{prefix}yearly") or self.text(f"{prefix}daily")

    def curve(self, name: str) -> Curve:
        """Return the curve that a property names, or 1 everywhere if it names none."""
        return Curve.named(self.dss, curve) if (curve := self.text(name)) else Curve.level(1.0)

    @property
    def keeps_power_factor(self) -> bool:
        """An element follows whichever of `pf` and `kvar` was set last. OpenDSS lists what was set in that order."""
        self.dss.Circuit.SetActiveElement(self.label)
        written = self.dss.Element.ToJSON().lower()
        return bool(written.rfind('"kvar"') <= written.rfind('"pf"'))
