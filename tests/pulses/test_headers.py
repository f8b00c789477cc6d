"""What consoles and scanners work out from the headers that we write."""

import math
import re
from functools import cache

import numpy as np
import pyomo.environ as pyo
import pypulseq
import pytest
from problems import NORTH, pyomo, solve

import pyomo_ensemble as pe

INTEGRALS = {"varian": r"INTEGRAL (\S+)", "siemens": r"AMPINT:\s+(\S+)", "bruker": r"INTEGFAC= (\S+)"}


@cache
def designed(degrees, target):
    turn = {"angle": f"{degrees}deg"} if target == "rotation" else {"flip": f"{degrees}deg"}
    return solve(
        pe.pulses.Specification(
            target=target, bandwidth="2kHz", rf_max="10kHz", duration="120us", **turn
        ).model()
    )


def peak_for(degrees, result, format):
    integral = float(re.search(INTEGRALS[format], result.path.read_text())[1])
    return degrees / 360 / (result.duration * integral / (result.points if format == "siemens" else 1))


@pytest.mark.parametrize("format", INTEGRALS)
@pytest.mark.parametrize(
    "degrees, target",
    [(270, "rotation"), (360, "rotation"), (87, "rotation"), (165, "excitation"), (12.5, "excitation")],
)
def test_the_designs_angle_gives_the_designs_peak(degrees, target, format):
    result = pe.pulses.export(designed(degrees, target), "a", format)
    assert peak_for(degrees, result, format) == pytest.approx(result.peak, rel=1e-5)
    assert result.angle == degrees and f"flip angle of {degrees}°" in str(result)


def test_another_angle_may_be_asked_for():
    result = pe.pulses.export(designed(270, "rotation"), "a", "varian", angle="630deg")
    assert peak_for(630, result, "varian") == pytest.approx(result.peak, rel=1e-5)


@pytest.mark.parametrize("degrees, widths", [(12.5, [0.24, -1]), (165, [-1, 0.24])])
def test_varians_widths_go_by_the_angle(degrees, widths):
    text = pe.pulses.export(designed(degrees, "excitation"), "a", "varian").path.read_text()
    assert [*map(float, re.findall(r"WIDTH (\S+)", text))] == widths


@pytest.mark.parametrize("degrees", [10, 180])
@pytest.mark.parametrize("conjugate", [False, True])
def test_pulseqs_centre_is_where_a_hard_pulse_acts(degrees, conjugate):
    """One step of 10 µs, whose middle is at 25 of 100 µs."""
    steps = np.zeros((10, 2))
    steps[2, 0] = math.radians(degrees)
    m = pyo.ConcreteModel()
    m.units = lab = pe.pulses.Units(f"{1e5 / (2 * math.pi)} Hz")
    m.spins = pe.Ensemble(omega=pe.Uniform(0, lab.frequency("1 kHz")))
    m.pulse = pe.Stage(pe.systems.bloch(), m.spins, control=pe.Waveform.from_steps(steps, 10), initial=NORTH)
    pe.pulses.export(pe.check(m), "a.seq", "pulseq", conjugate=conjugate)
    sequence = pypulseq.Sequence()
    sequence.read("a.seq")
    assert sequence.get_block(1).rf.center == pytest.approx(25e-6, abs=1e-7)


def test_an_excitation_of_fixed_phase_has_its_centre_at_its_end():
    pe.pulses.export(designed(12.5, "excitation"), "a.seq", "pulseq")
    sequence = pypulseq.Sequence()
    sequence.read("a.seq")
    assert sequence.get_block(1).rf.center == pytest.approx(120e-6, abs=3e-6)


def test_a_title_loses_its_accents_and_keeps_its_words():
    pe.pulses.export(designed(87, "rotation"), "a", "bruker", title="Inversión größer 5 µs")
    assert pe.pulses.read_shape("a").title == "Inversion grosser 5 us"


def test_rf_in_tesla():
    wanted = {"target": "inversion", "bandwidth": "1kHz", "rf_max": "18uT", "duration": "4ms"}
    with pytest.raises(pe.ModelError, match="--nucleus"):
        pe.pulses.Specification(**wanted)
    assert pe.pulses.Specification(**wanted, nucleus="1H").units.reference_hz == pytest.approx(766.3946)
    hard = pe.pulses.Shape(np.ones(1, complex), np.ones(1))
    found = pe.pulses.profile(hard, **wanted | {"bandwidth": "0Hz", "rf_max": "0.1 gauss"}, nucleus="13C")
    assert found.mean == pytest.approx(-math.cos(2 * math.pi * 107.084 * 4e-3), abs=1e-6)


@pytest.mark.parametrize("rf_max, is_missed", [("25Hz", True), ("500Hz", False)])
def test_a_small_flip_that_is_missed_brings_a_warning(rf_max, is_missed):
    flags = (
        f"--flip 3deg --bandwidth 1kHz --rf-max {rf_max} --duration 100us --starts 1 --hops 0 --out a.json"
    )
    printed = pyomo("ensemble", "design", "--target", "excitation", *flags.split())
    assert ("misses its 3° by 2.1°" in printed) == ("WARNING" in printed) == is_missed


def test_a_design_that_is_too_large_names_its_own_flags_once(monkeypatch):
    monkeypatch.setenv("PYOMO_ENSEMBLE_MAX_GB", "0.01")
    flags = "--target inversion --bandwidth 100kHz --rf-max 25kHz --duration 2ms --out a.json"
    printed = pyomo("ensemble", "design", *flags.split(), status=1)
    assert printed.count("ERROR") == 1 and "--bandwidth" in printed


@pytest.mark.parametrize("start", [(0, 1), (0.6, 0.8)])
def test_an_echos_pulse_is_one_of_180_degrees_whatever_the_spins_start(start):
    m = pyo.ConcreteModel()
    m.units = pe.pulses.Units("500 Hz")
    m.spins = pe.Ensemble(omega=pe.Uniform(-0.1, 0.1))
    hard = pe.Waveform.from_steps([[1, 0]], math.pi)
    m.pulse = pe.Stage(
        pe.systems.bloch(), m.spins, control=hard, initial={"Mx": start[0], "My": start[1], "Mz": 0}
    )
    m.echo = pyo.Objective(
        expr=m.pulse.terminal(lambda x, s: start[1] * x.My - start[0] * x.Mx), sense=pyo.maximize
    )
    solution = pe.check(m)
    assert pe.pulses.export(solution, "a.RF", "varian").angle == 180
    pe.pulses.export(solution, "a.seq", "pulseq")
    sequence = pypulseq.Sequence()
    sequence.read("a.seq")
    rf = sequence.get_block(1).rf
    assert rf.use == "refocusing" and rf.center == pytest.approx(500e-6)


def test_a_flip_back_has_its_centre_as_far_from_its_start_as_an_excitation_from_its_end():
    m = pyo.ConcreteModel()
    m.units = pe.pulses.Units("250 Hz")
    hard = pe.Waveform.from_steps([[-1, 0]], math.pi / 2)
    m.pulse = pe.Stage(pe.systems.bloch(), control=hard, initial={"Mx": 1, "My": 0, "Mz": 0})
    pe.pulses.export(pe.check(m), "a.seq", "pulseq")
    sequence = pypulseq.Sequence()
    sequence.read("a.seq")
    assert sequence.get_block(1).rf.center == pytest.approx(2e-3 / math.pi, abs=1e-6)
