"""The one table that is written out to spare an import."""

import subprocess
import sys

from problems import ROOT
from scipy.integrate import DOP853

from pyomo_ensemble.spectral.tableaus import EIGHTH_ORDER


def test_the_eighth_order_method_is_scipys():
    assert list(EIGHTH_ORDER.times) == DOP853.C.tolist() and list(EIGHTH_ORDER.weights) == DOP853.B.tolist()
    assert [list(row) for row in EIGHTH_ORDER.stages] == [row[:n] for n, row in enumerate(DOP853.A.tolist())]


def test_the_readmes_job_does_not_import_scipy():
    script = (
        "import runpy, sys, pyomo_ensemble as pe\n"
        "pe.solve(runpy.run_path(sys.argv[1])['model'])\n"
        "print('scipy' in sys.modules)"
    )
    command = [sys.executable, "-c", script, str(ROOT / "models" / "robust_inversion.py")]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()[-1] == "False"
