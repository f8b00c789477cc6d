"""What the heading of a column says it holds, and in which unit."""

from __future__ import annotations

import math
import re
import unicodedata
from dataclasses import dataclass

_KINDS = {
    "amplitude": "amplitude amp ampl magnitude mag abs b1 rabi nutation",
    "phase": "phase phi ph pha",
    "x": "x v re real bx b1x ux i",
    "y": "y u im imag imaginary by b1y uy q",
    "dt": "dt duration step timestep length width dwell",
    "time": "time t",
    "frequency": "frequency freq offset detuning f df fm z",
    "gradient": "gradient grad g gx gy gz",
    "gate": "gate",
    "tip": "tip tipangle",
    "skip": "skip index n no number point",
}
_KIND_OF = {word: kind for kind, words in _KINDS.items() for word in words.split()}
_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "μ": 1e-6, "n": 1e-9, "p": 1e-12}
_LARGE = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}  # headings have no letter case, and no pulse is in mHz
SECONDS = {prefix + s: size for prefix, size in _PREFIXES.items() for s in ("s", "sec", "seconds")}
SECONDS |= {"milliseconds": 1e-3, "microseconds": 1e-6, "nanoseconds": 1e-9}
HERTZ = {prefix + "hz": size for prefix, size in _LARGE.items()} | {"hertz": 1.0}
HERTZ |= {
    f"{prefix}rad {s}": size / SECONDS[s.split()[-1]] / (2 * math.pi)
    for prefix, size in _LARGE.items()
    for s in ("s", "per s", "sec", "ms", "us", "μs", "ns")
}
TESLA = {prefix + "t": size for prefix, size in _PREFIXES.items()} | {
    "tesla": 1.0,
    "microtesla": 1e-6,
    "g": 1e-4,
    "gauss": 1e-4,
    "mg": 1e-7,
}
RADIANS = dict.fromkeys(("deg", "degree", "degrees"), math.pi / 180) | dict.fromkeys(
    ("rad", "radian", "radians"), 1.0
)
RELATIVE = ("", "percent", "a u", "au", "arb", "rel", "relative", "norm", "normalised", "normalized")


def _telling_words(text: str) -> list[str]:
    """A heading's words in lower case, from the one that names its kind."""
    plain = unicodedata.normalize("NFKC", text).casefold().replace("°", " deg").replace("%", " percent")
    plain = re.sub(r"\b(time|tip)[\W_]+(step|angle)", r"\1\2", plain)
    words = re.findall(r"[^\W_]+", plain)
    while (
        len(words) > 1
        and words[0] in ("rf", "pulse", "b1")
        and (words[0] != "b1" or words[1] in _KIND_OF and words[1] not in TESLA)
    ):
        del words[0]
    if len(words) > 1 and words[1] in ("offset", "duration", "length"):  # as in "frequency offset"
        del words[1]
    return words


@dataclass(frozen=True)
class Heading:
    text: str
    kind: str | None
    unit: str
    nucleus: str | None = None

    @staticmethod
    def parse(text: str) -> Heading:
        words = _telling_words(text)
        nuclei = [word for word in words[1:] if re.fullmatch(r"\d+[a-z]{1,2}", word)]
        unit = " ".join(word for word in words[1:] if word not in (*nuclei, "in"))
        return Heading(text, _KIND_OF.get(words[0]) if words else "skip", unit, nuclei[0] if nuclei else None)


def name_a_pulse(headings: list[Heading]) -> bool:
    kinds = {heading.kind for heading in headings}
    return (
        "amplitude" in kinds
        or {"x", "y"} <= kinds
        or {"tip", "phase"} <= kinds
        or any(h.kind == "phase" and h.unit for h in headings)
    )


def split_headings(line: str) -> list[str]:
    line = line.strip("#% \t")
    if re.search(r"[,;|\t]", line):
        return [cell.strip(' "') for cell in re.split(r"[,;|\t]+", line) if cell.strip(' "')]
    return re.sub(r"\s+(?=[(\[])", "_", line).split()
