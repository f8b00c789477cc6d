"""What the readers and writers of shape files share."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pyomo_ensemble.common.errors import FileFormatError
from pyomo_ensemble.common.files import PathLike
from pyomo_ensemble.pulses.shape import Shape

NUMBER = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdD][+-]?[0-9]+)?"
_NUMBER = re.compile(NUMBER)
# Letters that do not fall apart into a plain one and an accent.
_SPELT = str.maketrans(
    dict(
        zip(
            "µμßøØæÆœŒłŁđĐı°",
            ["u", "u", "ss", "o", "O", "ae", "AE", "oe", "OE", "l", "L", "d", "D", "i", "deg"],
            strict=True,
        )
    )
)
_LARGEST_TURN = 0.02  # radians within a step, where an offset turns the phase
_COARSEST_TURN = 0.1  # the same for a very long pulse; such steps lose 0.04 % of the amplitude
_USUAL_STEPS = 2_000_000  # into which an offset splits a shape, before they grow coarser
_MOST_STEPS = 8_000_000  # to bound its memory


@dataclass
class Hints:
    """What the user says of a file that does not say it itself."""

    columns: tuple[str, ...] = ()
    nucleus: str | None = None
    spectrometer: float | None = None  # Hz
    pulse: int | None = None  # among those of a sequence, from 1
    takes_a_frame: bool = False  # the caller plays the shape in the frame that its header's FRAME gives


@dataclass
class Scanner:
    """Its timing in seconds, and the gradients to play: by axis, in T/m at each edge of their raster."""

    raster: float | None = None
    dead_time: float = 100e-6
    ringdown: float = 60e-6  # the longest that is common
    gradients: dict[str, np.ndarray] = field(default_factory=dict)


@dataclass
class Purpose:
    """What headers say of a pulse."""

    kind: str = "excitation"  # or inversion, refocusing or rotation
    angle: float = 90.0
    band: tuple[float, float] = (0.0, 0.0)  # the design's offsets in Hz, times the duration
    centre: float = 0.5  # the share of the duration at which an instant pulse would give the same phases
    cycles: float | None = None  # the duration times the peak in Hz, which is known even without units
    scanner: Scanner = field(default_factory=Scanner)

    @property
    def bandwidth_factor(self) -> float:
        return self.band[1] - self.band[0]

    def integral(self, shape: Shape) -> float:
        """What a console must divide by, to get the peak from the flip angle and the duration.

        It is the shape's mean only for a pulse of one phase.
        """
        cycles = self.cycles or (shape.duration or 0.0) * (shape.peak or 0.0)
        return self.angle / 360 / cycles if cycles else shape.integral_factor


def safe_title(title: str) -> str:
    """One line of ASCII, with nothing that starts a comment, a key or a formula."""
    apart = unicodedata.normalize("NFKD", title.translate(_SPELT))
    plain = "".join(letter for letter in apart if not unicodedata.combining(letter))
    return (
        " ".join(re.sub(r"[^A-Za-z0-9 ._()+-]+", " ", plain).split()).lstrip("+-( ")[:64].strip() or "pulse"
    )


def fault(path: PathLike, line: int, message: str) -> FileFormatError:
    return FileFormatError(f"{path}, line {line}: {message}")


def content(text: str, comment: str) -> list[tuple[int, str]]:
    """Each line that is not blank, with its number and without its comment."""
    lines = (
        (n, re.split(comment, line, maxsplit=1)[0].strip()) for n, line in enumerate(text.split("\n"), 1)
    )
    return [(n, line) for n, line in lines if line]


def cells_of(line: str) -> list[str]:
    return re.split(r"\s*,\s*|\s+", line.replace("\u2212", "-").rstrip(", \t"))


def is_row(line: str) -> bool:
    return any(_NUMBER.fullmatch(cell) for cell in cells_of(line))


def number(path: PathLike, line: int, cell: str) -> float:
    if not _NUMBER.fullmatch(cell) or not math.isfinite(value := float(cell.lower().replace("d", "e"))):
        raise fault(path, line, f"{cell[:40]!r} is not a number. Correct it, or write the file again.")
    return value


def table(path: PathLike, lines: list[tuple[int, str]], counts: range, layout: str) -> np.ndarray:
    """Rows of as many numbers as `counts` allows; shorter rows are filled with ones."""
    rows = np.ones((len(lines), counts[-1]))
    for row, (line, text) in zip(rows, lines):
        cells = cells_of(text)
        if len(cells) not in counts or (re.search(r"\d,\d", text) and re.search(r"\d\s+[-+\d]", text)):
            cut = " The file may be cut off." if line == lines[-1][0] and len(cells) < counts[0] else ""
            raise fault(path, line, f"{text[:60]!r} is not a row of {layout}, with decimal points.{cut}")
        row[: len(cells)] = [number(path, line, cell) for cell in cells]
    return rows


def require_count(path: PathLike, line: int, stated: float, found: int, key: str) -> None:
    if stated != found:
        cause = "It may be cut off; copy it again." if found < stated else f"Correct {key} or the rows."
        raise fault(path, line, f"{key} says {stated:g} points, but the file has {found}. {cause}")


def bare_rows(text: str) -> list[list[float]]:
    """The rows of a file of nothing but numbers and # comments. Any that is damaged is left out."""
    rows = (cells_of(line) for _, line in content(text, "#"))
    return [
        [float(cell.lower().replace("d", "e")) for cell in row]
        for row in rows
        if all(map(_NUMBER.fullmatch, row))
    ]


def is_time_axis(values: Sequence[float]) -> bool:
    gaps = np.diff(values)
    return (
        len(gaps) > 0
        and gaps.min() > 0
        and np.ptp(gaps) < 0.02 * gaps.max()
        and (len(gaps) > 1 or values[0] == 0)
    )


def shape_from(
    path: PathLike,
    amplitudes: np.ndarray,
    radians: np.ndarray,
    widths: np.ndarray | None = None,
    *,
    duration: float | None = None,
    peak: float | None = None,
    title: str = "",
    header: dict[str, str] | None = None,
    reading: str = "",
    gradient: np.ndarray | None = None,
) -> Shape:
    widths = np.ones(len(amplitudes)) if widths is None else widths
    if gradient is not None:
        gradient = gradient[widths > 0]
    values = (amplitudes * np.exp(1j * radians))[widths > 0]
    widths = widths[widths > 0]
    if not values.any():
        raise FileFormatError(f"{path} holds no pulse: no step has both a duration and an amplitude.")
    widths = widths / widths.max()
    return Shape(
        values / np.abs(values).max(),
        widths / widths.sum(),
        duration,
        peak,
        title,
        header=header or {},
        reading=reading,
        gradient=gradient,
    )


def off_resonance(path: PathLike, shape: Shape, hertz: np.ndarray | float) -> Shape:
    """With the phase turning at each step's frequency, in steps short enough to follow it."""
    turns = 2 * np.pi * hertz * shape.widths * (shape.duration or 0.0)
    largest = np.clip(np.abs(turns).sum() / _USUAL_STEPS, _LARGEST_TURN, _COARSEST_TURN)
    if np.abs(turns).sum() > largest * _MOST_STEPS:
        raise FileFormatError(
            f"{path}: its frequency turns the phase {np.abs(turns).sum() / 2 / np.pi:.3g} times, which is "
            "too many to hold as steps. If that is the spectrometer's own frequency, give the offset from it."
        )
    parts = np.ceil(np.abs(turns) / largest).clip(1).astype(int)
    turns = np.repeat(turns / parts, parts)
    values = np.repeat(shape.values, parts) * np.exp(1j * (np.cumsum(turns) - turns / 2))
    gradient = None if shape.gradient is None else np.repeat(shape.gradient, parts)
    return replace(shape, values=values, widths=np.repeat(shape.widths / parts, parts), gradient=gradient)


def in_its_frame(path: PathLike, shape: Shape, hertz: float) -> Shape:
    """As a frame sees it that turns with nearly all of a constant offset, so that few steps follow the rest.

    The frame makes an even number of turns, and so ends where the laboratory's does, even for a spinor.
    """
    duration = shape.duration or 0.0
    turns = 2 * round(hertz * duration / 2)
    seen = off_resonance(path, shape, hertz - turns / duration)
    return replace(seen, header={**shape.header, "FRAME": str(turns)})
