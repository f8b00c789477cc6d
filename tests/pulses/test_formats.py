import random
import re
from pathlib import Path

import numpy as np
import pytest

import pyomo_ensemble as pe
from pyomo_ensemble.pulses.formats import FORMATS, LARGEST_FILE
from pyomo_ensemble.pulses.formats.text import Purpose

every_format = pytest.mark.parametrize("format", FORMATS)


def random_shape(format, seed=0, points=40):
    values = np.random.default_rng(seed).normal(size=(points, 2)) @ [1, 1j]
    shape = pe.pulses.Shape(
        values / np.abs(values).max(), np.full(points, 1 / points), points * 1e-6, 12345.0, "test"
    )
    return shape, FORMATS[format].write(shape, Purpose())


def read(content):
    Path("shape").write_bytes(content.encode() if isinstance(content, str) else content)
    return pe.pulses.read_shape("shape")


@every_format
def test_round_trips(format):
    for seed, points in enumerate([2, 7, 100, 333]):
        shape, text = random_shape(format, seed, points)
        back = read(text)
        assert back.format == format and back.values == pytest.approx(shape.values, abs=2e-5)
        assert back.peak == pytest.approx(shape.peak, rel=1e-5)
        assert back.duration == (None if format == "simpson" else pytest.approx(shape.duration))


@every_format
@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\n"),
        lambda text: text.replace("\n", "\r"),
        lambda text: "\n" + text.replace("\n", " \n\n"),
        lambda text: ("# für später\n" + text.replace("\n", "\n# note\n")).encode("cp1252"),
        lambda text: text.replace(" ", "\xa0"),
        str.lower,
        str.upper,
        str.rstrip,
    ],
)
def test_other_spellings_read_alike(format, change):
    _, text = random_shape(format)
    changed = read(change(text))
    plain = read(text)
    assert np.array_equal(changed.values, plain.values)
    assert (changed.duration, changed.peak) == (plain.duration, plain.peak)


@every_format
def test_a_non_number_is_named_with_its_line(format):
    lines = random_shape(format)[1].split("\n")
    row = len(lines) - 22
    lines[row] = re.sub(r"\d(?=[^\d]*\d+\.|\d*$)", "O", lines[row], count=1)
    with pytest.raises(pe.FileFormatError, match=f"line {row + 1}"):
        read("\n".join(lines))


@pytest.mark.parametrize("format", ["bruker", "varian", "siemens", "pulseq"])
def test_a_cut_off_file_or_a_wrong_count_is_refused(format):
    lines = random_shape(format)[1].split("\n")
    for damaged in (lines[:-20], lines[:-20] + lines[-19:]):
        with pytest.raises(pe.FileFormatError, match=r"line \d+"):
            read("\n".join(damaged))


@every_format
def test_damage_never_crashes_a_reader(format):
    text = random_shape(format)[1]
    chance = random.Random(format)
    refused = 0
    for _ in range(80):
        start = chance.randrange(len(text))
        junk = chance.choice(["", "\n", "x", "1e999", "nan", "-", ",", "\0", "##", "99999999999", '"'])
        try:
            shape = read(text[:start] + junk + text[start + chance.choice([0, 1, 30, 10**6]) :])
        except pe.FileFormatError:
            refused += 1
        else:
            assert np.abs(shape.values).max() == pytest.approx(1) and shape.widths.sum() == pytest.approx(1)
    assert refused > 15


def test_an_oversized_file_is_refused():
    with open("shape", "wb") as stream:
        stream.truncate(LARGEST_FILE + 1)
    with pytest.raises(pe.FileFormatError, match="16 MiB"):
        pe.pulses.read_shape("shape")


def test_topspin_4_habits():
    shape = read(
        "##TITLE= <soft>\n$$ made by hand\n##$SHAPE_LENGTH= 250\n##$SHAPE_REPHFAC=\n##$LIST= (0..2)\n1 2\n3\n"
        "##NPOINTS= 3\n##$SHAPE_OLD_NPOINTS= 9\n##XYPOINTS= (XY..XY)\n"
        "500 0 $$ in Hz\n1000 90\n250,180\n##END\n"
    )
    assert shape.values == pytest.approx([0.5, 1j, -0.25]) and (shape.title, shape.duration) == (
        "soft",
        pytest.approx(250e-6),
    )


def test_varian_durations_gates_and_unwrapped_phases():
    shape = read(
        "# pulse length = 2.0 ms\n# B1max = 1.5 kHz\n0 1023 0\n450 500 3 1\n0 1023 1 0\n-180 250 4\n"
    )
    assert shape.values == pytest.approx([1j, 0, -0.5]) and shape.widths == pytest.approx(
        [3 / 8, 1 / 8, 1 / 2]
    )
    assert (shape.duration, shape.peak) == (2e-3, 1500)


def test_csv_with_other_columns_and_units():
    shape = read("My pulse\nTime (us);X (kHz);Y (kHz)\n0;1,5;0\n10;0;-3\n")
    assert shape.values == pytest.approx([0.5, -1j]) and (shape.duration, shape.peak) == pytest.approx(
        (20e-6, 3000)
    )
    with pytest.raises(pe.FileFormatError, match="line 1.*phase_deg"):
        read("amplitude,phase\n1,2\n")
