"""What a file says about one channel, and where it says so."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, TypeAlias

TRANSMITTED = "transmitted"
OPTICS_NAMES = {
    "kind": "kind of microscope",
    "na": "NA",
    "immersion": "immersion",
    "emission": "emission wavelength",
    "excitation": "excitation wavelength",
    "pinhole": "pinhole",
}
# Files write 0, -1 or another unit where they know nothing.
_PLAUSIBLE = {
    "na": (0.01, 1.75),
    "immersion": (1.0, 2.0),
    "emission": (200.0, 2000.0),
    "excitation": (200.0, 2000.0),
    "pinhole": (0.01, 50.0),
}


@dataclass(frozen=True)
class Assumption:
    """The origin of a value that is no statement of the file's, and so gets a notice."""

    reason: str

    def __str__(self) -> str:
        return f"assumed, as {self.reason}"


Origin: TypeAlias = str | Assumption


@dataclass(frozen=True)
class Channel:
    """Any part may be unknown. `origins` says where each of OPTICS_NAMES came from.

    `kind` is a model of `psf.Microscope`, TRANSMITTED, or the name of a technique without a model.
    """

    name: str = ""
    colour: str | None = None  # "#RRGGBB"
    kind: str | None = None
    na: float | None = None
    immersion: float | None = None  # a refractive index
    emission: float | None = None  # nm
    excitation: float | None = None  # nm
    pinhole: float | None = None  # Airy units
    origins: Mapping[str, Origin] = field(default_factory=dict, compare=False)

    def told(self, origin: Origin, **values: Any) -> "Channel":
        """A copy with its gaps filled by those of `values` that make sense."""
        new: dict[str, Any] = {
            name: value if name == "kind" else round(float(value), 4)
            for name, value in values.items()
            if getattr(self, name) is None and _makes_sense(name, value)
        }
        return replace(self, **new, origins={**self.origins, **dict.fromkeys(new, origin)})

    def overridden(self, origin: Origin, **values: Any) -> "Channel":
        return replace(self, **values, origins={**self.origins, **dict.fromkeys(values, origin)})

    def is_assumed(self, name: str) -> bool:
        return isinstance(self.origins.get(name), Assumption)

    def label(self, number: int) -> str:
        """What messages call it."""
        return f"channel {number} ({self.name:.40})" if self.name else f"channel {number}"


def _makes_sense(name: str, value: object) -> bool:
    if name == "kind":
        return isinstance(value, str) and bool(value)
    low, high = _PLAUSIBLE[name]
    return isinstance(value, Real) and low <= value <= high  # type: ignore[operator]
