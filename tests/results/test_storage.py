import json
import os
import random
from pathlib import Path

import numpy as np
import pytest
from problems import ROOT, solved

import pyomo_ensemble as pe


@pytest.fixture
def saved():
    return solved("sequence").save("saved.json")


def test_a_solution_reads_back_exactly(saved):
    original = solved("sequence")
    loaded = pe.load(saved)
    times = np.linspace(0, 6, 101)
    assert np.array_equal(loaded.waveform(times), original.waveform(times))
    assert (str(loaded), loaded.settings) == (str(original), original.settings)
    assert loaded.simulate(omega=0.3) == original.simulate(omega=0.3)
    assert loaded.save("again.json").read_text() == saved.read_text()


def test_a_file_of_format_version_1_opens_whole():
    solution = pe.load(ROOT / "tests" / "results" / "version_1.solution.json")
    finding = solution.check["final_z"]
    assert solution.check.passed and solution.waveform.names == ("u", "v")
    assert solution.simulate(**finding.place)["Mz"] == pytest.approx(finding.worst, abs=1e-7)


def test_a_file_of_format_version_2_opens_whole():
    """Saved by commit 23639ab. x' = u - k x by an algebraic variable; then x doubles, and decays."""
    solution = pe.load(ROOT / "tests" / "results" / "version_2_with_a_jump.solution.json")
    assert solution.check.passed and solution.check.objective == 0.027188304008094334
    assert solution.solver.ending is pe.Ending.STALLED and solution.solver.converged and not solution.history
    x = 1.0
    for u in solution.waveform([0.1, 0.3, 0.6, 0.9])[:, 0]:
        x = u / 1.5 + (x - u / 1.5) * np.exp(-1.5 / 4)
    assert solution.simulate(k=1.5)["x"] == pytest.approx(2 * x / np.e, rel=1e-7)
    assert str(pe.load(solution.save("newer.json"))) == str(solution)


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda text: text[: len(text) // 2], "truncated"),
        (lambda text: "", "truncated"),
        (lambda text: '{"name": "other"}', "not a pyomo_ensemble solution"),
        (lambda text: "##TITLE= a shape", "not a pyomo_ensemble solution"),
        (lambda text: text.replace('"version": 3', '"version": 4'), "version 4, newer.*Upgrade"),
        (lambda text: text.replace('"mul"', '"system"'), "unknown operation"),
    ],
)
def test_files_that_cannot_be_read(saved, change, message):
    saved.write_text(change(saved.read_text()))
    with pytest.raises(pe.FileFormatError, match=f"saved.json.*{message}"):
        pe.load(saved)


def test_damage_anywhere_is_refused_or_harmless(saved):
    chance = random.Random(0)
    refused = 0
    for _ in range(150):
        node = data = json.loads(saved.read_text())
        while True:
            key = chance.choice(
                [*node, *["stages"] * 9 * (node is data)] if isinstance(node, dict) else range(len(node))
            )
            if not (isinstance(node[key], dict | list) and node[key]) or chance.random() < 0.2:
                break
            node = node[key]
        node[key] = chance.choice([None, "text", [], {}, -1, [[1]]])
        Path("damaged.json").write_text(json.dumps(data))
        try:
            solution = pe.load("damaged.json")
        except pe.FileFormatError:
            refused += 1
        else:
            assert str(solution) and solution.waveform_of(solution.stages[0]).duration > 0
    assert refused > 90


def test_a_failed_write_leaves_the_old_file(saved, monkeypatch):
    before = saved.read_text()
    monkeypatch.setattr(os, "fsync", lambda number: os.close(-1))
    with pytest.raises(OSError, match="saved.json"):
        solved("hager").save(saved)
    assert saved.read_text() == before and os.listdir() == ["saved.json"]
