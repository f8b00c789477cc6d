"""Shape files, with one module for each format."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Protocol

from pyomo_ensemble.common.errors import FileFormatError, ModelError, unknown_name
from pyomo_ensemble.common.files import PathLike, read_text
from pyomo_ensemble.pulses import units as lab
from pyomo_ensemble.pulses.formats import bruker, pulseq, siemens, simpson, spreadsheet, varian
from pyomo_ensemble.pulses.formats.text import Hints, Purpose, content, is_row
from pyomo_ensemble.pulses.shape import Shape


class ShapeFormat(Protocol):
    """What the module of a format holds."""

    def recognises(self, path: PathLike, text: str) -> bool:
        """Only on positive evidence: a header, headings, or the file's name with values that fit."""

    def read(self, path: PathLike, text: str, hints: Hints) -> Shape:
        """Applies whatever the file says that changes the pulse, or raises FileFormatError."""

    def write(self, shape: Shape, purpose: Purpose) -> str:
        """Of equal steps."""


# In the order in which they are tried: those with the surest marks come first.
FORMATS: dict[str, ShapeFormat] = {
    "bruker": bruker,
    "siemens": siemens,
    "pulseq": pulseq,
    "varian": varian,
    "csv": spreadsheet,
    "simpson": simpson,
}
LARGEST_FILE = 16 * 2**20
_READINGS = {
    1: ["--columns amplitude", "--columns phase_deg"],
    2: [
        "--format simpson (Hz and degrees)",
        "--columns time,amplitude",
        "--columns x,y",
        "--columns amplitude,phase_rad",
        "--columns phase,amplitude",
        "--columns tip,phase (a decoupling pattern)",
    ],
    3: [
        "--format varian (phase, amplitude and duration)",
        "--columns x,y,dt",
        "--columns amplitude,phase,dt",
        "--columns amplitude,phase,step (FID-A)",
        "--columns time,amplitude,phase",
        "--columns time,x,y",
    ],
    4: [
        "--format varian (with a gate)",
        "--columns amplitude,phase,step,gradient (FID-A)",
        "--columns x,y,frequency_hz,dt",
    ],
}


def format_named(name: str) -> ShapeFormat:
    if name not in FORMATS:
        raise ModelError(unknown_name("pyomo_ensemble", "format", name, FORMATS))
    return FORMATS[name]


def _unknown(path: PathLike, text: str) -> FileFormatError:
    lines = content(text, "#")
    if lines and is_row(lines[-1][1]) and is_row(lines[0][1]):
        count = len(re.split(r"\s*[;|]\s*|\s*,\s*|\s+", lines[0][1].rstrip(",;| \t")))
        readings = "; or ".join(
            _READINGS.get(count, ["--columns with a name for each, such as x,y,dt,skip,skip"])
        )
        held = "1 column of numbers holds" if count == 1 else f"{count} columns of numbers hold"
        return FileFormatError(
            f"{path}, line {lines[0][0]}: nothing says what the {held}. "
            f"Say so with --format or --columns: {readings}."
        )
    return FileFormatError(
        f"{path}, line {lines[0][0] if lines else 1}: this is not the start of a shape in any of the "
        f"formats {', '.join(FORMATS)}. The file is empty, cut off, or of another kind. If it is a "
        "table, name what it holds with --columns or --format."
    )


def _column_names(columns: str | Sequence[str] | None, format: str | None) -> tuple[str, ...]:
    names = tuple(
        name.strip() for name in (columns.split(",") if isinstance(columns, str) else columns or ())
    )
    if names and format not in (None, "csv"):
        raise ModelError(
            f"--columns is for a plain table, and --format {format} has columns of its own. Give one of "
            "the two."
        )
    return names


def read_shape(
    path: PathLike,
    format: str | None = None,
    *,
    conjugate: bool = False,
    columns: str | Sequence[str] | None = None,
    nucleus: str | None = None,
    spectrometer: lab.Quantity | None = None,
    pulse: int | None = None,
) -> Shape:
    """Reads the shape at `path`, whose format its header, its headings or its name must show.

    format, columns: what a bare file holds, as "varian" or "x,y,dt".
    conjugate: negates the phases.
    nucleus: for a field in tesla.
    spectrometer: for an offset in ppm.
    pulse: picks among those of a sequence, from 1.

    >>> _ = Path("two.csv").write_text("duration_us,amplitude_khz,phase_deg\\n25,10,0\\n25,5,90")
    >>> read_shape("two.csv").scale()
    (5e-05, 10000.0)
    """
    return read_as(path, format, hints_from(columns, format, nucleus, spectrometer, pulse), conjugate)


def hints_from(
    columns: str | Sequence[str] | None,
    format: str | None,
    nucleus: str | None,
    spectrometer: lab.Quantity | None,
    pulse: int | None,
) -> Hints:
    frequency = None if spectrometer is None else lab.positive(lab.hertz, spectrometer, "--spectrometer")
    return Hints(_column_names(columns, format), nucleus, frequency, pulse)


def read_as(path: PathLike, format: str | None, hints: Hints, conjugate: bool) -> Shape:
    text = read_text(path, LARGEST_FILE).replace("\xa0", " ")
    recognised = (name for name, module in FORMATS.items() if module.recognises(path, text))
    format = "csv" if hints.columns else format or next(recognised, None)
    if format is None or not text.strip():
        raise _unknown(path, text)
    shape = format_named(format).read(path, text, hints)
    shape.format = format
    shape.title = shape.title or Path(path).name
    shape.reading = f"{format}, {shape.reading}"
    if conjugate:
        shape.reading += ", with the phases negated"
        shape.values = shape.values.conj()
    return shape
