"""Laboratory units, and the dimensionless ones of a model."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, Protocol, TypeVar

import numpy as np

from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.types import Json

if TYPE_CHECKING:
    import pint


class PintQuantity(Protocol):
    """A quantity of any registry. Pint is slow to import, and so loads on use."""

    @property
    def magnitude(self) -> float: ...

    @property
    def units(self) -> object: ...


Quantity = str | PintQuantity  # a number with its unit, as "25 kHz"
_Numbers = TypeVar("_Numbers", float, np.ndarray)

_Given = TypeVar("_Given", bound="Quantity | None")
_AMOUNT = re.compile(
    r"\s*([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*([^\W\d]+(?:\s*/\s*[^\W\d]+)?|%|°)?\s*"
)
_ANY_CASE = {"hz": "Hz", "khz": "kHz", "ghz": "GHz", "ppm": "ppm"}  # but not MHz, which is not mHz


# In MHz/T.
GYROMAGNETIC = {
    "1H": 42.577478,
    "2H": 6.535903,
    "3He": 32.434100,
    "7Li": 16.54828,
    "13C": 10.70840,
    "14N": 3.077706,
    "15N": 4.317267,
    "17O": 5.774236,
    "19F": 40.07757,
    "23Na": 11.26952,
    "29Si": 8.465499,
    "31P": 17.25144,
    "129Xe": 11.77674,
    "e": 28024.95,
}


@cache
def _registry() -> pint.UnitRegistry:
    import pint

    return pint.UnitRegistry()


def _parse(what: str, given: Quantity, example: str) -> tuple[pint.Quantity, dict[str, float]]:
    """The quantity, and the powers of its root units, in which Pint still tells radians from cycles."""
    import pint

    text = f"{given.magnitude} {given.units:~C}" if isinstance(given, pint.Quantity) else str(given)
    match = _AMOUNT.fullmatch(text.replace("\u2212", "-"))
    if match and not match[2]:
        raise ModelError(f"{what} is {text.strip()}, which has no unit. Write one, as in {example}.")
    try:
        if not match or not math.isfinite(float(match[1])):
            raise ValueError(text)
        unit = _ANY_CASE.get(match[2].lower(), match[2]).replace("°", "degree")
        quantity = _registry().Quantity(float(match[1]), unit)
        return quantity, dict(quantity.to_root_units().unit_items())
    except (ValueError, AttributeError, pint.PintError):
        raise ModelError(
            f"{what} is {text!r}, which is not a number with a known unit, such as {example}."
        ) from None


def _wrong(what: str, given: Quantity, kind: str, example: str) -> ModelError:
    return ModelError(f"{what} is {given}, which is not {kind}. Give one such as {example}.")


def seconds(given: Quantity, what: str = "The time") -> float:
    quantity, roots = _parse(what, given, "125us")
    if roots != {"second": 1} or quantity.magnitude < 0:
        raise _wrong(what, given, "a length of time", "125us")
    return float(f"{quantity.m_as('s'):.15g}")


def _tesla(quantity: pint.Quantity) -> float | None:
    """None for what is no magnetic field. Pint keeps the gauss apart, as a unit of another system."""
    if quantity.check("gauss"):
        return 1e-4 * float(quantity.m_as("gauss"))
    return float(quantity.m_as("T")) if quantity.check("T") else None


def hertz(given: Quantity, what: str = "The frequency", spectrometer: Quantity | None = None) -> float:
    """Cycles per second. rad/s is divided by 2π, and ppm needs the `spectrometer` frequency."""
    quantity, roots = _parse(what, given, "25kHz")
    if str(quantity.units) == "ppm":
        if spectrometer is None:
            raise ModelError(f"{what} is in ppm, which needs the nucleus's frequency: --spectrometer 600MHz.")
        return quantity.magnitude * 1e-6 * positive(hertz, spectrometer, "The spectrometer frequency")
    if _tesla(quantity) is not None:
        raise ModelError(
            f"{what} is {given}, a magnetic field, whose effect depends on the nucleus. Give --nucleus, as "
            f"1H for {GYROMAGNETIC['1H']:.4f} Hz in each µT; or give it in Hz."
        )
    if roots not in ({"second": -1}, {"second": -1, "radian": 1}):
        raise _wrong(what, given, "a frequency", "25kHz")
    return float(f"{quantity.to_root_units().magnitude / (2 * math.pi if 'radian' in roots else 1):.15g}")


def fraction(given: Quantity, what: str = "The fraction") -> float:
    quantity, roots = _parse(what, given, "5%")
    if roots or str(quantity.units) not in ("percent", "permille", "ppm"):
        raise _wrong(what, given, "a percentage", "5%")
    return float(f"{quantity.m_as(''):.15g}")


def radians(given: Quantity, what: str = "The angle") -> float:
    quantity, roots = _parse(what, given, "90deg")
    if roots != {"radian": 1}:
        raise _wrong(what, given, "an angle", "90deg")
    return float(quantity.m_as("rad"))


def tesla_per_metre(given: Quantity, what: str = "The gradient") -> float:
    quantity, _ = _parse(what, given, "14.1mT/m")
    if not quantity.check("T/m"):
        raise _wrong(what, given, "a field over a length", "14.1mT/m")
    return float(quantity.m_as("T/m"))


def hertz_per_tesla(nucleus: str) -> float:
    """In size. The nucleus is as 1H, C13 or e."""

    def spelling(name: str) -> tuple[str, str]:
        return re.sub(r"\D", "", name), re.sub(r"[^a-z]", "", name.lower())

    for name, megahertz in GYROMAGNETIC.items():
        if spelling(name) == spelling(
            {"h": "1H", "proton": "1H", "electron": "e"}.get(nucleus.lower(), nucleus)
        ):
            return 1e6 * megahertz
    raise ModelError(f"--nucleus is {nucleus!r}. Give one of {', '.join(GYROMAGNETIC)}.")


def as_frequency(given: _Given, what: str, nucleus: str | None) -> _Given | str:
    """An RF amplitude in tesla becomes the nucleus's nutation frequency. Any other stays as it is."""
    if given is None or nucleus is None:
        return given
    factor = hertz_per_tesla(nucleus)
    tesla = _tesla(_parse(what, given, "25kHz")[0])
    return given if tesla is None else f"{tesla * factor:.9g} Hz"


def positive(convert: Callable[[Quantity, str], float], given: Quantity, what: str) -> float:
    value = convert(given, what)
    if value <= 0:
        raise ModelError(f"{what} is {given}. Give a positive one.")
    return value


class Units:
    """A model's units: a frequency of `reference` is 1, and time is 2π × reference × seconds.

    Assign it to the model (`m.units = Units("10 kHz")`), and the solution remembers it.

    reference: the frequency that is 1. `Units("1 rad/s")` is SI.
    spectrometer: the nucleus's frequency, for offsets in ppm.
    offsets: the parameters that are frequencies, for labelling.
    nucleus: such as "1H", for RF amplitudes in tesla.

    >>> lab = Units("10 kHz", nucleus="1H")
    >>> lab.frequency("2.5 kHz"), round(lab.frequency("18 uT"), 4), round(lab.time("50 us"), 4)
    (0.25, 0.0766, 3.1416)
    """

    def __init__(
        self,
        reference: Quantity,
        spectrometer: Quantity | None = None,
        offsets: tuple[str, ...] = ("omega",),
        *,
        nucleus: str | None = None,
    ) -> None:
        what = "The reference frequency"
        self._reference_hz = positive(hertz, as_frequency(reference, what, nucleus), what)
        self.nucleus = nucleus
        self._spectrometer = spectrometer
        self._offsets = tuple(offsets)

    @property
    def reference_hz(self) -> float:
        return self._reference_hz

    def frequency(self, given: Quantity) -> float:
        """The `given` offset or RF amplitude in the model's units, from Hz, rad/s, ppm or tesla."""
        given = as_frequency(given, "The frequency", self.nucleus)
        return hertz(given, spectrometer=self._spectrometer) / self.reference_hz

    def time(self, given: Quantity) -> float:
        """The `given` time in the model's units."""
        return 2 * math.pi * self.reference_hz * seconds(given)

    @staticmethod
    def fraction(given: Quantity) -> float:
        """The `given` percentage as a plain number."""
        return fraction(given)

    @staticmethod
    def angle(given: Quantity) -> float:
        """The `given` angle in radians."""
        return radians(given)

    def to_hertz(self, frequency: _Numbers) -> _Numbers:
        """A model's `frequency` in Hz."""
        return frequency * self.reference_hz

    def to_seconds(self, time: _Numbers) -> _Numbers:
        """A model's `time` in seconds."""
        return time / (2 * math.pi * self.reference_hz)

    def to_data(self) -> Json:
        """As a solution file holds them."""
        spectrometer = None if self._spectrometer is None else hertz(self._spectrometer)
        return {
            "reference_hz": self.reference_hz,
            "spectrometer_hz": spectrometer,
            "offsets": list(self._offsets),
        }
