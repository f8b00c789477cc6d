from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pyomo_ensemble as pe

EPS = [0.93, 1.01, 1.06]


def table(text, *arguments):
    Path("a.csv").write_text(text)
    return pe.Table("a.csv", *arguments)


@pytest.mark.parametrize(
    "text",
    [
        "sample,eps\nS1,0.93\nS2,1.01\nS3,1.06\n",
        "eps,note\n0.93,\n1.01,\n1.06,\n",
        "```csv\neps,note\n０．９３,a\n1.01,b\n1.06,c\n```\n",
        "eps,note\n0.93,2nd run\n1.01,\n1.06,repeat 3\n",
        "day,at,eps\n2024-01-02,10:30,0.93\n2024-01-03,9:15,1.01\n2024-01-04,8:00,1.06\n",
        "sample,eps\n#1,0.93\n# left out,2\n#2,1.01\nS3,1.06\n",
        "eps,note\n0.93,a\n#1,5\n1.01,b\n1.06,c\n",
        ",eps\n0,0.93\n4,1.01\n7,1.06\n",
        '"","eps"\n"1",0.93\n"2",1.01\n"3",1.06\n',
        ",Unnamed: 0,eps\n0,0,0.93\n1,1,1.01\n2,2,1.06\n",
    ],
)
def test_labels_notes_and_indices_are_passed_over(text):
    found = table(text)
    assert found.names == ("eps",) and found.rows.points[:, 0].tolist() == EPS


def test_an_empty_column_leaves_a_note():
    assert "'omega' is empty" in table("eps,omega\n0.93,\n1.01,\n").notes[0]


@pytest.mark.parametrize(
    "text, cause",
    [
        ("eps,omega\n0.93,5 Hz\n1.01,7 Hz\n", "'5 Hz', which is not a plain number"),
        ("eps,omega\n0.93,5\n1.01,high\n", "'high', which is not a plain number"),
        (",eps\n0.5,0.93\n0.7,1.01\n", "no heading"),
    ],
)
def test_numbers_are_never_taken_for_labels(text, cause):
    with pytest.raises(pe.FileFormatError, match=cause):
        table(text)


def test_numpys_files():
    np.save("named.npy", np.array([(value,) for value in EPS], dtype=[("eps", float)]))
    np.save("map.npy", np.reshape([*EPS, np.nan], (2, 2)))
    np.savez("maps.npz", eps=EPS, weight=[1, 1, 1])
    np.savetxt("bare.txt", EPS)
    pd.DataFrame({"eps": EPS}).to_csv("frame.csv")
    tables = [pe.Table("named.npy"), pe.Table("maps.npz"), pe.Table(pd.read_csv("frame.csv"))]
    for found in (*tables, pe.Table("map.npy", ["eps"]), pe.Table("bare.txt", ["eps"])):
        assert found.names == ("eps",) and found.rows.points[:, 0].tolist() == EPS
    with pytest.raises(pe.ModelError, match=r"columns=\['eps'\]"):
        pe.Table("map.npy")


def test_a_numpy_file_of_objects_or_one_that_is_cut_off_is_refused():
    np.save("objects.npy", np.array([{}]))
    np.save("cut.npy", np.ones(100))
    Path("cut.npy").write_bytes(Path("cut.npy").read_bytes()[:300])
    for name in ("objects.npy", "cut.npy"):
        with pytest.raises(pe.FileFormatError, match="cut off, or holds Python objects"):
            pe.Table(name, ["eps"])


def test_a_frames_named_index_is_a_parameter_and_its_dates_and_row_numbers_are_not():
    frame = pd.DataFrame({"omega": [-1, 0, 1], "eps": EPS, "day": pd.date_range("2024-01-01", periods=3)})
    for given in (frame.set_index("omega"), frame.reset_index(), frame.set_index("day")):
        assert pe.Table(given).names == ("omega", "eps")
