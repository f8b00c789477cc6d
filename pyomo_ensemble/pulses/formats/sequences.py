"""The tables of a Pulseq file, of versions 1.0 to 1.5, with its shapes left packed.

pypulseq unpacks a shape for each block that plays it, which for a long train takes gigabytes.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pyomo_ensemble.common.errors import FileFormatError
from pyomo_ensemble.common.files import PathLike
from pyomo_ensemble.pulses.formats import text as common

MOST_SAMPLES = (
    5_000_000  # that differ in one shape, which a few bytes of run lengths could make fill the memory
)
_NEWEST = (1, 5)
# By table, and by the first version that has them: the columns after the id.
_COLUMNS = {
    "[BLOCKS]": {(1, 0): "length rf gx gy gz adc", (1, 3): "length rf gx gy gz adc extension"},
    "[RF]": {
        (1, 0): "amplitude magnitudes phases frequency phase",
        (1, 2): "amplitude magnitudes phases delay frequency phase",
        (1, 4): "amplitude magnitudes phases times delay frequency phase",
        (1, 5): "amplitude magnitudes phases times center delay frequency_ppm phase_ppm frequency phase use",
    },
    "[GRADIENTS]": {
        (1, 0): "amplitude shape",
        (1, 2): "amplitude shape delay",
        (1, 4): "amplitude shape times delay",
        (1, 5): "amplitude first last shape times delay",
    },
    "[TRAP]": {(1, 0): "amplitude rise flat fall", (1, 2): "amplitude rise flat fall delay"},
}
_USES = {
    "e": "excitation",
    "r": "refocusing",
    "i": "inversion",
    "s": "saturation",
    "p": "preparation",
    "o": "other",
}

Line = tuple[int, list[str]]  # its number, and its cells


@dataclass(frozen=True)
class Event:
    """A row of a table. A column that its version lacks is 0."""

    line: int
    values: dict[str, float]
    use: str = ""

    def __getitem__(self, column: str) -> float:
        return self.values.get(column, 0.0)


@dataclass(frozen=True)
class Packed:
    """A shape as runs: it rises by `slopes[n]` at each of `counts[n]` samples."""

    slopes: tuple[float, ...]
    counts: tuple[int, ...]

    @cached_property
    def size(self) -> int:
        return sum(self.counts)

    @cached_property
    def changing(self) -> int:
        """The samples that differ from the one before."""
        return sum(count for slope, count in zip(self.slopes, self.counts) if slope)

    def changes(self) -> np.ndarray:
        """The numbers of those samples."""
        moves = np.array(self.slopes) != 0
        counts = np.array(self.counts)
        passed_over = np.cumsum(counts * ~moves)
        return np.arange(self.changing) + np.repeat(passed_over[moves], counts[moves])

    def at(self, samples: np.ndarray | None = None) -> np.ndarray:
        """By default at all samples."""
        ends = np.cumsum([0, *self.counts])
        heights = np.cumsum([0, *np.multiply(self.slopes, self.counts)])
        return np.interp(1 + (np.arange(self.size) if samples is None else samples), ends, heights)


def _runs(values: list[float]) -> Packed:
    """A repeated slope is followed by its number of further repeats."""
    slopes = []
    counts = []
    n = 0
    while n < len(values):
        repeats = n + 2 < len(values) and values[n] == values[n + 1]
        slopes.append(values[n])
        counts.append(2 + max(round(values[n + 2]), 0) if repeats else 1)
        n += 3 if repeats else 1
    return Packed(tuple(slopes), tuple(counts))


@dataclass
class Sequence:
    path: PathLike
    sections: dict[str, list[Line]]
    last_line: int
    has_shims: bool  # two more columns of RF, which only a comment announces
    _shapes: dict[float, Packed] = field(default_factory=dict)

    @staticmethod
    def parse(path: PathLike, text: str) -> Sequence:
        sections: dict[str, list[Line]] = {}
        rows: list[Line] = []
        for line, words in common.content(text, "#"):
            if words.startswith("["):
                rows = sections.setdefault(words.split()[0].upper(), [])
            else:
                rows.append((line, words.split()))
        sequence = Sequence(path, sections, text.count("\n") + 1, "shim_mag" in text.lower())
        sequence._read_shapes()
        return sequence

    def fault(self, line: int, message: str) -> FileFormatError:
        return common.fault(self.path, line, message)

    def _by_key(self, section: str) -> dict[str, Line]:
        return {cells[0].lower(): (line, cells[1:]) for line, cells in self.sections.get(section, ())}

    def _number(self, section: str, key: str, default: float) -> float:
        line, cells = self._by_key(section).get(key.lower(), (0, []))
        return common.number(self.path, line, " ".join(cells)) if line else default

    @cached_property
    def version(self) -> tuple[float, float]:
        version = self._number("[VERSION]", "major", 1), self._number("[VERSION]", "minor", 0)
        if not (1, 0) <= version <= _NEWEST:
            raise self.fault(
                self.sections["[VERSION]"][0][0],
                f"this is Pulseq {version[0]:g}.{version[1]:g}, and only 1.0 to 1.5 are read. Save it as "
                "1.5.",
            )
        return version

    @property
    def name(self) -> str:
        return " ".join(self._by_key("[DEFINITIONS]").get("name", (0, []))[1])

    def raster(self, key: str, usual: float) -> float:
        """In seconds."""
        if (raster := self._number("[DEFINITIONS]", key, usual)) <= 0:
            raise FileFormatError(f"{self.path}: its {key} is {raster:g}. Correct it to a positive time.")
        return raster

    def _read_shapes(self) -> None:
        groups: list[list[Line]] = []
        for line, cells in self.sections.get("[SHAPES]", ()):
            if cells[0].lower() == "shape_id" or not groups:
                groups.append([])
            groups[-1].append((line, cells))
        if not groups and self.sections.get("[RF]"):
            raise self.fault(
                self.last_line, "the file ends before its RF shapes, so it is cut off. Copy it again."
            )
        alike: dict[Packed, Packed] = {}
        for group in groups:
            number, packed = self._shape_from(group)
            self._shapes[number] = alike.setdefault(packed, packed)

    def _shape_from(self, lines: list[Line]) -> tuple[float, Packed]:
        if [cells[0].lower() for _, cells in lines[:2]] != ["shape_id", "num_samples"]:
            raise self.fault(
                lines[0][0], "a shape lacks its shape_id or num_samples. It is cut off or damaged."
            )
        number, stated = (common.number(self.path, line, " ".join(cells[1:])) for line, cells in lines[:2])
        values = [common.number(self.path, line, cell) for line, cells in lines[2:] for cell in cells]
        packed = _runs(values)
        # From version 1.4, a shape that would be no shorter for packing is written out.
        if len(values) == stated and (self.version >= (1, 4) or packed.size != stated):
            packed = Packed(tuple(np.diff(values, prepend=0.0).tolist()), (1,) * len(values))
        common.require_count(self.path, lines[1][0], stated, packed.size, "num_samples")
        return number, packed

    def shape(self, event: Event, column: str, is_unpacked: bool = True) -> Packed:
        """The one that the event names there. If it `is_unpacked`, all its samples count."""
        if (packed := self._shapes.get(event[column])) is None or not packed.size:
            raise self.fault(
                event.line,
                f"this row plays shape {event[column]:g}, which is missing. The file may be cut off.",
            )
        if (packed.size if is_unpacked else packed.changing) > MOST_SAMPLES:
            raise self.fault(
                event.line, f"its {packed.size:,} samples are more than the limit of {MOST_SAMPLES:,}."
            )
        return packed

    def _event(self, section: str, line: int, cells: list[str]) -> Event:
        layouts = [text.split() for first, text in _COLUMNS[section].items() if first <= self.version]
        # Some writers state a version before they have all its columns, or after; but the count tells.
        fitting = [text.split() for text in _COLUMNS[section].values() if len(text.split()) == len(cells) - 1]
        if section == "[RF]" and self.has_shims and len(cells) == len(layouts[-1]) + 3:
            layouts = [[*layouts[-1], "shim_magnitudes", "shim_phases"]]
            fitting = layouts
        if not fitting or (self.version >= (1, 4) and fitting[-1] != layouts[-1]):
            raise self.fault(
                line,
                f"a row of {section} has {len(layouts[-1]) + 1} entries in this version, and this has "
                f"{len(cells)}. The file is cut off or damaged.",
            )
        named = dict(zip(["id", *fitting[-1]], cells))
        use = _USES.get(named.pop("use", "").lower(), "")
        return Event(line, {name: common.number(self.path, line, cell) for name, cell in named.items()}, use)

    def events(self, section: str) -> dict[float, Event]:
        """By id."""
        events = (self._event(section, *row) for row in self.sections.get(section, ()))
        return {event["id"]: event for event in events}

    def first_blocks(self) -> list[Event]:
        """For each RF event, the block that first plays it."""
        firsts: dict[str, Line] = {}
        for line, cells in self.sections.get("[BLOCKS]", ()):
            if len(cells) < 7 or not all(map(str.isdecimal, cells)):
                self._event("[BLOCKS]", line, cells)  # which names the fault
            firsts.setdefault(cells[2], (line, cells))
        return [block for block in (self._event("[BLOCKS]", *row) for row in firsts.values()) if block["rf"]]
