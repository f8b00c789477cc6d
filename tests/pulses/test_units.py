import math

import pint
import pytest

import pyomo_ensemble as pe
from pyomo_ensemble.pulses import units


def test_the_papers_units():
    lab = pe.pulses.Units("10 kHz", spectrometer="500 MHz")
    for twenty_khz in (
        "20kHz",
        "2e4 Hz",
        "20 KHZ",
        "40 ppm",
        f"{4e4 * math.pi} rad/s",
        pint.Quantity(20, "kHz"),
    ):
        assert lab.frequency(twenty_khz) == pytest.approx(2)
    assert [lab.time(time) for time in ("120us", "120 µs", "120 μs", "0.12 ms")] == pytest.approx(
        [7.5398] * 4, abs=3e-5
    )
    assert (lab.fraction("10%"), lab.fraction("5 percent"), lab.angle("90°")) == pytest.approx(
        (0.1, 0.05, math.pi / 2)
    )
    assert lab.to_seconds(lab.time("3 ms")) == pytest.approx(3e-3)


@pytest.mark.parametrize(
    "convert, given, message",
    [
        (units.hertz, 25000, "no unit"),
        (units.hertz, "25", "no unit"),
        (units.hertz, "25us", "not a frequency"),
        (units.hertz, "2,5 kHz", "not a number"),
        (units.hertz, "10 ppm", "spectrometer"),
        (units.hertz, "9**9**9 Hz", "not a number"),
        (units.seconds, "125 parsecz", "known unit"),
        (units.seconds, "-1 s", "length of time"),
        (units.fraction, 0.05, "no unit"),
        (units.radians, "90", "no unit"),
    ],
)
def test_nothing_is_guessed(convert, given, message):
    with pytest.raises(pe.ModelError, match=message):
        convert(given)
