"""Shape files, with one module for each format."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from pyomo_ensemble.common.errors import FileFormatError, ModelError, unknown_name
from pyomo_ensemble.common.files import PathLike, read_text
from pyomo_ensemble.pulses.formats import bruker, pulseq, siemens, simpson, spreadsheet, varian
from pyomo_ensemble.pulses.shape import Shape

# In the order in which they are tried: those with the surest marks come first.
FORMATS: dict[str, Any] = {
    "bruker": bruker,
    "siemens": siemens,
    "pulseq": pulseq,
    "csv": spreadsheet,
    "varian": varian,
    "simpson": simpson,
}
LARGEST_FILE = 16 * 2**20


def format_named(name: str) -> Any:
    if name not in FORMATS:
        raise ModelError(unknown_name("pyomo_ensemble", "format", name, FORMATS))
    return FORMATS[name]


def read_shape(path: PathLike, format: str | None = None, *, conjugate: bool = False) -> Shape:
    """Reads a shape, whose format is recognised by its content. `conjugate` negates its phases."""
    text = read_text(path, LARGEST_FILE).replace("\xa0", " ")
    format = format or next((name for name, module in FORMATS.items() if module.recognises(text)), None)
    if format is None or not text.strip():
        first = next(
            (n for n, line in enumerate(text.split("\n"), 1) if line.strip() and line.strip()[0] != "#"), 1
        )
        raise FileFormatError(
            f"{path}, line {first}: this is not the start of a shape in any of the formats "
            f"{', '.join(FORMATS)}. The file is empty, cut off, or of another kind."
        )
    shape = format_named(format).read(path, text)
    shape.format, shape.title = format, shape.title or Path(path).name
    shape.values = shape.values.conj() if conjugate else shape.values
    return shape
