"""Shapes as plain tables: a row for each step, under headings or with the columns named by the user."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from pyomo_ensemble.common.errors import FileFormatError
from pyomo_ensemble.common.files import PathLike, csv_text
from pyomo_ensemble.common.sheets import Sheet
from pyomo_ensemble.pulses import units as lab
from pyomo_ensemble.pulses.formats import text as common
from pyomo_ensemble.pulses.formats.headings import (
    HERTZ,
    RADIANS,
    RELATIVE,
    SECONDS,
    TESLA,
    Heading,
    name_a_pulse,
    split_headings,
)
from pyomo_ensemble.pulses.shape import Shape

_HEAD = 40  # lines, among which the headings are looked for
_LONGEST_PULSE = 1.0  # seconds; a longer `dt` without a unit is a count


def recognises(path: PathLike, text: str) -> bool:
    lines = [line[:500] for line in text[:100_000].split("\n") if line.strip()]
    first = next(
        (n for n, line in enumerate(lines[:_HEAD]) if line.lstrip(' \t"')[:1] in tuple("+-.0123456789")),
        min(len(lines), _HEAD),
    )
    counts = {len(split_headings(line)) for line in lines[first : first + 1]}
    for line in lines[:first]:
        names = split_headings(line)
        is_comment = line.lstrip()[0] in "#%"
        if name_a_pulse([*map(Heading.parse, names)]) and (not is_comment or len(names) in counts):
            return True
    return False


class _Columns:
    """A table's numbers by what they hold."""

    def __init__(self, path: PathLike, text: str, hints: common.Hints) -> None:
        self.path = path
        self.hints = hints
        self.sheet = Sheet.parse(path, text, hints.columns)
        parsed = [*map(Heading.parse, self.sheet.keys)]
        kinds = {heading.kind for heading in parsed}
        self.headings: dict[str, Heading] = {}
        self.passed_over: list[str] = []
        places = []
        for place, heading in enumerate(parsed):
            self._require_understood(heading)
            if heading.kind in (None, "skip") or self._counts_rows(place, heading, kinds):
                self.passed_over.append(heading.text)
            elif heading.kind in self.headings:
                raise self.fault(
                    f"{self.headings[heading.kind].text!r} and {heading.text!r} hold the same thing. "
                    "Pass over one with --columns, as skip."
                )
            elif heading.kind is not None:
                self.headings[heading.kind] = heading
                places.append(place)
        self.values = dict(zip(self.headings, self.sheet.numbers(places, None).T)) if places else {}

    def _require_understood(self, heading: Heading) -> None:
        if heading.kind is None and (self.hints.columns or heading.unit in (*HERTZ, *TESLA, *RADIANS, "ppm")):
            raise self.fault(
                f"the column {heading.text!r} is not understood, and may change the pulse. Name "
                "each column with --columns, from amplitude, phase, x, y, dt, time, frequency, "
                "gradient, gate, tip and skip."
            )

    def _counts_rows(self, place: int, heading: Heading, kinds: set[str | None]) -> bool:
        """A column named step or i may number the rows, and not be a duration or the x of i and q."""
        if self.hints.columns or heading.text not in ("step", "i"):
            return False
        if heading.text == "i" and "y" in kinds:
            return False
        return [row[place] for _, row in self.sheet.rows[:2]] in (["0", "1"], ["1", "2"])

    def fault(self, message: str, row: int | np.integer | None = None) -> FileFormatError:
        return common.fault(
            self.path, self.sheet.header_line if row is None else self.sheet.rows[row][0], message
        )

    def unit(
        self, kind: str, known: Mapping[str, float], examples: str, needed: bool = False
    ) -> float | None:
        unit = self.headings[kind].unit
        if unit not in known and (needed or unit not in RELATIVE):
            raise self.fault(
                f"the unit of {self.headings[kind].text!r} is unclear. Name the column {examples}, in "
                "the file or with --columns."
            )
        return known.get(unit)

    def hertz(self, kind: str) -> float | None:
        """For each unit of a field."""
        heading = self.headings[kind]
        if heading.unit in TESLA:
            if (nucleus := heading.nucleus or self.hints.nucleus) is None:
                raise self.fault(
                    f"{heading.text!r} is a magnetic field, whose effect depends on the nucleus. Give "
                    "--nucleus, as 1H."
                )
            return TESLA[heading.unit] * lab.hertz_per_tesla(nucleus)
        return self.unit(kind, HERTZ, f"{kind}_hz, {kind}_khz or {kind}_uT")

    def radians(self) -> np.ndarray:
        phases = self.values["phase"]
        may_be_radians = np.ptp(phases) > 1 and np.abs(phases).max() <= 4 * np.pi
        is_plain = not self.headings["phase"].unit and (
            self.hints.columns or "tip" in self.values or np.abs(phases).max() > 90 * np.pi
        )
        if is_plain and not may_be_radians:
            self.headings["phase"] = Heading("phase_deg", "phase", "deg")
        return phases * (self.unit("phase", RADIANS, "phase_deg or phase_rad", needed=True) or 1.0)

    def field(self) -> tuple[np.ndarray, float | None]:
        """x + iy, and the Hz for each unit of it."""
        values = self.values
        if {"x", "y"} <= set(values) and not {"amplitude", "phase"} <= set(values):
            return self._cartesian_field()
        if not {"amplitude", "phase"} & set(values) or (
            {"x", "y"} & set(values) and not {"amplitude", "phase"} <= set(values)
        ):
            raise self.fault(
                "a pulse needs amplitude_hz and phase_deg, or x_hz and y_hz. Name the columns so, in "
                "the file or with --columns."
            )
        turn = np.exp(1j * self.radians()) if "phase" in values else 1 + 0j
        return values.get("amplitude", 1.0) * turn, self.hertz("amplitude") if "amplitude" in values else None

    def _cartesian_field(self) -> tuple[np.ndarray, float | None]:
        values = self.values
        if extra := {"amplitude", "phase"} & set(values):
            raise self.fault(
                f"{extra.pop()} stands beside x and y. Pass over one or the other with --columns, as skip."
            )
        x = self.hertz("x")
        y = self.hertz("y")
        if (x is None) != (y is None):
            raise self.fault("only one of x and y has a unit. Name them x_hz and y_hz.")
        field = values["x"] + 1j * values["y"] * (y or 1) / (x or 1)
        is_plain = self.hints.columns and not self.headings["x"].unit and np.abs(field).max() > 1.001
        return field, 1.0 if is_plain else x

    def steps(self) -> tuple[np.ndarray, float | None]:
        """Their lengths, and the seconds for each unit of those."""
        widths = self.values.get("dt", self.values.get("tip"))
        seconds = None
        if "dt" in self.values:
            seconds = self.unit("dt", SECONDS, "dt_s, dt_ms or dt_us")
            if (
                self.hints.columns
                and self.headings["dt"].text == "dt"
                and self.values["dt"].sum() < _LONGEST_PULSE
            ):
                seconds = 1.0
        if "time" in self.values and len(self.sheet.rows) > 1:
            gaps = np.diff(self.values["time"])
            scale = self.unit("time", SECONDS, "time_s, time_ms or time_us")
            if widths is None:
                widths = np.append(gaps, gaps[-1])
                seconds = scale
            elif (scale is None) == (seconds is None):
                self._require_in_step(gaps * (scale or 1), widths[:-1] * (seconds or 1))
        widths = np.ones(len(self.sheet.rows)) if widths is None else widths
        negative = np.flatnonzero(widths < 0)
        if negative.size:
            raise self.fault("the step's duration is negative. Put the rows in order of time.", negative[0])
        return widths, seconds

    def _require_in_step(self, gaps: np.ndarray, widths: np.ndarray) -> None:
        """Where a table has both times and durations, they must agree."""
        apart = np.flatnonzero(~np.isclose(gaps, widths, rtol=0.2, atol=0))
        if apart.size:
            raise self.fault(
                "this time does not follow the step before. A row is missing or doubled.", apart[0] + 1
            )

    def frequencies(self, duration: float | None) -> np.ndarray:
        """In Hz."""
        if duration is None:
            raise self.fault(
                "a frequency needs the length of the steps. Give their column a unit, as time_us or dt_s."
            )
        if self.headings["frequency"].unit != "ppm":
            return self.values["frequency"] * (
                self.unit("frequency", HERTZ, "frequency_hz", needed=True) or 1.0
            )
        if self.hints.spectrometer is None:
            raise self.fault(
                "the frequency is in ppm, which needs the nucleus's frequency. Give --spectrometer, as "
                "600MHz."
            )
        return self.values["frequency"] * 1e-6 * self.hints.spectrometer


def _phase_holds(shape: Shape, hertz: np.ndarray) -> bool:
    """Whether the phases already are the frequency's integral, as in a file that gives a sweep both ways."""
    turns = 2 * np.pi * hertz * shape.widths * (shape.duration or 0.0)
    expected = (turns[1:] + turns[:-1]) / 2
    both = shape.values[1:] * shape.values[:-1].conj()
    played = np.abs(both) > 0
    return bool(
        played.any()
        and any(
            np.abs(np.angle(both * np.exp(-1j * sign * expected))[played]).mean()
            < 0.1 * np.abs(np.angle(both[played])).mean()
            for sign in (1, -1)
        )
    )


def read(path: PathLike, text: str, hints: common.Hints) -> Shape:
    table = _Columns(path, text, hints)
    (field, hertz) = table.field()
    (widths, seconds) = table.steps()
    field = field * (np.round(table.values.get("gate", 1)) % 2 == 1)
    gradient = table.values.get("gradient")
    shape = common.shape_from(
        path,
        np.abs(field),
        np.angle(field),
        widths,
        duration=None if seconds is None else float(f"{widths.sum() * seconds:.10g}"),
        peak=None if hertz is None else float(np.abs(field).max() * hertz),
        gradient=gradient if gradient is not None and np.ptp(gradient) else None,
        reading="columns " + ", ".join(heading.text for heading in table.headings.values()),
        header={"CYCLES": repr(float(widths.sum() / 360))} if "tip" in table.values else {},
    )
    shape.reading += "".join(f", passing over {name!r}" for name in table.passed_over)
    if "frequency" not in table.values or not table.values["frequency"].any():
        return shape
    frequencies = table.frequencies(shape.duration)[widths > 0]
    if _phase_holds(shape, frequencies):
        shape.reading += ", whose phase already holds the frequency"
        return shape
    return common.off_resonance(path, shape, frequencies)


def write(shape: Shape, purpose: common.Purpose) -> str:
    lengths = shape.widths * shape.duration
    columns = np.cumsum(lengths) - lengths, lengths, np.abs(shape.values) * shape.peak, shape.degrees
    rows = ([float(f"{value:.10g}") for value in row] for row in zip(*columns))
    return csv_text([("time_s", "duration_s", "amplitude_hz", "phase_deg"), *rows])
